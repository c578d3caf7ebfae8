/* The twin of ../bottleneck.go. */
#pragma once

#include "act.h"
#include "crowd.h"
#include "host.h"
#include "small.h"
#include "stake.h"

struct bottleneck {
	struct params params;
	duration_t delay;
	duration_t target;
	duration_t last;
	__u64 virtual;
	struct level level;
	__u64 crowd;
	__u32 spared;
	struct oldest_flow oldest;
};

INLINE duration_t params_target(const struct params *p, rate_t rate, __u64 crowd)
{
	if (p->target != 0 || rate == 0)
		return p->target;
	return BASE_TARGET + drain_time(FULL_PACKET + crowd_allowance(crowd), rate);
}

INLINE void bottleneck_smooth_delay(struct bottleneck *b, duration_t now, __u32 size, const struct queue *q)
{
	duration_t sample = q->backlog ? drain_time((__u64)q->backlog + min(size, FULL_PACKET), q->rate) : 0;
	__u64 window = max(q->rate / DELAY_HZ, 2 * (__u64)max(size, FULL_PACKET));
	__u64 pull = ((__u64)size << 16) / window;
	duration_t gap = max(now - b->last, 0), span = drain_time(min(window, MAX_UINT32), q->rate);
	if (gap > b->delay + span)
		b->delay = sample;
	else if (sample == 0)
		b->delay -= (__u64)b->delay * max(pull, ((__u64)min(gap, span) << 16) / (__u64)span) >> 16;
	else if (sample > b->delay)
		b->delay += (__u64)(sample - b->delay) * pull >> 16;
	else
		b->delay -= (__u64)(b->delay - sample) * pull >> 16;
	b->last = now;
}

INLINE bool bottleneck_entitle(struct bottleneck *b, const struct claim *c, struct flow *f, struct host *h,
			       const struct packet *p, rate_t link)
{
	if (p->size > LARGEST_SPARED || b->params.law == LAW_PAPER) {
		claim_observe(&b->level, c, h, p->size, link);
		f->share = claim_share(&b->level, c, h, link);
		return false;
	}
	f->share = claim_share(&b->level, c, h, link);
	bool at_risk = c->rate > f->share / AT_RISK_DIVISOR || c->rate > link / HEAVY_DIVISOR;
	if (at_risk && spare(&b->spared, f, p, link)) {
		f->share = max(f->share, modest_rate(link));
		return true;
	}
	claim_observe(&b->level, c, h, p->size, link);
	return false;
}

INLINE __u32 bottleneck_own_backlog(struct bottleneck *b, duration_t now, const struct queue *q)
{
	__u64 micros = (__u64)min(max(now - b->last, 0), MAX_DELAY) / 1000;
	b->virtual -= min(b->virtual, micros * (q->rate / VIRTUAL_DIVISOR) / 1000000);
	b->virtual = min(b->virtual, (__u64)max(q->limit, q->backlog));
	return min(q->backlog, (__u32)b->virtual);
}

INLINE void bottleneck_weigh(struct bottleneck *b, struct standing *s, duration_t age, struct flow *f, struct host *h,
			     const struct packet *p, const struct queue *q)
{
	bottleneck_smooth_delay(b, s->now, p->size, q);
	s->rate = meter_rate(&f->meter);
	crowd_observe(&b->crowd, f->mode == MODE_ACNS && !p->control, s->rate, q->rate);
	s->target = params_target(&b->params, q->rate, b->crowd);
	b->target = s->target = opaque(q->level && q->target > 0 ? q->target : s->target);

	struct claim c = { .rate = s->rate, .host_stake = ONE };
	if (b->params.law == LAW_PAPER)
		c.stake = params_stake(&b->params, p->priority, paper_age(age, oldest_flow_observe(&b->oldest, s->now, age)));
	else
		c.stake = params_stake(&b->params, p->priority, share_age(age));
	if (h) {
		c.host_rate = max(meter_rate(&h->meter), 1);
		if (b->params.law == LAW_SHARE)
			c.host_stake = host_stake(meter_rate(&h->background), c.host_rate);
	}
	if (q->level)
		c.allotted = max(min(p->share ?: min(q->level, MAX_LEVEL) * c.stake >> 16, q->rate), 1);
	c.allotted = opaque(c.allotted);
	s->spared = bottleneck_entitle(b, &c, f, h, p, q->rate);
	s->ratio = min(ratio_of(s->rate, f->share), MAX_RATIO);

	if (b->params.law == LAW_PAPER) {
		s->load = min(ratio_of(q->backlog, max(q->limit, 1)), ONE);
		s->weight = ratio_of(s->load, c.stake);
	} else {
		if (f->mode == MODE_ACNS && s->silence >= PACED_METER_SPAN / METER_PACKETS) {
			__u64 fair_gap = drain_time(p->size, f->share);
			s->ratio = min(s->ratio, ratio_of(fair_gap + fair_gap / JITTER_DIVISOR, s->silence));
		}
		s->ratio = opaque(s->ratio);
		s->load = ratio_of(b->delay, s->target);
		s->weight = saturate((__u64)s->load * pow4(s->ratio) >> 16);
	}
	f->weight = s->weight;
}

INLINE enum action bottleneck_decide(struct bottleneck *b, duration_t now, duration_t age, struct flow *f, struct host *h,
				     const struct packet *p, const struct queue *q)
{
	age = max(age, 0);
	duration_t longest = MAX_GAP;
	if (now - f->meter.last > MAX_GAP && q->rate != 0 && b->params.law == LAW_SHARE)
		longest = longest_gap(q->rate);
	duration_t silence = meter_advance(&f->meter, now, meter_span(age, f->mode == MODE_ACNS), longest);
	struct standing s = { .now = now, .silence = silence, .gap = min(silence, MAX_GAP) };
	meter_add(&f->meter, p->size);
	if (h)
		host_add(h, now, p);
	if (!p->control)
		flow_learn_mode(f, now, p->bits);
	if (q->rate == 0) {
		f->weight = f->pressure = 0;
		f->overdue = 0;
		f->held = false;
		return PASS;
	}

	allowance_drain(&f->spared, s.gap);
	allowance_drain(&b->spared, max(now - b->last, 0));
	struct queue own = *q;
	own.level = opaque(b->params.law == LAW_PAPER ? 0 : q->level);
	own.backlog = bottleneck_own_backlog(b, now, q);
	bottleneck_weigh(b, &s, age, f, h, p, &own);
	enum action action = act(&b->params, b->delay, &s, f, p, &own);
	if (action == DROP && !p->watched) {
		meter_remove(&f->meter, p->size);
		if (h)
			host_remove(h, p);
	} else {
		b->virtual += p->size;
	}
	if (action != PASS)
		f->last = action;
	return action;
}
