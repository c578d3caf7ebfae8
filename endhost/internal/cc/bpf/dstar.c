/* D* ("TCP D*: A Low Latency First Congestion Control Algorithm").
 *
 * The window is B + gain. B estimates the bandwidth-delay product as minimum
 * RTT times delivery rate, and the gain grows with the change in B:
 *
 *   GAIN 1  2 RTT  the path adjusts to the window
 *   GAIN 2  1 RTT  deliveries are counted; then a new B and gain
 *   DRAIN   2 RTT  a tiny window, to measure the minimum RTT anew
 *
 * Slow start is the same cycle with a gain of B/2. Outside it, D* reacts to
 * neither loss nor marks.
 *
 * Beyond the paper: a count during which the application ran dry cannot lower
 * B or the window. The target rests on the measured rate, so a window that
 * commands hold back builds up no claim beyond one gain. DRAIN is a dip that
 * commands do not see.
 *
 * The minimum RTT expires at multiples of the refresh time on the host's clock.
 * A flow that drains alone measures the others' queue and then adds to it, so
 * the flows of a host drain together.
 */
#include "variant.h"

/* An RTT within this part of the minimum confirms it, without a DRAIN. */
#define NO_QUEUE_DIVISOR 64

enum mode { MODE_GAIN_1, MODE_GAIN_2, MODE_DRAIN };

struct variant {
	__u64 mode_since;
	__u64 period;	 /* of the clock, in which the minimum RTT was measured */
	__u64 delivered; /* in this mode */
	window_t target; /* B + gain */
	__u32 bdp;	 /* B, in segments */
	__u32 rtt, min_rtt;
	struct {
		window_t target;
		__u32 bdp;
		bool starting;
	} undo;
	__u8 mode;
	bool starting;
	bool app_limited; /* in this mode */
};

static __always_inline void enter(struct variant *v, enum mode mode, __u64 now)
{
	v->mode = mode;
	v->mode_since = now;
	v->delivered = 0;
	v->app_limited = false;
}

static __always_inline void end_slow_start(struct variant *v, __u64 now)
{
	v->starting = false;
	enter(v, MODE_DRAIN, now);
}

static __always_inline void end_cycle(struct variant *v, __u64 now)
{
	__u64 elapsed = now - v->mode_since;
	__u32 bdp = min((v->delivered * v->min_rtt + elapsed - 1) / elapsed, MAX_WINDOW / SEGMENT);
	bool grew = bdp > v->bdp, valid = grew || !v->app_limited;

	if (valid) {
		__u64 change = grew ? bdp - v->bdp : v->bdp - bdp;
		__u64 gain = params.dstar.min_gain;

		gain = v->starting && grew ? max(gain, bdp / 2) : gain + min(2 * change, bdp);
		v->bdp = bdp;
		v->target = max((bdp + gain) * SEGMENT, v->app_limited ? v->target : 0);
	}

	if (v->starting && valid && !grew)
		end_slow_start(v, now);
	else
		enter(v, MODE_GAIN_1, now);
}

static __always_inline void measure_rtt(struct variant *v, const struct ack *ack)
{
	__u64 period = ack->now / params.dstar.refresh;

	v->rtt = ack->rtt;
	/* The handshake's RTT is the only one that had none of our data ahead of it. */
	v->min_rtt = min(v->min_rtt ?: ack->min_rtt, ack->rtt);
	if (period != v->period && !v->starting) {
		if (ack->rtt > v->min_rtt + v->min_rtt / NO_QUEUE_DIVISOR)
			enter(v, MODE_DRAIN, ack->now);
		v->min_rtt = ack->rtt;
	}
	v->period = period;
}

static __always_inline void set_window(const struct variant *v, struct window *w)
{
	w->size = v->target;
	w->dip = v->mode == MODE_DRAIN ? params.dstar.drain_window * SEGMENT : 0;
	w->threshold = v->starting ? MAX_WINDOW : w->size;
}

static __always_inline void variant_ack(struct variant *v, struct window *w, const struct ack *ack)
{
	if (ack->rtt)
		measure_rtt(v, ack);
	v->delivered += ack->acked;
	v->app_limited |= ack->app_limited;

	__u64 elapsed = ack->now - v->mode_since;

	if (v->rtt && v->mode == MODE_GAIN_2 && elapsed >= v->rtt)
		end_cycle(v, ack->now);
	else if (v->rtt && v->mode != MODE_GAIN_2 && elapsed >= 2ULL * v->rtt)
		enter(v, v->mode == MODE_DRAIN ? MODE_GAIN_1 : MODE_GAIN_2, ack->now);
	set_window(v, w);
}

static __always_inline void variant_decrease(struct variant *v, struct window *w,
					     enum signal signal, __u64 now)
{
	v->undo.target = v->target;
	v->undo.bdp = v->bdp;
	v->undo.starting = v->starting;
	if (!v->starting || signal == SIGNAL_TIMEOUT)
		return;
	/* The gain that overran the path is not tried again. */
	v->target = min(w->size, (v->bdp + (__u64)params.dstar.min_gain) * SEGMENT);
	end_slow_start(v, now);
	set_window(v, w);
}

static __always_inline void variant_undo(struct variant *v)
{
	v->target = max(v->target, v->undo.target);
	v->bdp = max(v->bdp, v->undo.bdp);
	v->starting = v->undo.starting;
}

static __always_inline void variant_resume(struct variant *v, const struct window *w, __u64 now)
{
	v->starting = false;
	v->target = max(v->target, w->size);
}

static __always_inline void variant_restart(struct variant *v, struct window *w, __u64 now)
{
	v->starting = true;
	v->bdp = 0;
	v->target = max(w->size, params.dstar.min_gain * SEGMENT);
	w->dip = 0;
	w->threshold = MAX_WINDOW;
	enter(v, MODE_GAIN_1, now);
}

#include "ops.h"
