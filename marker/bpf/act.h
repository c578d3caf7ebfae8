/* The twin of ../act.go, and of the type standing. */
#pragma once

#include "flow.h"

struct standing {
	duration_t now;
	duration_t gap;
	duration_t target;
	rate_t rate;
	ratio_t load;
	ratio_t ratio;
	ratio_t weight;
};

INLINE enum action params_paper_command(const struct params *p, ratio_t weight)
{
	if (weight >= p->fallback_from)
		return FALLBACK;
	if (weight >= p->freeze_from)
		return FREEZE;
	return NORMAL;
}

INLINE enum action flow_share_command(struct flow *f, const struct standing *s)
{
	if (s->weight < FREEZE_FROM || s->load < IDLE_LOAD)
		return NORMAL;
	if (s->weight > FALLBACK_FROM) {
		__u64 excess = (__u64)(s->weight - FALLBACK_FROM) * ((__u64)s->target / 1000);
		f->credit += min(excess / (FALLBACK_SPAN / 1000), ONE);
	}
	if (f->credit < ONE)
		return FREEZE;
	f->credit -= ONE;
	return FALLBACK;
}

INLINE enum action flow_signal(struct flow *f, const struct standing *s, bool pressed, ratio_t threshold, __u8 ecn)
{
	const __u64 interval = SIGNAL_INTERVAL;
	__u64 pressure = f->pressure, gap = min((__u64)s->gap, interval / 2);
	if (!pressed) {
		if (pressure > interval / 2)
			f->pressure = max(pressure - gap, interval / 2);
		else
			f->pressure = min(pressure + gap, interval / 2);
		return PASS;
	}
	ratio_t urgency = min(ratio_of(s->weight, max(threshold, 1)), MAX_URGENCY);
	f->pressure = min(pressure + (gap * urgency >> 16), interval);
	if (f->pressure < interval || (f->mode == MODE_ECN && ecn == NOT_ECT))
		return PASS;
	f->pressure = 0;
	if (f->mode == MODE_ECN)
		return MARK;
	return DROP;
}

INLINE void flow_watch(struct flow *f, const struct standing *s, bool pressed, duration_t delay)
{
	duration_t patience = CLASSIC_PATIENCE;
	if (f->mode == MODE_ACNS)
		patience = ACNS_PATIENCE;
	if (f->held) {
		f->held = s->now - f->dropped < RELEASE_AFTER;
	} else if (!pressed) {
		f->overdue -= min(f->overdue, s->gap);
	} else if (f->overdue == 0 || s->load < f->peak / 2) {
		f->peak = s->load;
		f->overdue = 1;
	} else if (f->overdue > patience + 2 * delay) {
		f->held = true;
		f->overdue = 0;
		f->dropped = s->now;
	} else {
		f->peak = max(f->peak, s->load);
		f->overdue += s->gap;
	}
}

INLINE bool overflows(const struct standing *s, __u8 mode, const struct queue *q)
{
	if (q->limit < 16 * FULL_PACKET)
		return false;
	bool over = s->ratio >= OVER_SHARE;
	if (over && mode != MODE_ACNS && q->backlog > q->limit - q->limit / 4)
		return true;
	return (over || s->rate > q->rate / 8) && q->backlog > q->limit - q->limit / 8;
}

INLINE enum action act(const struct params *params, duration_t delay, const struct standing *s, struct flow *f,
		       const struct packet *p, const struct queue *q)
{
	if (p->steered) {
		f->overdue = 0;
		f->held = false;
		return PASS;
	}
	ratio_t signal = SIGNAL_FROM, hold = HOLD_FROM;
	bool over = s->ratio >= OVER_SHARE && s->load >= ONE;
	if (params->law == LAW_PAPER) {
		signal = params->fallback_from;
		hold = signal + signal / 4;
		over = s->ratio >= OVER_SHARE;
	}
	bool pressed = over && s->weight >= signal;
	flow_watch(f, s, over && s->weight >= max(signal, hold), delay);
	f->held = f->held && !p->watched;

	if (f->held && over && s->weight >= hold) {
		f->dropped = s->now;
		return DROP;
	}
	if (p->control)
		return PASS;
	if (overflows(s, f->mode, q))
		return DROP;
	if (f->mode != MODE_ACNS)
		return flow_signal(f, s, pressed, signal, p->bits.ecn);
	if (!bits_open(p->bits))
		return PASS;
	if (params->law == LAW_PAPER)
		return params_paper_command(params, s->weight);
	return flow_share_command(f, s);
}
