/* One sender: a base variant under the commands and the trend. There is a
 * function for each event, and none of them knows the kernel.
 */
#pragma once

#include "commands.h"
#include "random_loss.h"
#include "trend.h"

/* An episode lasts from a loss or mark until the data then in flight is
 * acknowledged, and has at most one decrease.
 */
enum episode {
	EPISODE_NONE,
	EPISODE_RANDOM,    /* says the trend; all goes on as if nothing were lost */
	EPISODE_TOLERATED, /* by the base variant, which kept its window */
	EPISODE_DECREASED,
	EPISODE_TIMEOUT,
};

/* A router that marks all packets above a threshold goes on for over a round
 * trip, so the flow that it marks first decreases twice. That is seldom a paced
 * flow, which would gain on its neighbours. So an episode with this many marks
 * has a second decrease after it in any case. An AQM marks far more sparsely.
 */
#define MANY_MARKS 4

struct marks {
	__u64 answered_until; /* the second decrease stands for the marks before this */
	__u32 count;	      /* in this episode */
};

/* The period in which the sender has had too little data for its window. */
struct disuse {
	__u64 since;
	__u32 most; /* segments in flight */
};

struct flow {
	struct window window;
	struct window undo; /* before the latest decrease; zero if that must stand */
	__u64 acked_at;
	struct marks marks;
	struct disuse disuse;
	struct commands commands;
	struct loss_evidence evidence;
	struct trend trend;
	__u8 episode;
	struct variant variant;
};

static __always_inline void flow_start(struct flow *f, __u32 cwnd, __u32 ssthresh, __u64 now)
{
	f->window.size = clamp(cwnd * SEGMENT, SEGMENT, MAX_WINDOW);
	f->window.threshold = clamp(ssthresh * SEGMENT, MIN_WINDOW, MAX_WINDOW);
	variant_restart(&f->variant, &f->window, now);
}

VERIFIED_ONCE int flow_propose(struct flow *f, const struct ack *ack)
{
	if (!f || !ack)
		return 0;
	variant_ack(&f->variant, &f->window, ack);
	f->window.size = clamp(f->window.size, LEAST_WINDOW, MAX_WINDOW);
	return 0;
}

VERIFIED_ONCE int flow_obey(struct flow *f, const struct window *before, const struct answers *answers,
			    const struct ack *ack)
{
	if (!f || !before || !answers || !ack)
		return 0;
	if (commands_apply(&f->commands, &f->window, before, answers, ack))
		variant_resume(&f->variant, &f->window, ack->now);
	/* An undo must not overrule a router. */
	if (answers->count[COMMAND_FALLBACK])
		f->undo.size = 0;
	return 0;
}

VERIFIED_ONCE int flow_observe(struct flow *f, const struct answers *answers, const struct ack *ack)
{
	if (!f || !answers || !ack)
		return 0;
	if (answers->latest != COMMAND_NONE)
		trend_hear(&f->trend, answers);
	evidence_ack(&f->evidence, &f->commands, answers, ack);
	return 0;
}

/* The kernel sends this much time's worth of data at once, paced or not. */
#define BURST_TIME USEC_PER_MSEC

/* Pacing keeps an ACNS router's queue short. At a policer it would only win a
 * larger share than unpaced neighbours get, and on a path shorter than a burst
 * it would only cost timers.
 */
static __always_inline bool flow_paced(const struct flow *f, __u64 now)
{
	if (f->commands.commanded || f->window.size < SEGMENT)
		return true;
	return f->commands.min_rtt >= BURST_TIME && now >= f->evidence.distrust_until;
}

static __always_inline bool flow_decreased(const struct flow *f)
{
	return f->episode >= EPISODE_DECREASED;
}

VERIFIED_ONCE int flow_decrease(struct flow *f, enum signal signal, __u64 now)
{
	if (!f)
		return 0;
	f->undo = f->window;
	f->marks.count = 0;
	variant_decrease(&f->variant, &f->window, signal, now);
	commands_congested(&f->commands, f->undo.size, f->window.size);
	f->episode = f->window.size < f->undo.size ? EPISODE_DECREASED : EPISODE_TOLERATED;
	return 0;
}

static __always_inline void flow_answer_marks(struct flow *f, const struct ack *ack)
{
	if (f->marks.count >= MANY_MARKS) {
		flow_decrease(f, SIGNAL_MARK, ack->now);
		f->episode = EPISODE_NONE;
		f->undo.size = 0;
		f->marks.answered_until = ack->now + ack->srtt;
	}
	f->marks.count = 0;
}

/* TCP's least retransmission timeout, which is added to the RTT. */
#define DISUSE_TIME (200 * USEC_PER_MSEC)
#define DISUSE_FLOOR (10 * SEGMENT) /* the initial window */

/* A window of which less than half is used says nothing about the path, and would
 * let a quiet flow burst (RFC 7661). With each timeout's worth of that it goes half
 * the way down to twice what was used, and slow start can win it back.
 */
VERIFIED_ONCE int flow_validate(struct flow *f, const struct ack *ack)
{
	if (!f || !ack)
		return 0;
	struct window *w = &f->window;
	struct disuse *d = &f->disuse;
	bool unused = ack->validating && ack->app_limited && !ack->limited && f->episode == EPISODE_NONE;

	d->most = max(d->most, ack->flight);
	if (unused && d->since && ack->now - d->since < ack->srtt + DISUSE_TIME)
		return 0;

	window_t needed = max(2 * d->most * SEGMENT, DISUSE_FLOOR);

	if (unused && d->since && w->size >= needed + SEGMENT) {
		w->threshold = max(w->threshold, w->size * 3 / 4);
		w->size = (w->size + needed) / 2;
		f->undo.size = 0;
		variant_restart(&f->variant, w, ack->now);
	}
	*d = (struct disuse){ .since = unused ? ack->now : 0 };
	return 0;
}

static __always_inline void flow_ack(struct flow *f, struct ack *ack, const struct answers *answers)
{
	if (f->marks.count && f->episode == EPISODE_NONE)
		flow_answer_marks(f, ack);
	if (ack->app_limited || f->disuse.since)
		flow_validate(f, ack);

	struct window before = f->window;

	ack->recovering = f->episode == EPISODE_TOLERATED || f->episode == EPISODE_DECREASED;
	f->acked_at = ack->now;
	flow_propose(f, ack);
	flow_obey(f, &before, answers, ack);
	flow_observe(f, answers, ack);
}

/* Segments were found lost. The trend judges the first of an episode; later
 * ones can only show that it was wrong to take it for random.
 */
VERIFIED_ONCE enum loss_response flow_loss(struct flow *f, __u32 lost, __u64 now)
{
	if (!f)
		return LOSS_NONE;
	evidence_lost(&f->evidence, lost, now);

	bool maybe_random = loss_may_be_random(&f->evidence, &f->commands, now);

	if (f->episode > EPISODE_RANDOM || (f->episode == EPISODE_RANDOM && maybe_random))
		return LOSS_NONE;

	enum loss_response response = trend_judge(&f->trend, maybe_random);

	if (response == LOSS_DECREASE) {
		flow_decrease(f, SIGNAL_LOSS, now);
		return response;
	}
	if (response == LOSS_FALL_BACK) {
		settle(&f->window, commands_step_back(f->window.size));
		variant_resume(&f->variant, &f->window, now);
	}
	f->undo.size = 0;
	f->episode = EPISODE_RANDOM;
	return response;
}

/* A plain ECN router marked a packet, or the host's own queue dropped one. Marks
 * can be counted only if the peer is an agent, since a kernel repeats each.
 * Returns whether the base variant was told.
 */
static __always_inline bool flow_mark(struct flow *f, bool countable, __u64 now)
{
	bool fresh = !flow_decreased(f) && now >= f->marks.answered_until;

	if (fresh)
		flow_decrease(f, SIGNAL_MARK, now);
	if (countable && f->episode == EPISODE_DECREASED)
		f->marks.count++;
	f->undo.size = 0;
	return fresh;
}

static __always_inline void flow_timeout(struct flow *f, __u64 now)
{
	if (!flow_decreased(f))
		flow_decrease(f, SIGNAL_TIMEOUT, now);
	trend_record(&f->trend, COMMAND_FALLBACK, 1);
	f->episode = EPISODE_TIMEOUT;
	f->marks.count = 0;
	f->commands.in_force = COMMAND_NONE;
	f->window.size = min(f->window.size, SEGMENT);
	variant_restart(&f->variant, &f->window, now);
}

static __always_inline void flow_recovered(struct flow *f)
{
	f->episode = EPISODE_NONE;
}

/* Nothing was lost after all. Returns whether there was a decrease to take back. */
static __always_inline bool flow_undo(struct flow *f)
{
	if (!f->undo.size)
		return false;
	f->window.size = max(f->window.size, f->undo.size);
	f->window.threshold = max(f->window.threshold, f->undo.threshold);
	f->undo.size = 0;
	f->episode = EPISODE_NONE;
	variant_undo(&f->variant);
	return true;
}

/* The losses that ended slow start were the path's answer to our bits. Without
 * another, the flow would creep up from a few segments.
 */
static __always_inline void flow_start_over(struct flow *f, __u64 now)
{
	f->window.threshold = MAX_WINDOW;
	variant_restart(&f->variant, &f->window, now);
}

/* Sending resumes after a pause of so many retransmission timeouts. Each halves
 * the window, down to the initial one (RFC 2861).
 */
static __always_inline void flow_idle(struct flow *f, __u32 timeouts, __u32 initial, __u64 now)
{
	struct window *w = &f->window;

	/* Pacing a fraction of a segment makes long gaps, which are no pauses. A
	 * true pause outlives the commands that took the window so low.
	 */
	if (w->size < SEGMENT && now - f->acked_at < 2 * SEGMENT * f->commands.rtt / w->size)
		return;
	w->size = max(w->size, MIN_WINDOW);
	w->threshold = max(w->threshold, w->size * 3 / 4);
	w->size = max(w->size >> min(timeouts, 63), min(w->size, initial * SEGMENT));
	f->undo.size = 0;
	f->commands.in_force = COMMAND_NONE;
	variant_restart(&f->variant, w, now);
}
