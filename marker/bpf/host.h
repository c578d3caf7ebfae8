/* The twin of ../host.go. */
#pragma once

#include "level.h"
#include "meter.h"

INLINE ratio_t host_stake(rate_t background, rate_t total)
{
	const ratio_t least = ONE / BACKGROUND_DIVISOR;
	__u64 other = total - min(background, total);
	if (other >= total / FULL_STAKE_DIVISOR)
		return ONE;
	return least + (ONE - least) * other * FULL_STAKE_DIVISOR / total;
}

struct host {
	struct meter meter;
	struct meter background;
	struct level level;
};

INLINE void host_add(struct host *h, duration_t now, const struct packet *p)
{
	meter_advance(&h->meter, now, MAX_METER_SPAN, MAX_GAP);
	meter_advance(&h->background, now, MAX_METER_SPAN, MAX_GAP);
	meter_add(&h->meter, p->size);
	if (p->priority == BACKGROUND)
		meter_add(&h->background, p->size);
}

INLINE void host_remove(struct host *h, const struct packet *p)
{
	meter_remove(&h->meter, p->size);
	if (p->priority == BACKGROUND)
		meter_remove(&h->background, p->size);
}

struct claim {
	volatile rate_t rate, host_rate, allotted;
	volatile ratio_t stake, host_stake;
	/* False where Go's host is nil. A pointer that may be null would double the verifier's work. */
	volatile bool hosted;
};

INLINE void claim_observe(struct level *level, const struct claim *c, struct host *h, __u32 size, rate_t link)
{
	if (c->allotted)
		return;
	if (!c->hosted) {
		level_observe(level, per_stake(c->rate, c->stake), size, link);
		return;
	}
	level_observe(level, per_stake(c->host_rate, c->host_stake), size, link);
	level_observe(&h->level, per_stake(c->rate, c->stake), size, c->host_rate);
}

INLINE rate_t claim_share(const struct level *level, const struct claim *c, const struct host *h, rate_t link)
{
	if (c->allotted)
		return c->allotted;
	ratio_t stake = c->stake;
	if (c->hosted) {
		ratio_t part = min(ratio_of(level_worth(&h->level, c->stake), c->host_rate), ONE);
		stake = (__u64)part * c->host_stake >> 16;
	}
	return min(level_worth(level, stake), link);
}
