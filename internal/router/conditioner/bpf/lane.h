/* Picks a packet's lane, and marks or drops it before it is queued. */
#pragma once

#include "side.h"
#include "tunnel.h"

/* A light flow may run this far ahead of its rate: a little with large packets,
 * which others would wait behind, and SMALL_BURST with small ones.
 */
#define LARGE_BURST (10 * MILLISECOND)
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

/* A chance is a part of CERTAIN. From OVERLOAD a flow shows that it ignores marks. */
#define CERTAIN (CERTAIN_ROOT * CERTAIN_ROOT)
#define OVERLOAD (CERTAIN / 8)
/* An L4S sender yields little to each mark. It keeps the queue that another sender would
 * if its chance is this many times the root of that one's, as in RFC 9332.
 */
#define L4S_COUPLING 2

#define NO_LANE 0

/* What picking a lane needs to know of a packet. */
struct arrival {
	__u32 size; /* of the link */
	tick_t now, gap; /* since the flow's packet before */
	bool small;	 /* each of its segments is */
	bool tcp, ack, tunnel, l4s;
	bool may_overtake; /* its flow's packets that wait */
	bool light;
};

/* Whether a packet that entered the flow's latest lane at some time may still be in it. */
INLINE bool may_wait(const struct flow *f, const struct side *side, tick_t at, tick_t now)
{
	tick_t drained = side->drained[opaque(f->lane ?: BULK_LANE) % LANE_LIMIT];

	return f->lane != EXPRESS_LANE && (tick_t)(at - drained) <= (tick_t)(now - drained + TICKS(MILLISECOND));
}

/* Counts a tunnel's segments, and returns at least as many as it has sent since its
 * oldest that waits. An epoch ends once all that came before it has left, so that
 * one is of this epoch or the one before.
 */
INLINE __u32 count_segments(struct flow *f, const struct side *side, __u32 segments, tick_t now)
{
	if (!may_wait(f, side, f->epoch.at, now)) {
		f->earlier = may_wait(f, side, f->queued_at, now) ? f->epoch.value : 0;
		f->epoch = (struct stamp){ 0, now };
	}
	f->epoch.value += segments;
	return f->earlier + f->epoch.value;
}

/* Each packet that a flow offers must come here, dropped or not, for its gap repays the debt.
 * A tunnel's large packets are left out of the account, so that its small ones can be light.
 */
INLINE bool is_light(struct flow *f, const struct side *side, const struct arrival *a)
{
	bool counts = a->small || !a->tunnel;
	__u32 cost = opaque(a->tunnel ? side->tunnel_cost : a->small ? side->small_cost : side->large_cost);
	__u32 before = repaid(f->lane_debt, a->gap);
	__u32 debt = before + (counts ? cost_of(a->size, cost) : 0);

	f->lane_debt = min(debt, MAX_LANE_DEBT);
	return a->small ? before <= SMALL_BURST : counts && debt <= LARGE_BURST;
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

/* Returns the packet's lane, or NO_LANE to drop it.
 *
 * The express lane is served first, so a flow that leaves it is not reordered. One
 * that leaves any other lane must have nothing waiting there. If that never comes
 * about by itself, acnsd hurries it: its packets are dropped until it does. But one
 * that is not light would join the old lane, so it calls the hurry off, unless the
 * flow's small packets can pass it.
 *
 * If acnsd hangs, the own lanes keep ceilings that may be far too low. So all flows
 * then leave them at once.
 *
 * Bare ACKs count as light at any rate. Bunched up in the bulk lane, they would
 * release their sender's data in bursts.
 */
INLINE __u32 pick_lane(struct flow *f, struct side *side, const struct arrival *a)
{
	__u32 was = opaque(f->lane ?: BULK_LANE), lane = BULK_LANE;

	if (side->lane_cost) {
		bool tended = opaque(leased(side, a->now)) & 1;
		bool waits = opaque((tended || was == BULK_LANE) && may_wait(f, side, f->queued_at, a->now)) & 1;
		bool overtakes = opaque(waits && a->small && a->may_overtake) & 1;
		bool streams = overtakes || (was == EXPRESS_LANE && a->gap < TICKS(STREAM_GAP));
		__u32 bursts = opaque(!streams ? 1 : a->ack ? ACK_BURSTS : STREAM_BURSTS);
		bool hurry = f->given_lane & HURRY && tended;

		lane = opaque(!tended ? BULK_LANE : f->given_lane & ~HURRY ?: a->tcp ? BULK_LANE : side->vacant_lane);
		if ((a->light || a->ack) && (!waits || overtakes || hurry) && lane_has_room(side, a->size, bursts, a->now))
			lane = EXPRESS_LANE;
		if (overtakes && lane == EXPRESS_LANE)
			return lane;
		if (waits && hurry && lane == was && !a->may_overtake)
			f->lane_debt = MAX_LANE_DEBT;
		if (waits && lane != was) {
			if (hurry)
				return NO_LANE;
			lane = was;
		}
	}
	f->lane = lane;
	f->queued_at = lane == EXPRESS_LANE ? side->drained[BULK_LANE] - TICKS(SECOND) : a->now;
	return lane;
}

INLINE __u32 chance_of(const struct flow *f)
{
	return (__u32)f->chance_root * f->chance_root;
}

/* Whether it is this packet's turn for a mark or a drop. Small ones are spared while
 * they are few: they carry calls, and their loss would hardly slow a sender.
 */
INLINE bool is_signalled(struct flow *f, const struct arrival *a)
{
	if (!f->chance_root || a->ack || (a->small && a->light))
		return false;
	__u32 chance = chance_of(f);
	if (a->l4s && chance < OVERLOAD)
		chance = L4S_COUPLING * CERTAIN_ROOT * f->chance_root;
	__u32 debt = f->drop_debt % CERTAIN + chance;
	f->drop_debt = debt;
	return debt >= CERTAIN;
}

INLINE bool is_policed(struct flow *f, const struct arrival *a)
{
	__u32 cost = f->police_cost, debt = repaid(f->drop_debt, a->gap);
	__u64 burst = POLICE_BURST;

	if (a->small)
		burst = (__u64)SMALL_POLICE_BURST + cost_of(4 * SMALL_PACKET, cost);
	f->drop_debt = debt > burst ? debt : debt + cost_of(a->size, cost);
	return debt > burst;
}
