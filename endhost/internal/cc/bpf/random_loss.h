/* Whether a loss may get less than the base variant's decrease.
 *
 * The trend alone is unsafe: when the bottleneck is not an ACNS router, every
 * answer is normal and no loss would shrink the window. Such a bottleneck gives
 * itself away by a queue or, if it is a policer, by heavy loss.
 *
 * A flow that backed off only while loss is heavy would keep it just short of
 * that, which starves its neighbours. So heavy loss of which no router warned
 * makes every loss count for a while, and for twice as long each time.
 */
#pragma once

#include "commands.h"

/* A rise of the RTT by this part of its minimum is a queue. An ACNS router that
 * is the bottleneck keeps a short one on purpose.
 */
#define QUEUE_DIVISOR 16
#define GOVERNED_QUEUE (8 * USEC_PER_MSEC)

/* Loss is heavy when it runs HEAVY_BURST segments ahead of one in HEAVY_RATE.
 * Independent losses at 1% do that about once in ten thousand.
 */
#define HEAVY_RATE 32
#define HEAVY_BURST 5

/* A burst can draw a freeze from a router that is not the bottleneck. One that
 * is gives at least this part of its last so many answers as freeze or fallback.
 */
#define PROOF_SHARE RATIO(0.25)
#define PROOF_ANSWERS 128

#define DISTRUST_TIME (16 * USEC_PER_SEC)
#define DISTRUST_DOUBLINGS 4

struct loss_evidence {
	__u64 distrust_until;
	__u32 rtt;  /* follows the samples more closely than srtt, and skips delayed ACKs */
	__u32 min_rtt;
	__u32 debt; /* HEAVY_RATE for each segment lost, less 1 for each delivered */
	__u32 relapses;
	__u32 held;  /* the part of recent answers that were not normal */
	bool proven; /* an ACNS router is the bottleneck */
};

static __always_inline void evidence_ack(struct loss_evidence *e, const struct commands *c,
				       const struct answers *answers, const struct ack *ack)
{
	if (ack->rtt && !ack->delayed)
		e->rtt = e->rtt ? (3ULL * e->rtt + ack->rtt) / 4 : ack->rtt;
	e->min_rtt = ack->min_rtt;
	e->debt -= min(e->debt, ack->acked);
	if (answers->latest != COMMAND_NONE)
		e->held = (e->held * (PROOF_ANSWERS - 1) + ONE * answers_hold(answers)) / PROOF_ANSWERS;
	e->proven = c->governed && (e->proven || e->held >= PROOF_SHARE);
	if (e->proven)
		e->distrust_until = e->relapses = 0;
}

static __always_inline bool loss_is_heavy(const struct loss_evidence *e)
{
	return e->debt > HEAVY_BURST * HEAVY_RATE;
}

static __always_inline void evidence_lost(struct loss_evidence *e, __u32 lost, __u64 now)
{
	e->debt = min(e->debt + (__u64)lost * HEAVY_RATE, 2 * HEAVY_BURST * HEAVY_RATE);
	if (!loss_is_heavy(e) || e->proven)
		return;
	if (now >= e->distrust_until && e->relapses <= DISTRUST_DOUBLINGS)
		e->relapses++;
	e->distrust_until = now + (DISTRUST_TIME << (e->relapses - 1));
}

static __always_inline bool loss_may_be_random(const struct loss_evidence *e, const struct commands *c,
					   __u64 now)
{
	__u64 empty = e->min_rtt + e->min_rtt / QUEUE_DIVISOR + (c->governed ? GOVERNED_QUEUE : 0);

	/* Without a current answer, silence would pass for normal. */
	return c->in_force != COMMAND_NONE && e->rtt && e->rtt <= empty && !loss_is_heavy(e) &&
	       now >= e->distrust_until;
}
