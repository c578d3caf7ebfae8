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

/* The arguments and variables of one call of bottleneck_decide. It must lie in a map.
 * The caller sets packet, queue, age, claim.hosted and standing.now.
 */
struct decision {
	struct packet packet;
	struct queue queue;
	volatile duration_t age;
	struct claim claim;
	struct standing standing;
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
	duration_t gap = max(now - b->last, 0);
	/* A busy queue needs no span, which saves a division. */
	duration_t span = gap > b->delay || sample == 0 ? drain_time(min(window, MAX_UINT32), q->rate) : 0;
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

INLINE void bottleneck_weigh(struct bottleneck *b, struct decision *d, struct flow *f, struct host *h)
{
	const struct packet *p = &d->packet;
	const struct queue *q = &d->queue;
	struct standing *s = &d->standing;
	struct claim *c = &d->claim;

	bottleneck_smooth_delay(b, s->now, p->size, q);
	s->rate = meter_rate(&f->meter);
	crowd_observe(&b->crowd, f->mode == MODE_ACNS && !p->control, s->rate, q->rate);
	b->target = s->target = q->level && q->target > 0 ? q->target : params_target(&b->params, q->rate, b->crowd);

	c->rate = s->rate;
	c->host_stake = ONE;
	c->allotted = 0;
	ratio_t age = b->params.law == LAW_PAPER ? paper_age(d->age, oldest_flow_observe(&b->oldest, s->now, d->age)) :
						   share_age(d->age);
	c->stake = params_stake(&b->params, p->priority, age);
	if (c->hosted) {
		c->host_rate = max(meter_rate(&h->meter), 1);
		if (b->params.law == LAW_SHARE)
			c->host_stake = host_stake(meter_rate(&h->background), c->host_rate);
	}
	if (q->level)
		c->allotted = max(min(p->share ?: min(q->level, MAX_LEVEL) * c->stake >> 16, q->rate), 1);
	s->spared = bottleneck_entitle(b, c, f, h, p, q->rate);
	s->ratio = min(ratio_of(s->rate, f->share), MAX_RATIO);

	if (b->params.law == LAW_PAPER) {
		s->load = min(ratio_of(q->backlog, max(q->limit, 1)), ONE);
		s->weight = ratio_of(s->load, c->stake);
	} else {
		if (f->mode == MODE_ACNS && s->silence >= PACED_METER_SPAN / METER_PACKETS) {
			__u64 fair_gap = drain_time(p->size, f->share);
			s->ratio = min(s->ratio, ratio_of(fair_gap + fair_gap / JITTER_DIVISOR, s->silence));
		}
		s->load = ratio_of(b->delay, s->target);
		s->weight = saturate((__u64)s->load * pow4(s->ratio) >> 16);
	}
	f->weight = s->weight;
}

INLINE enum action bottleneck_decide(struct bottleneck *b, struct decision *d, struct flow *f, struct host *h)
{
	const struct packet *p = &d->packet;
	struct queue *q = &d->queue;
	struct standing *s = &d->standing;

	d->age = max(d->age, 0);
	duration_t longest = MAX_GAP;
	if (s->now - f->meter.last > MAX_GAP && q->rate != 0 && b->params.law == LAW_SHARE)
		longest = longest_gap(q->rate);
	s->silence = meter_advance(&f->meter, s->now, meter_span(d->age, f->mode == MODE_ACNS), longest);
	s->gap = min(s->silence, MAX_GAP);
	meter_add(&f->meter, p->size);
	if (d->claim.hosted)
		host_add(h, s->now, p);
	if (!p->control)
		flow_learn_mode(f, s->now, p->bits);
	if (q->rate == 0) {
		f->weight = f->pressure = 0;
		f->overdue = 0;
		f->held = false;
		return PASS;
	}

	if (b->params.law == LAW_PAPER)
		q->level = 0;
	allowance_drain(&f->spared, s->gap);
	allowance_drain(&b->spared, max(s->now - b->last, 0));
	q->backlog = bottleneck_own_backlog(b, s->now, q);
	bottleneck_weigh(b, d, f, h);
	enum action action = act(&b->params, b->delay, s, f, p, q);
	if (action == DROP && !p->watched) {
		meter_remove(&f->meter, p->size);
		if (d->claim.hosted)
			host_remove(h, p);
	} else {
		b->virtual += p->size;
	}
	if (action != PASS)
		f->last = action;
	return action;
}
