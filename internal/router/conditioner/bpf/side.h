/* What acnsd and the program share about one direction of the interface. */
#pragma once

#include "table.h"

/* A flow that gets a place may have packets in the bulk lane from when it had none.
 * That is noted by its hash, so each such flow holds back one newcomer in this many.
 */
#define UNTRACKED_BUCKETS 1024

/* A cost is the time that a byte takes at some rate, in 1/COST_SCALE ns. */
struct side {
	/* Written by acnsd, a word at a time. */
	tick_t ordered_at; /* past LEASE, windows open and nothing is dropped */
	__u32 first_window; /* for this direction's data; zero steers none of it */
	__u32 first_flights; /* nanoseconds, for those of the connections that begin together */
	__u32 ack_stride;   /* bytes that an ACK in this direction should cover */
	__u32 link_cost;
	__u32 lane_cost;    /* of the express lane; zero if there is none */
	__u32 small_cost, large_cost; /* of a light flow's packets */
	__u32 tunnel_cost;	      /* of a tunnel's small ones */
	__u32 vacant_lane;	      /* for what is not TCP, and has been given no lane */
	__u32 by_priority;	      /* the shaper does not look for a packet's class in CLASS_WORD */
	tick_t drained[LANE_LIMIT];   /* whatever entered a lane before this has left */
	__u32 mtu, header_len;
	__u32 all_decrypted;	/* the interface is IPsec's own, and sees each packet once */
	struct framing framing; /* header_len included */

	/* Written by this direction's packets. A race loses one packet's part. */
	__u32 lane_debt;
	tick_t lane_at;
	tick_t opened_at; /* when a connection last began */
	__u32 opening_debt; /* nanoseconds that the first flights of the latest will take */
	__u32 unlisted;	     /* bytes of the flows that acnsd does not follow */
	__u32 dropped_bytes; /* of any flow, in place of a lane */
	__u32 untracked, lowered, thinned, policed, marked, dropped;
	tick_t untracked_at[UNTRACKED_BUCKETS]; /* when a flow was last left without a place */
} __attribute__((aligned(8))); /* as the kernel lays out an array */

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__type(key, __u32);
	__type(value, struct side);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 2);
} sides SEC(".maps");

/* Not by the bits that pick the set, whose other newcomers would all be held back. */
INLINE tick_t *untracked_at(struct side *side, __u32 hash)
{
	return &side->untracked_at[(hash >> 20) % UNTRACKED_BUCKETS];
}

INLINE bool leased(const struct side *side, tick_t now)
{
	return (tick_t)(now - side->ordered_at + TICKS(LEASE)) < 2 * TICKS(LEASE);
}

INLINE __u32 cost_of(__u32 size, __u32 cost)
{
	return min((__u64)size * cost / COST_SCALE, SECOND);
}

/* A leaky bucket: what is left of a debt, in nanoseconds, after some ticks. */
INLINE __u32 repaid(__u32 debt, tick_t gap)
{
	/* Another CPU's packet may seem to come from the future. */
	if (gap > (tick_t)-TICKS(MILLISECOND))
		return debt;
	return debt - min((__u64)gap << TICK_SHIFT, debt);
}
