/* How many segments TCP sends at once, as one aggregate. */
#pragma once

#include "base.h"

/* The kernel's least burst, two segments, is 2.4 ms at 10 Mbit/s, which is more
 * than a router's target.
 */
static __always_inline __u32 burst_least(bool paced)
{
	return paced ? 1 : 2;
}

struct burst_input {
	__u64 budget;	/* bytes that the pacing rate allows in about a millisecond */
	__u32 distance; /* the minimum RTT, in steps of net.ipv4.tcp_tso_rtt_log */
	__u32 largest;	/* aggregate that the device takes, in bytes */
	__u32 mss;
	bool paced;
};

/* For kernels that leave the whole size to the congestion control. It is the one
 * that others choose: the budget, and for a near peer a bonus that halves with
 * each step of distance.
 */
static __always_inline __u32 burst_segments(const struct burst_input *in)
{
	__u64 bonus = (__u64)in->largest >> min(in->distance, 32);

	return max(min(in->budget + bonus, in->largest) / max(in->mss, 1), burst_least(in->paced));
}
