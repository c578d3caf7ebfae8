/* The twin of ../act.go, and of the type standing. */
#pragma once

#include "flow.h"

struct standing {
	volatile duration_t now;
	volatile duration_t silence;
	volatile duration_t gap;
	volatile duration_t target;
	volatile rate_t rate;
	volatile ratio_t load;
	volatile ratio_t ratio;
	volatile ratio_t weight;
	volatile bool spared;
	/* These are variables of act in Go. */
	volatile bool over;
	volatile ratio_t signal, hold;
};

INLINE enum action params_paper_command(const struct params *p, ratio_t weight)
{
	if (weight >= p->fallback_from)
		return FALLBACK;
	if (weight >= p->freeze_from)
		return FREEZE;
	return NORMAL;
}

INLINE bool flow_owes(struct flow *f, ratio_t excess, __u64 target, __u64 span)
{
	f->credit += min(excess * (target / 1000) / (span / 1000), ONE);
	if (f->credit < ONE)
		return false;
	f->credit -= ONE;
	return true;
}

INLINE enum action flow_share_command(struct flow *f, const struct standing *s)
{
	if (s->weight < FREEZE_FROM || s->load < IDLE_LOAD)
		return NORMAL;
	if (s->weight > FALLBACK_FROM && flow_owes(f, s->weight - FALLBACK_FROM, s->target, FALLBACK_SPAN))
		return FALLBACK;
	return FREEZE;
}

INLINE enum action flow_scalable_mark(struct flow *f, const struct standing *s)
{
	if (s->weight < FREEZE_FROM || s->load < IDLE_LOAD || !flow_owes(f, s->weight - FREEZE_FROM, s->target, MARK_SPAN))
		return PASS;
	return MARK;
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
	if (f->pressure < interval || s->spared || (f->mode == MODE_ECN && ecn == NOT_ECT))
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
	} else if (f->overdue > patience + 2 * delay && !s->spared) {
		f->held = true;
		f->overdue = 0;
		f->dropped = s->now;
	} else {
		f->peak = max(f->peak, s->load);
		f->overdue += s->gap;
	}
}

INLINE bool overflows(const struct standing *s, const struct flow *f, const struct params *params,
		      const struct packet *p, const struct queue *q)
{
	if (q->limit < 16 * FULL_PACKET)
		return false;
	__u32 reserve = q->limit / 4, room = q->limit - min(q->backlog, q->limit);
	if (s->rate > q->rate / HEAVY_DIVISOR && room < reserve / 2)
		return true;
	if ((f->mode == MODE_ACNS || p->steered) && (params->law == LAW_PAPER || f->share > q->rate / CROWDED_DIVISOR))
		reserve /= 2;
	if (room >= reserve)
		return false;
	if (params->law == LAW_PAPER)
		return s->ratio >= OVER_SHARE;
	if (s->silence >= drain_time(2 * (__u64)p->size, f->share))
		return false;
	return s->ratio >= LIGHT_SHARE + (__u64)(OVER_SHARE - LIGHT_SHARE) * room / reserve;
}

INLINE enum action act(const struct params *params, duration_t delay, struct standing *s, struct flow *f,
		       const struct packet *p, const struct queue *q)
{
	if (p->steered) {
		f->overdue = 0;
		f->held = false;
		return !p->control && !s->spared && overflows(s, f, params, p, q) ? DROP : PASS;
	}
	if (params->law == LAW_PAPER) {
		s->signal = params->fallback_from;
		s->hold = s->signal + s->signal / 4;
		s->over = s->ratio >= OVER_SHARE;
	} else {
		s->signal = SIGNAL_FROM;
		s->hold = HOLD_FROM;
		s->over = s->ratio >= OVER_SHARE && s->load >= ONE;
	}
	if (p->conduct == CONDUCT_UNJUDGED || !q->level) {
		flow_watch(f, s, s->over && s->weight >= max(s->signal, s->hold), delay);
	} else {
		f->overdue = 0;
		f->held = p->conduct == CONDUCT_UNRESPONSIVE;
	}
	if (p->watched)
		f->held = false;

	if (f->held && s->over && s->weight >= s->hold && !s->spared) {
		f->dropped = s->now;
		return DROP;
	}
	if (p->control)
		return PASS;
	if (overflows(s, f, params, p, q) && !s->spared)
		return DROP;
	if (f->mode == MODE_ECN && p->bits.ecn == ECT1 && params->law == LAW_SHARE)
		return flow_scalable_mark(f, s);
	if (f->mode != MODE_ACNS)
		return flow_signal(f, s, s->over && s->weight >= s->signal, s->signal, p->bits.ecn);
	if (!bits_open(p->bits))
		return PASS;
	if (params->law == LAW_PAPER)
		return params_paper_command(params, s->weight);
	return flow_share_command(f, s);
}
