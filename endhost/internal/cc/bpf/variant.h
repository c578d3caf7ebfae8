/* What the congestion controls have in common: units, events, parameters, and
 * the functions that each base variant provides.
 *
 * A variant's C file defines struct variant and those functions, and ends by
 * including ops.h. The layers, of which only the last knows the kernel:
 *
 *   <variant>.c   proposes a window
 *   commands.h    bounds it by the routers' commands
 *   trend.h       says what the recent commands make of a loss
 *   random_loss.h says whether that is safe
 *   flow.h        puts these together, one function for each event
 *   ops.h         turns the kernel's callbacks into events
 */
#pragma once

#include "constants_gen.h"
#include "endhost/internal/shim/bpf/feedback.h"

#define clamp(x, low, high) min(max(x, low), high)

/* The verifier walks a global function once, and not once for each way to reach
 * it, which keeps loading quick. Such a function must return a number and check
 * its pointers. Weak, or the compiler would omit arguments that go unused.
 */
#define VERIFIED_ONCE __noinline __weak

/* Times are in microseconds, as in the kernel's TCP. */
#define USEC_PER_MSEC ((__u64)(MILLISECOND / MICROSECOND))
#define USEC_PER_SEC ((__u64)(SECOND / MICROSECOND))

/* Ratios are in 1/65536. */
#define ONE ((__u64)RATIO_ONE)
#define RATIO(x) ((__u64)((x) * ONE + 0.5))

/* Windows are in 2^-20 segments and at most 2^20 segments (TCP's own limit is
 * 1 GiB), so one may be multiplied by anything below 2^24.
 */
typedef __u64 window_t;
#define SEGMENT (1ULL << 20)
#define LEAST_WINDOW (SEGMENT / 16) /* only commands go below MIN_WINDOW */
#define MIN_WINDOW (2 * SEGMENT)
#define MAX_WINDOW (SEGMENT << 20)

struct window {
	window_t size;
	window_t threshold; /* slow start ends here */
	window_t dip;	    /* a passing limit that leaves size as it is; 0: none */
};

/* One acknowledgement. */
struct ack {
	__u64 now;
	__u32 acked;  /* segments newly delivered, at most MAX_ACKED */
	__u32 flight; /* segments delivered while the newest of them was under way */
	__u32 rtt;    /* of the newest of them; 0 if there is no sample */
	__u32 srtt, min_rtt;
	__u32 random;
	bool round_start; /* the first ACK for data sent in the current round */
	bool delayed;	  /* the receiver may have held it back */
	bool limited;	  /* the sender uses its window, so that may grow */
	bool app_limited; /* the application ran out of data */
	bool validating;  /* a window that is not used must decay */
	bool recovering;  /* a loss or mark is being dealt with: no growth */
};
#define MAX_ACKED (1U << 15)

enum signal { SIGNAL_LOSS, SIGNAL_MARK, SIGNAL_TIMEOUT };

/* The settings of host.yaml. The agent may rewrite them at any time. */
struct parameters {
	struct {
		__u32 weight[MAX_TREND_HISTORY]; /* newest first; they add up to ONE */
		__u32 fallback_from, decrease_from;
	} trend;
	struct {
		__u32 rounds, scale, beta, loss_beta;
		__u32 ineffectual_after, ineffectual_skip;
		__u32 shadow_window, loss_tolerance, yield_on_loss;
	} cdg;
	struct {
		__u32 low_speed_period, reference_rtt, beta_min, beta_max;
		__u32 rtt_scaling, adaptive_backoff;
	} htcp;
	struct {
		__u32 refresh;
		__u32 min_gain, drain_window; /* segments */
	} dstar;
} params;

/* A variant's state starts as zeroes. */
struct variant;

/* Measures, and moves the window as the variant would on its own. */
static void variant_ack(struct variant *v, struct window *w, const struct ack *ack);
/* Sets the window that follows a signal. It comes once for each window of data. */
static void variant_decrease(struct variant *v, struct window *w, enum signal signal, __u64 now);
/* Takes back the last decrease, which was a mistake. The caller restores the window. */
static void variant_undo(struct variant *v);
/* A command set the window. Go on from it, and never make up for the difference. */
static void variant_resume(struct variant *v, const struct window *w, __u64 now);
/* The window was cut after a timeout or a pause, and slow start follows. */
static void variant_restart(struct variant *v, struct window *w, __u64 now);

static __always_inline bool in_slow_start(const struct window *w)
{
	return w->size < w->threshold;
}

static __always_inline window_t scale(window_t size, __u64 ratio)
{
	return size * ratio / ONE;
}

/* The part of a round trip's increase that falls to one ACK. */
static __always_inline window_t per_ack(window_t increase, window_t size, __u32 acked)
{
	return min(increase, MAX_WINDOW - 1) * acked * 256 / (max(size, SEGMENT) / (SEGMENT / 256));
}

static __always_inline void slow_start(struct window *w, window_t increase)
{
	w->size = min(w->size + increase, w->threshold);
}

/* Lowers the window, and leaves slow start. */
static __always_inline void settle(struct window *w, window_t size)
{
	w->size = w->threshold = max(size, min(w->size, MIN_WINDOW));
}
