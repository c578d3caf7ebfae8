/* CUBIC (RFC 9438), with HyStart++ (RFC 9406) in the first slow start.
 *
 * In an epoch the window follows W(t) = C (t - K)^3 + W_max, or what Reno would
 * have reached if that is more. A command starts a new epoch on the curve's
 * plateau, so growth resumes at Reno's pace and speeds up if nothing stops it.
 */
#include "variant.h"

#define BETA_TENTHS 7
#define BETA RATIO(BETA_TENTHS / 10.0)
#define RENO_ALPHA RATIO(3 * (1 - 0.7) / (1 + 0.7))

/* 1/C, for C = 0.4 segments/s^3, in ms^3 for each unit of window_t. */
#define CUBE_DIVISOR 2384
/* 2^18 ms from the plateau the curve is beyond any window, and the cube fits. */
#define TIME_BITS 18

#define HYSTART_SAMPLES 8
#define HYSTART_MIN_RISE (4 * USEC_PER_MSEC)
#define HYSTART_MAX_RISE (16 * USEC_PER_MSEC)
#define HYSTART_RISE_DIVISOR 8
#define CAUTIOUS_DIVISOR 4
#define CAUTIOUS_ROUNDS 5

struct epoch {
	window_t plateau; /* W_max; 0: wherever the epoch begins */
	window_t reno;	  /* W_est; 0: the epoch has not begun */
	__u64 elapsed;	  /* t, counting only the time in which the window was used */
	__u32 k_ms;
};

struct hystart {
	__u32 last_min, round_min, samples;
	__u32 baseline; /* the RTT that began cautious growth; 0 outside it */
	__u32 cautious_rounds;
};

struct variant {
	struct epoch epoch, undo;
	struct hystart hystart;
	__u64 acked_at;
};

VERIFIED_ONCE __u32 cube_root(__u64 x)
{
	__u64 root = 0;

	for (int bit = TIME_BITS - 1; bit >= 0; bit--) {
		__u64 next = root | 1ULL << bit;

		if (next * next * next <= x)
			root = next;
	}
	return root;
}

static __always_inline window_t curve(const struct epoch *e, __u64 t)
{
	__u64 ms = t / USEC_PER_MSEC;
	__u64 d = min(ms > e->k_ms ? ms - e->k_ms : e->k_ms - ms, 1 << TIME_BITS);
	window_t offset = d * d * d / CUBE_DIVISOR;

	return ms > e->k_ms ? e->plateau + offset : e->plateau - min(offset, e->plateau);
}

static __always_inline void avoid_congestion(struct epoch *e, struct window *w,
					     const struct ack *ack, __u64 since)
{
	if (e->reno) {
		e->elapsed += since;
	} else {
		e->reno = w->size;
		e->elapsed = 0;
		e->plateau = max(e->plateau, w->size);
		e->k_ms = e->plateau > w->size ? cube_root((e->plateau - w->size) * CUBE_DIVISOR) : 0;
	}

	e->reno += per_ack(scale(SEGMENT, RENO_ALPHA), w->size, ack->acked);
	if (curve(e, e->elapsed) < e->reno) {
		w->size = max(w->size, e->reno);
		return;
	}

	window_t target = clamp(curve(e, e->elapsed + ack->srtt), w->size, w->size * 3 / 2);

	w->size = min(w->size + per_ack(target - w->size, w->size, ack->acked), target);
}

/* Returns whether slow start is over. */
static __always_inline bool hystart_ack(struct hystart *h, const struct ack *ack)
{
	if (ack->round_start) {
		h->last_min = h->round_min;
		h->round_min = h->samples = 0;
		if (h->baseline && ++h->cautious_rounds >= CAUTIOUS_ROUNDS)
			return true;
	}
	if (!ack->rtt)
		return false;
	h->round_min = h->round_min ? min(h->round_min, ack->rtt) : ack->rtt;
	if (++h->samples < HYSTART_SAMPLES || !h->last_min)
		return false;

	__u32 rise = clamp(h->last_min / HYSTART_RISE_DIVISOR, HYSTART_MIN_RISE, HYSTART_MAX_RISE);

	if (h->round_min < h->baseline) {
		h->baseline = 0;
	} else if (!h->baseline && h->round_min >= h->last_min + rise) {
		h->baseline = h->round_min;
		h->cautious_rounds = 0;
	}
	return false;
}

static __always_inline void variant_ack(struct variant *v, struct window *w, const struct ack *ack)
{
	/* A longer silence means that the window lay unused. */
	__u64 since = min(ack->now - v->acked_at, 2ULL * ack->srtt);
	bool first = w->threshold == MAX_WINDOW;

	v->acked_at = ack->now;
	if (first && hystart_ack(&v->hystart, ack))
		settle(w, w->size);
	if (!ack->limited || ack->recovering)
		return;
	if (!in_slow_start(w))
		avoid_congestion(&v->epoch, w, ack, since);
	else if (first && v->hystart.baseline)
		slow_start(w, ack->acked * SEGMENT / CAUTIOUS_DIVISOR);
	else
		slow_start(w, ack->acked * SEGMENT);
}

static __always_inline void variant_decrease(struct variant *v, struct window *w,
					     enum signal signal, __u64 now)
{
	struct epoch *e = &v->epoch;

	v->undo = *e;
	/* Fast convergence: a flow that is losing ground gives up some more. */
	e->plateau = w->size < e->plateau ? scale(w->size, (ONE + BETA) / 2) : w->size;
	e->reno = 0;
	/* In whole segments, or a small window would gain on other hosts' CUBIC. */
	settle(w, w->size / SEGMENT * BETA_TENTHS / 10 * SEGMENT);
}

static __always_inline void variant_undo(struct variant *v)
{
	v->epoch = v->undo;
}

static __always_inline void variant_resume(struct variant *v, const struct window *w, __u64 now)
{
	v->epoch = (struct epoch){};
}

static __always_inline void variant_restart(struct variant *v, struct window *w, __u64 now)
{
	v->epoch.plateau = v->epoch.reno = 0;
	v->hystart = (struct hystart){};
}

#include "ops.h"
