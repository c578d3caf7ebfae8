/* CDG (Hayes and Armitage, "Revisiting TCP Congestion Control using Delay
 * Gradients", 2011). Equation numbers are the paper's.
 *
 * The window grows as Reno's does. Once a round, CDG takes the change in the
 * round's smallest and largest RTT, and backs off with a probability that rises
 * with it. The two gradients also tell the state of the queue, and only a full
 * queue makes a loss count as congestion.
 *
 * Beyond the paper: a loss counts while the state is unknown, a mark or timeout
 * always counts, a loss never raises the window, and RTTs of ACKs that may have
 * been delayed can only lower a minimum.
 */
#include "variant.h"

_Static_assert(!(MAX_CDG_WINDOW & (MAX_CDG_WINDOW - 1)), "rounds index a ring, and wrap");

/* A policer or a shallow buffer shows no gradient, so there a flow can yield only
 * by its answer to loss. Its share goes with the square root of its growth.
 */
#define YIELD_DIVISOR 16
#define YIELD_TIME (5 * USEC_PER_SEC)

enum queue { QUEUE_UNKNOWN, QUEUE_EMPTY, QUEUE_RISING, QUEUE_FALLING, QUEUE_FULL };

struct extremes {
	__s32 min, max;
};

struct variant {
	struct extremes round, last; /* RTTs; 0 without a sample */
	/* The sum of all gradients so far, and what it was in each past round. A
	 * moving sum is the difference of two, so they may wrap.
	 */
	struct { __u32 min, max; } total, totals[MAX_CDG_WINDOW];
	__u32 rounds;
	__u32 backoffs; /* called for since a gradient was last negative */
	__u64 yield_until;
	window_t shadow, undo_shadow;
	__u8 queue;
	bool batched; /* the last ACK was for several segments */
	bool skip; /* the round cannot yet show the last backoff's effect */
};

/* e^-x for a ratio x, as (1 - y + y^2/2)^256 with y = x/256; within 10^-4. */
static __always_inline __u32 exp_negative(__u64 x)
{
	if (x >= 16 * ONE)
		return 0;

	__u64 y = x << 8; /* in 2^-32, like the result */
	__u64 result = 0xffffffff - y + (y * y >> 33);

	for (int i = 0; i < 8; i++)
		result = result * result >> 32;
	return result;
}

/* Equation 4. Returns the sum of the last params.cdg.rounds gradients. */
static __always_inline struct extremes moving_sum(struct variant *v, struct extremes gradient)
{
	__u32 newest = v->rounds++;

	v->totals[newest % MAX_CDG_WINDOW] = v->total;
	v->total.min += gradient.min;
	v->total.max += gradient.max;

	__u32 oldest = (v->rounds - params.cdg.rounds) % MAX_CDG_WINDOW;

	return (struct extremes){ v->total.min - v->totals[oldest].min,
				  v->total.max - v->totals[oldest].max };
}

static __always_inline void infer_queue(struct variant *v, struct extremes g)
{
	if (g.min > 0 && g.max <= 0)
		v->queue = QUEUE_FULL;
	else if (g.min >= 0 && g.max < 0)
		v->queue = QUEUE_EMPTY;
	else if (g.min > 0 && g.max > 0)
		v->queue = QUEUE_RISING;
	else if (g.min < 0 && g.max < 0)
		v->queue = QUEUE_FALLING;
	if (v->queue == QUEUE_EMPTY)
		v->shadow = 0;
}

/* After b backoffs that did not turn the gradient, the queue is someone else's,
 * and the next b' are left out (section 3.6).
 */
static __always_inline bool ineffectual(struct variant *v)
{
	__u32 after = params.cdg.ineffectual_after;

	if (!after || ++v->backoffs <= after)
		return false;
	if (v->backoffs <= after + params.cdg.ineffectual_skip)
		return true;
	v->backoffs = 1;
	return false;
}

/* Ends a round, and returns whether to back off. */
static __always_inline bool end_round(struct variant *v, const struct window *w, const struct ack *ack)
{
	struct extremes round = { v->round.min, v->round.max ?: v->round.min };
	struct extremes g = { round.min - v->last.min, round.max - v->last.max };
	bool ignored = v->skip || !v->last.min;
	__u64 rounds = 1;

	v->last = round;
	v->round = (struct extremes){};
	v->skip = false;
	if (ignored)
		return false;

	struct extremes sum = moving_sum(v, g);

	/* Slow start is too quick for the average. */
	if (!in_slow_start(w)) {
		g = sum;
		rounds = params.cdg.rounds;
	}
	infer_queue(v, g);
	if (g.min < 0 || g.max < 0)
		v->backoffs = 0;

	__s32 rise = g.min > 0 ? g.min : g.max;

	if (rise <= 0 || ack->recovering)
		return false;
	/* Equation 5: P = 1 - e^(-g/G). */
	return ack->random > exp_negative(rise * ONE / (rounds * params.cdg.scale)) && !ineffectual(v);
}

static __always_inline void variant_ack(struct variant *v, struct window *w, const struct ack *ack)
{
	bool back_off = ack->round_start && v->round.min && end_round(v, w, ack);
	__s32 rtt = ack->rtt;

	/* The kernel suspects only a lone short segment. But a receiver that has
	 * been batching its ACKs also waits for company for a full one.
	 */
	bool delayed = ack->delayed || (ack->acked == 1 && v->batched);

	if (ack->acked)
		v->batched = ack->acked > 1;
	if (rtt > 0 && (!delayed || v->round.min)) {
		v->round.min = v->round.min ? min(v->round.min, rtt) : rtt;
		if (!delayed)
			v->round.max = max(v->round.max, rtt);
	}
	if (back_off) {
		/* Equations 6 and 7. */
		if (params.cdg.shadow_window)
			v->shadow = max(v->shadow, w->size);
		settle(w, scale(w->size, params.cdg.beta));
		v->skip = true;
		return;
	}
	if (!ack->limited || ack->recovering)
		return;
	if (in_slow_start(w)) {
		slow_start(w, ack->acked * SEGMENT);
		return;
	}

	window_t increase = per_ack(ack->now < v->yield_until ? SEGMENT / YIELD_DIVISOR : SEGMENT, w->size, ack->acked);

	w->size += increase;
	if (v->shadow)
		v->shadow = min(v->shadow + increase, MAX_WINDOW);
}

/* Equation 8. */
static __always_inline void variant_decrease(struct variant *v, struct window *w,
					     enum signal signal, __u64 now)
{
	bool congested = v->queue == QUEUE_FULL || v->queue == QUEUE_UNKNOWN;

	v->undo_shadow = v->shadow;
	if (params.cdg.yield_on_loss)
		v->yield_until = now + YIELD_TIME;
	if (signal != SIGNAL_LOSS || params.cdg.yield_on_loss) {
		settle(w, scale(w->size, params.cdg.loss_beta));
	} else if (congested || in_slow_start(w) || !params.cdg.loss_tolerance) {
		settle(w, min(scale(max(v->shadow, w->size), params.cdg.loss_beta), w->size));
	} else {
		return;
	}
	v->shadow = scale(v->shadow, params.cdg.loss_beta);
}

static __always_inline void variant_undo(struct variant *v)
{
	v->shadow = v->undo_shadow;
}

/* The queue is an ACNS router's, so no loss-based flow has to be kept up with. */
static __always_inline void variant_resume(struct variant *v, const struct window *w, __u64 now)
{
	v->shadow = 0;
}

static __always_inline void variant_restart(struct variant *v, struct window *w, __u64 now)
{
	v->round = v->last = (struct extremes){};
	v->queue = QUEUE_UNKNOWN;
	v->shadow = v->backoffs = 0;
}

#include "ops.h"
