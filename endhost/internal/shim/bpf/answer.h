/* The sender's half, on the way in: reading the answers from ACKs. echo.h
 * explains the cursor, and ask.h how a plain ECN mark shows.
 */
#pragma once

#include "loss.h"

/* After a plain mark the host is wary: a freeze may be a plain mark too, so it
 * goes to TCP, and one request is in flight at a time. A burst of marks may be
 * an accident. Another within WARY_MEMORY shows a plain ECN bottleneck.
 */
#define WARY_AT_FIRST (250 * MILLISECOND)
#define WARY_TIME (10 * SECOND)
#define WARY_MEMORY (30 * SECOND)

/* If ECE runs on from a request's ACK into this many for unasked data, with no
 * freeze in between, the peer's agent is gone.
 */
#define LATCHED_ACKS 2

/* fresh is the part of what the ACK newly reports that was never retransmitted. */
__noinline int take_requests(struct asker *a, const struct range *fresh, struct acked_requests *acked)
{
	if (!a || !fresh || !acked)
		return 0;
	ring_recover(&a->ring, a->requests, REQUEST_SLOTS);
	for (int i = 0; i < REQUEST_SLOTS && !ring_empty(&a->ring); i++) {
		struct range request = a->requests[a->ring.tail % REQUEST_SLOTS];

		if (!before(request.start, fresh->end))
			break;
		if (after(request.end, a->reach)) {
			acked->passed = true;
			acked->end = after(request.end, fresh->end) ? fresh->end : request.end;
			if (after(acked->end, fresh->start))
				acked->arrived = true;
		}
		if (after(request.end, fresh->end))
			break;
		ring_pop(&a->ring, request.end);
	}
	return 0;
}

static __always_inline void answer(struct connection *c, enum command command, __u32 end)
{
	struct asker *a = &c->asker;
	__u32 bytes = end - a->answered_to;

	a->answered_to = end;
	c->feedback.answers.segments[command] += a->mss ? (bytes + a->mss - 1) / a->mss : 1;
	c->feedback.answers.latest = command;
	c->feedback.answers.count[command]++;
	count(EVENT_NORMAL_RECEIVED + command - COMMAND_NORMAL);
}

static __always_inline void read_plain_mark(struct connection *c)
{
	struct asker *a = &c->asker;

	if (!a->wary_until || now() > a->wary_until + WARY_MEMORY) {
		a->wary_until = now() + WARY_AT_FIRST;
		a->bottleneck_is_plain = false;
	} else if (a->bottleneck_is_plain || !wary(a)) {
		a->wary_until = now() + WARY_TIME;
		a->bottleneck_is_plain = true;
	}
	a->router_seen = false;
	count(EVENT_PLAIN_MARK);
	if (a->after_fallback && ++a->repeats == LATCHED_ACKS)
		stop_asking(c, REASON_PEER_STOPPED);
}

/* Reads an ACK that moved the cursor of a live connection. */
static __always_inline void read_echo(__u16 echo, struct connection *c, const struct acked_requests *acked)
{
	struct asker *a = &c->asker;

	a->pass_ece = false;
	if (!(echo & TCP_ECE)) {
		a->after_fallback = false;
		if (acked->arrived)
			answer(c, COMMAND_NORMAL, acked->end);
	} else if (echo & TCP_CMT) {
		a->after_fallback = false;
		a->bare_fallbacks = a->repeats = 0;
		a->pass_ece = wary(a);
		if (acked->passed && !a->pass_ece)
			answer(c, COMMAND_FREEZE, acked->end);
	} else if (acked->passed) {
		a->after_fallback = a->router_seen = true;
		a->bare_fallbacks++;
		answer(c, COMMAND_FALLBACK, acked->end);
	} else {
		a->pass_ece = true;
		read_plain_mark(c);
	}
}

static __always_inline void read_withdrawal(const struct segment *s, struct connection *c)
{
	if (!c->asker.asked_at || c->asker.retry_at) {
		/* The peer is right: this end does not ask. */
		c->feedback.answers.live = false;
		c->asker.retry_at = 0;
	} else if (s->flags & TCP_CWR) {
		/* Marks would be cleared too, so routers had better drop. */
		c->bleach = true;
		stop_asking(c, REASON_ECN_CLEARED);
	} else {
		stop_asking(c, REASON_PEER_WITHDREW);
	}
}

/* Handles an acceptable ACK of a connection that negotiated ECN or ACNS. */
__noinline int receive_ack(struct __sk_buff *skb, struct segment *s, struct connection *c)
{
	struct tcp_options options = {};
	struct acked_requests acked = {};

	if (!s || !c)
		return 0;
	struct asker *a = &c->asker;
	struct range fresh = { later(a->reach, a->resent_to), s->ack };
	__u16 echo = s->flags & (TCP_ECE | TCP_CMT);

	find_sack(skb, s, &options);
	if (options.sack && after(options.sack_right, s->ack) && within(options.sack_right, s->ack, c->snd_nxt)) {
		fresh.start = later(fresh.start, options.sack_left);
		fresh.end = options.sack_right;
	}
	if (!after(fresh.end, a->reach) && !echo)
		return 0;
	if (echo == TCP_CMT && asking(c))
		read_withdrawal(s, c);
	if (after(fresh.end, a->reach)) {
		if (!c->bleach)
			watch_ect(&s->key, c, &fresh);
		if (asking(c)) {
			acked.cleared = echo == TCP_ECE;
			take_requests(a, &fresh, &acked);
			watch_requests(&s->key, c, &acked);
		}
		if (c->feedback.answers.live)
			read_echo(echo, c, &acked);
		a->reach = fresh.end;
	}
	/* An ECE that moves nothing is a copy: segmentation repeats the flags, and
	 * stacked devices show a packet twice. It goes the way of the original.
	 */
	if (c->mode == MODE_ACNS)
		set_flags(skb, s, s->flags & ~(c->feedback.answers.live && !a->pass_ece ? TCP_ECE | TCP_CMT : TCP_CMT));
	return 0;
}
