/* The router's law. Each file in this directory is the twin of the Go file of
 * the same name above it, which has the reasons for every step and constant.
 * TestParity fails when the two differ.
 *
 * Go's shifts bind as tightly as its products, so C needs more parentheses.
 *
 * The verifier checks the rest of a program again for each thing that it has learnt
 * of a register or the stack, and that decides a later branch. Of a map it learns nothing.
 * So the law keeps its variables in a map, as struct decision, and the fields that
 * it tests more than once are volatile, which makes the compiler read them afresh.
 */
#pragma once

#include "constants_gen.h"
#include "header_bits.h"

typedef __u64 rate_t;  /* bytes a second */
typedef __u32 ratio_t; /* fixed point */

struct params {
	duration_t target;
	ratio_t priority_factor, age_factor;
	ratio_t freeze_from, fallback_from;
	__s32 priority_scale;
	volatile __u32 law;
};

struct queue {
	volatile __u32 backlog, limit;
	volatile rate_t rate, level;
	volatile duration_t target;
};

struct packet {
	volatile __u32 size;
	volatile __s32 priority;
	volatile struct bits bits;
	volatile bool control;
	volatile bool watched;
	volatile bool steered;
	volatile __u8 conduct;
	volatile rate_t share;
};

INLINE __s32 priority_of(__u8 dscp)
{
	const __u8 le = 1, cs1 = 8;

	if (dscp == le || dscp == cs1)
		return BACKGROUND;
	return dscp & 63;
}

INLINE duration_t drain_time(__u64 bytes, rate_t rate)
{
	return min((__u64)bytes * SECOND / rate, MAX_DELAY);
}

INLINE ratio_t saturate(__u64 r)
{
	return min(r, MAX_UINT32);
}

INLINE ratio_t ratio_of(__u64 a, __u64 b)
{
	return saturate((a << 16) / b);
}
