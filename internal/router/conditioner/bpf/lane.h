/* Picks a packet's lane, and holds a flood to its share before it is queued. */
#pragma once

#include "side.h"

/* A light flow may run this far ahead of its rate: a little with large packets,
 * which others would wait behind, and more with small ones.
 */
#define LARGE_BURST (10 * MILLISECOND)
#define SMALL_BURST (100 * MILLISECOND)
/* A heavy flow counts as light again this long after it has slowed down. */
#define MAX_LANE_DEBT (200 * MILLISECOND)
/* The lane may run LANE_BURST ahead of its rate, and further for a flow that is
 * in the midst of a stream. So a crowd of light flows does not push out a call.
 */
#define LANE_BURST (2 * MILLISECOND)
#define ACK_BURSTS 3
#define STREAM_BURSTS 5
#define STREAM_GAP (100 * MILLISECOND)
/* The same for a flow that is policed. Its small packets go on for longer. */
#define POLICE_BURST (5 * MILLISECOND)
#define SMALL_POLICE_BURST (20 * MILLISECOND)

/* Whether a packet that entered the bulk lane at some time may still be in it. */
INLINE bool may_wait(const struct side *side, tick_t at, tick_t now)
{
	return (tick_t)(at - side->drained) <= (tick_t)(now - side->drained + TICKS(MILLISECOND));
}

/* gap is the time since the flow's packet before. */
INLINE bool is_light(struct flow *f, const struct side *side, __u32 size, tick_t gap)
{
	bool small = size <= SMALL_PACKET;
	__u32 before = repaid(f->lane_debt, gap);
	__u32 debt = before + cost_of(size, small ? side->small_cost : side->large_cost);

	f->lane_debt = min(debt, MAX_LANE_DEBT);
	return small ? before <= SMALL_BURST : debt <= LARGE_BURST;
}

INLINE bool lane_has_room(struct side *side, __u32 size, __u32 bursts, tick_t now)
{
	__u32 debt = repaid(side->lane_debt, now - side->lane_at);
	__u32 burst = LANE_BURST + cost_of(SMALL_PACKET, side->lane_cost);

	if (debt > (__u64)bursts * burst)
		return false;
	side->lane_debt = min((__u64)debt + cost_of(size, side->lane_cost), MAX_UINT32);
	side->lane_at = now;
	return true;
}

/* The express lane is served first, so a flow that leaves it is not reordered.
 * One that enters it must have nothing waiting in the bulk lane.
 *
 * Bare ACKs count as light at any rate. Bunched up in the bulk lane, they would
 * release their sender's data in bursts.
 */
INLINE bool goes_express(struct flow *f, struct side *side, __u32 size, bool ack, tick_t gap, tick_t now)
{
	__u32 bursts = !f->express || gap >= TICKS(STREAM_GAP) ? 1 : ack ? ACK_BURSTS : STREAM_BURSTS;

	f->express = side->lane_cost && (is_light(f, side, size, gap) || ack) && !may_wait(side, f->bulk_at, now) &&
		     lane_has_room(side, size, bursts, now);
	/* A time that stood still would come round again when the ticks wrap. */
	f->bulk_at = f->express ? side->drained - TICKS(SECOND) : now;
	return f->express;
}

INLINE bool is_policed(struct flow *f, __u32 size, tick_t gap)
{
	__u32 cost = f->police_cost, debt = repaid(f->police_debt, gap);
	__u64 burst = POLICE_BURST;

	if (size <= SMALL_PACKET)
		burst = (__u64)SMALL_POLICE_BURST + cost_of(4 * SMALL_PACKET, cost);
	f->police_debt = debt > burst ? debt : debt + cost_of(size, cost);
	return debt > burst;
}
