/* The twin of ../small.go. */
#pragma once

#include "flow.h"

INLINE void allowance_drain(__u32 *a, duration_t gap)
{
	*a -= min(gap, (duration_t)*a);
}

INLINE void allowance_take(__u32 *a, __u32 size, rate_t rate)
{
	*a += min(drain_time(size, rate), MAX_GAP);
}

INLINE rate_t spared_rate(rate_t link)
{
	return max(link / SPARED_DIVISOR, 1);
}

INLINE rate_t modest_rate(rate_t link)
{
	return min(max(link / MODEST_DIVISOR, TWO_CALLS), spared_rate(link));
}

INLINE bool spare(__u32 *all, struct flow *f, const struct packet *p, rate_t link)
{
	if (f->spared > SMALL_BURST || *all > (p->control ? SMALL_BURST / 2 : SMALL_BURST))
		return false;
	allowance_take(&f->spared, p->size, modest_rate(link));
	allowance_take(all, p->size, spared_rate(link));
	return true;
}
