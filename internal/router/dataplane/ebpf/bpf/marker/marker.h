/* The router's law. Each file in this directory is the twin of the Go file of
 * the same name in marker/, which has the reasons for every step and constant.
 * TestParity fails when the two differ.
 *
 * Go's shifts bind as tightly as its products, so C needs more parentheses.
 */
#pragma once

#include "../base.h"

typedef __u64 rate_t;  /* bytes a second */
typedef __u32 ratio_t; /* fixed point */

#define ONE (1U << 16)
#define BACKGROUND (-1)

enum law { LAW_SHARE, LAW_PAPER };
enum action { PASS, NORMAL, FREEZE, FALLBACK, MARK, DROP, ACTIONS };
enum mode { MODE_PLAIN, MODE_ECN, MODE_ACNS };
enum ecn { NOT_ECT, ECT1, ECT0, CE };

struct params {
	duration_t target;
	ratio_t priority_factor, age_factor;
	ratio_t freeze_from, fallback_from;
	__s32 priority_scale;
	__u32 law;
};

struct queue {
	__u32 backlog, limit;
	rate_t rate;
};

struct bits {
	__u8 ecn;
	bool cmt;
};

struct packet {
	__u32 size;
	__s32 priority;
	struct bits bits;
	bool control;
	bool watched;
};

INLINE bool bits_open(struct bits bits)
{
	return bits.cmt && bits.ecn != NOT_ECT;
}

INLINE __s32 priority_of(__u8 dscp)
{
	const __u8 le = 1, cs1 = 8;

	if (dscp == le || dscp == cs1)
		return BACKGROUND;
	return dscp & 63;
}

INLINE ratio_t saturate(__u64 r)
{
	return min(r, MAX_UINT32);
}

INLINE ratio_t ratio_of(__u64 a, __u64 b)
{
	return saturate((a << 16) / b);
}
