/* The twin of ../level.go. */
#pragma once

#include "marker.h"

struct level {
	__u64 value;
	__u64 top;
	__u64 bytes;
};

INLINE void level_observe(struct level *l, __u64 sample, __u32 size, rate_t total)
{
	sample <<= 8;
	__u64 window = max(total / LEVEL_HZ, LEVEL_PACKETS * max((__u64)size, FULL_PACKET));
	__u64 pull = ((__u64)size << 20) / window;
	if (l->value == 0)
		l->value = sample;
	else if (sample > l->value)
		l->value += ((sample - l->value) >> 4) * pull >> 16;
	else
		l->value -= (min((l->value - sample) / 2, l->value / 8) >> 4) * pull >> 16;

	l->top = max(l->top, sample);
	l->bytes += size;
	if (l->bytes >= 2 * window) {
		if (l->top < l->value / 2)
			l->value = l->top;
		l->top = l->bytes = 0;
	}
}

INLINE rate_t level_worth(const struct level *l, ratio_t stake)
{
	return max((l->value >> 8) * stake >> 16, 1);
}

INLINE __u64 per_stake(rate_t rate, ratio_t stake)
{
	return min((rate << 16) / stake, (1ULL << 38) - 1);
}
