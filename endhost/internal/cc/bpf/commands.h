/* The response to the routers' commands: a window goes in, a window comes out.
 *
 * Freeze lets the base variant lower the window but not raise it. Fallback does
 * the same and steps down. The first of either ends slow start.
 *
 * Normal lets the base variant grow, within a corridor. A router's band of rest
 * is a millisecond or so of queue, so growth must not leap over it on a short
 * window, nor take for ever to reach it on a long one. The corridor doubles with
 * each round in which no router objects, and a congestion loss or a mark, which
 * shows that the bottleneck is elsewhere, removes it.
 *
 * The window may fall below one segment. A small one is kept by pacing.
 */
#pragma once

#include "variant.h"

/* A command that is not renewed lapses, so that a dead agent or a changed route
 * cannot hold a window for good. The least time rides out scheduling noise on a
 * LAN, and the least data lets the slowest flow ask again first.
 */
#define COMMAND_LIFE_RTTS 4
#define COMMAND_MIN_LIFE (20 * USEC_PER_MSEC)
#define COMMAND_MIN_SEGMENTS 8
/* A flow so slow that those take longer than this asks with nearly every segment. */
#define COMMAND_SLOW_LIFE USEC_PER_SEC
#define COMMAND_SLOW_SEGMENTS 2

/* A router counts as the bottleneck for this long after it last held us back. */
#define GOVERNED_RTTS 32
#define GOVERNED_MIN_TIME (2 * USEC_PER_SEC)

/* Below this a whole segment is too coarse a step, and the rate is the control. */
#define SMALL_WINDOW (8 * SEGMENT)

/* A round trip of nothing but fallbacks takes this much out of the queue, but
 * at most FALLBACK_GAIN of the window. Each half window of an unbroken run
 * doubles that, up to FALLBACK_MAX_GAIN.
 */
#define FALLBACK_DRAIN (10 * USEC_PER_MSEC)
#define FALLBACK_GAIN RATIO(0.25)
#define FALLBACK_MAX_GAIN RATIO(0.5)

/* The corridor. Its first round may add this much to the queue. */
#define GROWTH_STEP 500 /* microseconds */
#define GROWTH_WARY_ROUNDS 2 /* an objection takes this long; later rounds double twice */
#define GROWTH_MAX_DOUBLINGS 20
#define GROWTH_SLOW_ROUND (300 * USEC_PER_MSEC)
#define GROWTH_CAP_DIVISOR 24	/* the base variant adds at most this part of the window */
#define GROWTH_FLOOR_SHARE 4	/* the least growth is this part of the step */
#define GROWTH_FLOOR_DIVISOR 8	/* and at most this part of the window */
#define GROWTH_FLOOR_QUEUE (10 * USEC_PER_MSEC) /* it stops at this queue, or a quarter of the RTT */

/* A newcomer hears normal until it has its share, while the queue that it builds
 * makes the others give way. They need a few round trips for that, so slow start
 * slows down by START_BRAKE while the RTT shows this queue, or this part of itself.
 */
#define START_QUEUE (4 * USEC_PER_MSEC)
#define START_QUEUE_DIVISOR 16
#define START_BRAKE 4

#define REQUESTS_PER_WINDOW 32
#define REQUEST_MIN_GAP 2	 /* segments */
#define REQUEST_MIN_INTERVAL 500 /* microseconds; a request cannot be merged by GRO */
#define REQUEST_EACH_WINDOW 64	 /* segments; a smaller window asks once, however short the path */

/* Pacing rates, in windows a round trip. */
#define PACE_SLOW_START RATIO(2)
#define PACE_LARGE RATIO(1.2)
#define PACE_SMALL RATIO(1)

/* The answers that one ACK brought, indexed by enum command. */
struct answers {
	__u32 count[4];
	__u32 segments[4]; /* that they stand for */
	__u32 latest;	   /* COMMAND_NONE if there were none */
};

struct commands {
	__u64 answered_at; /* the latest answer */
	__u64 held_at;	   /* the latest freeze or fallback */
	__u64 round_at;	   /* the start of this round of the corridor */
	__u32 unanswered;  /* segments delivered since the latest answer */
	__u32 stale;	   /* segments yet to be delivered that predate the last large cut */
	__u32 run;	   /* windows of unbroken fallback, as a ratio */
	__u32 round_acked; /* segments delivered in this round of the corridor */
	__u32 rtt;	   /* averaged over a window at most; srtt lags behind a small one */
	__u32 min_rtt;
	__u8 doublings;	   /* of the corridor */
	__u8 in_force;	   /* enum command */
	bool governed;	   /* an ACNS router held us back lately */
	bool commanded;	   /* one has done so since the last congestion */
	bool congested;	   /* the base variant has lowered the window of its own accord */
};

static __always_inline bool answers_hold(const struct answers *answers)
{
	return answers->count[COMMAND_FREEZE] || answers->count[COMMAND_FALLBACK];
}

/* Segments from one request to the next. */
static __always_inline __u32 commands_request_gap(const struct commands *c, const struct window *w)
{
	__u64 segments = w->size / SEGMENT;
	__u64 spaced = segments * REQUEST_MIN_INTERVAL / (c->rtt ?: REQUEST_MIN_INTERVAL);

	if (w->size < SMALL_WINDOW)
		return 1;
	if (segments < REQUEST_EACH_WINDOW)
		spaced = min(spaced, segments);
	return max(max(segments / REQUESTS_PER_WINDOW, REQUEST_MIN_GAP), spaced);
}

static __always_inline bool command_lapsed(const struct commands *c, const struct window *w,
					   const struct ack *ack)
{
	__u64 silence = ack->now - c->answered_at;
	__u32 least = silence > COMMAND_SLOW_LIFE ? COMMAND_SLOW_SEGMENTS : COMMAND_MIN_SEGMENTS;

	return c->unanswered > least + commands_request_gap(c, w) &&
	       silence > max(COMMAND_LIFE_RTTS * (__u64)ack->srtt, COMMAND_MIN_LIFE);
}

/* A round of the corridor is a window. A small window hears too few answers for
 * that to mean much, so it waits for more, but not for seconds on end.
 */
static __always_inline bool round_is_over(const struct commands *c, const struct window *w, __u64 now)
{
	window_t acked = c->round_acked * SEGMENT;

	return acked >= w->size && (acked >= SMALL_WINDOW || now - c->round_at > GROWTH_SLOW_ROUND);
}

/* A window far below a segment has its packets seconds apart, and would take
 * half a minute to regrow. So each of its rounds counts as several.
 */
static __always_inline __u64 rounds_worth(const struct commands *c, window_t size)
{
	__u64 gap = c->rtt * SEGMENT / max(size, LEAST_WINDOW);

	return size < SEGMENT ? clamp(gap / GROWTH_SLOW_ROUND, 1, GROWTH_FLOOR_DIVISOR) : 1;
}

static __always_inline void commands_hear(struct commands *c, const struct window *w,
					  const struct answers *answers, const struct ack *ack)
{
	__u64 srtt = ack->srtt, weight = clamp(w->size / SEGMENT, 1, 8);

	if (ack->rtt)
		c->rtt = c->rtt ? (c->rtt * (weight - 1) + ack->rtt) / weight : ack->rtt;

	c->unanswered += ack->acked;
	if (answers->latest != COMMAND_NONE) {
		c->in_force = answers->latest;
		c->answered_at = ack->now;
		c->unanswered = 0;
	} else if (command_lapsed(c, w, ack)) {
		c->in_force = COMMAND_NONE;
		c->commanded = false;
	}
	if (answers->count[COMMAND_NORMAL] || answers->count[COMMAND_FREEZE])
		c->run = 0;

	c->round_acked += ack->acked;
	c->min_rtt = ack->min_rtt;
	if (answers_hold(answers)) {
		c->governed = c->commanded = true;
		c->held_at = ack->now;
		c->doublings = c->round_acked = 0;
		c->round_at = ack->now;
	} else if (round_is_over(c, w, ack->now)) {
		__u64 earned = max(c->doublings < GROWTH_WARY_ROUNDS ? 1 : 2, rounds_worth(c, w->size));

		c->doublings = min(c->doublings + earned, GROWTH_MAX_DOUBLINGS);
		c->round_acked = 0;
		c->round_at = ack->now;
	}
	if (ack->now - c->held_at > max(GOVERNED_RTTS * srtt, GOVERNED_MIN_TIME))
		c->governed = false;
}

/* The decrease for fallbacks that stand for so many segments. */
static __always_inline window_t fallback_step(struct commands *c, window_t size, __u32 segments)
{
	__u64 gain = min(FALLBACK_DRAIN * ONE / max(c->rtt, 1), FALLBACK_GAIN);
	window_t span = min(segments * SEGMENT, MAX_WINDOW);

	gain = min(gain << c->run / (ONE / 2), FALLBACK_MAX_GAIN);
	c->run = min(c->run + span * ONE / max(size, SMALL_WINDOW), 8 * ONE);
	return scale(min(span, size), gain);
}

static __always_inline bool queue_is_short(const struct commands *c, const struct ack *ack)
{
	return c->rtt < ack->min_rtt + max(GROWTH_FLOOR_QUEUE, ack->min_rtt / 4);
}

/* Keeps growth in the corridor. Returns whether it had to be raised. */
static __always_inline bool keep_in_corridor(const struct commands *c, struct window *w,
					     window_t before, const struct ack *ack)
{
	__u64 part = min(((__u64)GROWTH_STEP << c->doublings) * ONE / max(c->rtt, USEC_PER_MSEC), ONE);
	window_t step = scale(before, part), least = 0;

	if (c->commanded) {
		window_t most = per_ack(min(step, before / GROWTH_CAP_DIVISOR), before, ack->acked);

		w->size = min(w->size, before + most);
		w->threshold = min(w->threshold, w->size);
	}
	if ((c->commanded || !c->congested) && ack->limited && !ack->recovering && queue_is_short(c, ack))
		least = per_ack(min(step / GROWTH_FLOOR_SHARE, before / GROWTH_FLOOR_DIVISOR), before,
				ack->acked) * rounds_worth(c, before);
	if (w->size >= before + least)
		return false;
	w->size = before + least;
	return true;
}

/* Bounds the base variant's proposal w, which was `before` until this ACK.
 * Returns whether the variant must go on from w and forget its own plans.
 */
static __always_inline bool commands_apply(struct commands *c, struct window *w,
					   const struct window *before, const struct answers *answers,
					   const struct ack *ack)
{
	bool stale = c->stale > 0;

	c->stale -= min(c->stale, ack->acked);
	commands_hear(c, before, answers, ack);
	if (c->in_force == COMMAND_NONE)
		return false;
	if (c->in_force == COMMAND_NORMAL && !answers_hold(answers)) {
		if (w->size < before->size) {
			c->congested = true;
			return false;
		}
		if (!in_slow_start(before))
			return keep_in_corridor(c, w, before->size, ack);
		if (ack->rtt > ack->min_rtt + max(START_QUEUE, ack->min_rtt / START_QUEUE_DIVISOR))
			w->size = before->size + (w->size - before->size) / START_BRAKE;
		return false;
	}

	window_t size = min(w->size, before->size);

	if (in_slow_start(before)) {
		/* The answer is about the window of a round trip ago. */
		c->stale = size / SEGMENT;
		size = clamp(ack->flight * SEGMENT, size / 2, size);
	} else if (!stale) {
		size -= fallback_step(c, size, answers->segments[COMMAND_FALLBACK]);
	}
	w->size = w->threshold = max(size, LEAST_WINDOW);
	return true;
}

/* The base variant was given a loss or a mark, and went from one window to another. */
static __always_inline void commands_congested(struct commands *c, window_t from, window_t to)
{
	c->commanded = false;
	c->congested = true;
	if (to < from)
		c->stale = from / SEGMENT;
}

/* The window after a loss whose trend calls for a fallback. */
static __always_inline window_t commands_step_back(window_t size)
{
	return size - min(size, SEGMENT);
}

static __always_inline bool rate_is_control(const struct commands *c, const struct window *w)
{
	return (c->commanded || w->size < SEGMENT) && w->size < SMALL_WINDOW && !in_slow_start(w);
}

static __always_inline __u64 commands_pace(const struct commands *c, const struct window *w)
{
	if (w->size < w->threshold / 2)
		return PACE_SLOW_START;
	return rate_is_control(c, w) ? PACE_SMALL : PACE_LARGE;
}

/* The time over which a window is paced, or zero before the first sample. Where
 * the rate is the control, a sample acts only on the packet after next, and rates
 * that follow the queue in full swing around their mark. So they follow half of it.
 */
static __always_inline __u32 commands_pace_time(const struct commands *c, const struct window *w)
{
	return rate_is_control(c, w) ? c->rtt - (c->rtt - min(c->min_rtt, c->rtt)) / 2 : c->rtt;
}

/* The limit on segments in flight. */
static __always_inline __u32 commands_flight_limit(const struct commands *c, const struct window *w)
{
	return rate_is_control(c, w) ? max((w->size + SEGMENT - 1) / SEGMENT, 2) : w->size / SEGMENT;
}
