/* The twin of ../stake.go. */
#pragma once

#include "marker.h"

INLINE ratio_t pow4(ratio_t r)
{
	__u64 square = (__u64)r * r >> 16;
	return square * square >> 16;
}

INLINE ratio_t params_stake(const struct params *p, __s32 priority, ratio_t age)
{
	/* Most packets are of a mature flow without a priority, and need neither division. */
	__u64 s = age == ONE ? p->age_factor : ((__u64)p->age_factor << 16) / age;
	if (priority > 0)
		s += p->priority_factor * (__u64)min(priority, p->priority_scale) / (__u64)p->priority_scale;
	s = max(s, MIN_STAKE);
	if (priority == BACKGROUND)
		s /= BACKGROUND_DIVISOR;
	return s;
}

INLINE ratio_t share_age(duration_t age)
{
	if (age >= MATURE_AGE)
		return ONE;
	return max(pow4(((__u64)age << 16) / MATURE_AGE), YOUNGEST);
}

INLINE ratio_t paper_age(duration_t age, duration_t oldest)
{
	__u64 a = (__u64)age / 1000, o = (__u64)oldest / 1000;
	if (a >= o)
		return ONE;
	return max((ratio_t)((a << 16) / o), PAPER_YOUNGEST);
}

struct oldest_flow {
	duration_t epoch_end;
	duration_t current, previous;
};

INLINE duration_t oldest_flow_observe(struct oldest_flow *o, duration_t now, duration_t age)
{
	duration_t birth = now - age;
	if (now >= o->epoch_end) {
		o->previous = o->current;
		if (o->epoch_end == 0 || now >= o->epoch_end + ACTIVE_EPOCH)
			o->previous = birth;
		o->current = birth;
		o->epoch_end = now + ACTIVE_EPOCH;
	}
	o->current = min(o->current, birth);
	return now - min(o->current, o->previous);
}
