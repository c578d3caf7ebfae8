/* H-TCP, as Armitage, Stewart, Welzl and Healy describe it in "An independent
 * H-TCP implementation under FreeBSD 7.0" (2008). Equation numbers are theirs.
 *
 * The window grows by alpha segments a round trip, and alpha with the time since
 * the last congestion event. RTT scaling evens that out among flows; adaptive
 * backoff decreases by just enough to empty the queue.
 *
 * Beyond the paper: a command counts as congestion for alpha, and so does time
 * in recovery, or in which the window lies unused.
 */
#include "variant.h"

#define MIN_RHO RATIO(0.1)
#define MAX_RHO RATIO(2)
#define SETTLING_SAMPLES 8 /* before the smoothed RTT is believed (section 4.3) */
#define MAX_DELTA (1000 * USEC_PER_SEC) /* keeps alpha below 2^18 segments */

struct variant {
	__u64 congested_at, undo_congested_at;
	__u32 min_rtt, max_rtt, undo_max_rtt; /* of the smoothed RTT */
	__u32 samples;
};

/* Equation 8. */
static __always_inline __u64 beta(const struct variant *v)
{
	if (!params.htcp.adaptive_backoff || !v->max_rtt)
		return ONE / 2;
	return clamp(v->min_rtt * ONE / v->max_rtt, params.htcp.beta_min, params.htcp.beta_max);
}

static __always_inline window_t alpha(const struct variant *v, const struct ack *ack)
{
	__u64 delta = min(ack->now - v->congested_at, MAX_DELTA);

	if (delta <= params.htcp.low_speed_period)
		return SEGMENT;

	/* Equation 2, with the seconds in the fixed point of windows. */
	__u64 t = (delta - params.htcp.low_speed_period) * SEGMENT / USEC_PER_SEC;
	window_t a = SEGMENT + 10 * t + t * t / (4 * SEGMENT);

	if (params.htcp.rtt_scaling) /* equations 3 and 5 */
		a = scale(a, clamp(ack->srtt * ONE / params.htcp.reference_rtt, MIN_RHO, MAX_RHO));
	/* Equation 9, which changes nothing when beta is a half. */
	return max(scale(a, 2 * (ONE - beta(v))), SEGMENT);
}

static __always_inline void variant_ack(struct variant *v, struct window *w, const struct ack *ack)
{
	if (ack->rtt && v->samples < SETTLING_SAMPLES) {
		v->samples++;
	} else if (ack->rtt) { /* equations 6 and 7 */
		v->min_rtt = v->min_rtt ? min(v->min_rtt, ack->srtt) : ack->srtt;
		v->max_rtt = max(v->max_rtt, ack->srtt);
	}
	if (ack->recovering) {
		v->congested_at = ack->now;
	} else if (!ack->limited) {
		if (ack->app_limited)
			v->congested_at = ack->now;
	} else if (in_slow_start(w)) {
		slow_start(w, ack->acked * SEGMENT);
	} else {
		/* Never faster than slow start. */
		w->size += per_ack(min(alpha(v, ack), w->size), w->size, ack->acked);
	}
}

/* Equations 10 and 11. */
static __always_inline void variant_decrease(struct variant *v, struct window *w,
					     enum signal signal, __u64 now)
{
	settle(w, scale(w->size, beta(v)));
	v->undo_congested_at = v->congested_at;
	v->undo_max_rtt = v->max_rtt;
	v->congested_at = now;
	v->max_rtt -= (v->max_rtt - v->min_rtt) / 8;
}

static __always_inline void variant_undo(struct variant *v)
{
	v->congested_at = v->undo_congested_at;
	v->max_rtt = max(v->max_rtt, v->undo_max_rtt);
}

static __always_inline void variant_resume(struct variant *v, const struct window *w, __u64 now)
{
	v->congested_at = now;
}

static __always_inline void variant_restart(struct variant *v, struct window *w, __u64 now)
{
	v->congested_at = now;
}

#include "ops.h"
