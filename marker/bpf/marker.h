/* The router's law. Each file in this directory is the twin of the Go file of
 * the same name above it, which has the reasons for every step and constant.
 * TestParity fails when the two differ.
 *
 * Go's shifts bind as tightly as its products, so C needs more parentheses.
 */
#pragma once

#include "constants_gen.h"
#include "header_bits.h"
#include "opaque.h"

typedef __u64 rate_t;  /* bytes a second */
typedef __u32 ratio_t; /* fixed point */

struct params {
	duration_t target;
	ratio_t priority_factor, age_factor;
	ratio_t freeze_from, fallback_from;
	__s32 priority_scale;
	__u32 law;
};

struct queue {
	__u32 backlog, limit;
	rate_t rate, level;
	duration_t target;
};

struct packet {
	__u32 size;
	__s32 priority;
	struct bits bits;
	bool control;
	bool watched;
	bool steered;
	__u8 conduct;
	rate_t share;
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
