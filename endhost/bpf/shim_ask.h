/* The sender's half: turn data into requests, read the answers from ACKs, and
 * notice when the path or the peer does not play along.
 *
 * An ACNS router marks requests only. A plain ECN router marks any packet, and
 * its mark on a request reads as a freeze. So some data must go unasked, and an
 * ECE for that data gives the plain router away.
 */
#pragma once

#include "shim_path.h"

/* However small the gap, this many asked segments are followed by a stretch of
 * unasked ones that is long enough, in number or in time, to get a delayed ACK
 * to itself.
 */
#define BUSY_SEGMENTS 8
#define QUIET_SEGMENTS 3
#define QUIET_TIME (100 * MILLISECOND)

/* A flow that sends little asks this often, however large the gap. */
#define REQUEST_INTERVAL (20 * MILLISECOND)

/* Spreads the ring over the whole window, with room to spare. */
#define REQUESTS_PER_WINDOW 48

/* For this long after a plain mark, any command may be a plain mark too, so every
 * ECE is TCP's to see. One request is in flight at a time: further plain marks
 * then show as such, and an ACNS router slows the flow once a window at most.
 */
#define WARY_TIME (10 * SECOND)

/* An agent echoes a mark once, where a kernel repeats ECE until it sees CWR. So
 * if ECE runs on from a request's ACK into this many for unasked data, with no
 * freeze in between, the peer's agent is gone.
 */
#define LATCHED_ACKS 2

/* Flights in a row that must lose their requests, or all their new data, before
 * the path gets the blame. It takes more once such packets have got through.
 */
#define STRIKES_AT_FIRST 2
#define STRIKES_LATER 6
#define STRIKES_TO_DOUBT 2 /* from here on, risk one request at a time */

static __always_inline bool wary(const struct asker *a)
{
	return a->wary_until && now() < a->wary_until;
}

static __always_inline bool was_quiet(const struct asker *a)
{
	return a->unasked >= QUIET_SEGMENTS || (a->unasked && now() - a->asked_at >= QUIET_TIME);
}

static __always_inline bool request_due(const struct asker *a, __u32 gap, __u32 cwnd)
{
	bool in_flight = !ring_empty(&a->ring);

	if (!a->asked_at)
		return true;
	if (!gap || ring_full(&a->ring, REQUEST_SLOTS))
		return false;
	if (!a->lost_requests.ever_arrived || a->lost_requests.count >= STRIKES_TO_DOUBT)
		return !in_flight;
	if (wary(a))
		return !in_flight && was_quiet(a);
	if (a->busy >= BUSY_SEGMENTS)
		return false;
	if (gap < cwnd / REQUESTS_PER_WINDOW)
		gap = cwnd / REQUESTS_PER_WINDOW;
	return a->since_request >= gap || now() - a->asked_at >= REQUEST_INTERVAL;
}

/* Handles new data that is ECN-capable. */
__noinline int send_request(struct __sk_buff *skb, struct segment *s, struct asker *a, __u32 gap, __u32 cwnd)
{
	if (!s || !a)
		return 0;
	__u32 segments = a->mss ? (s->length + a->mss - 1) / a->mss : 1;
	__u32 end = s->seq + s->length;

	if (was_quiet(a))
		a->busy = 0;
	if (!request_due(a, gap, cwnd)) {
		a->since_request += segments;
		a->unasked += segments;
		/* In a run of fallbacks, CWR here would hide a repeated ECE. */
		if (a->run_was_asked && a->ece_run > (a->repeats ? 0 : 1))
			set_flags(skb, s, s->flags & ~TCP_CWR);
		return 0;
	}
	struct range *newest = &a->requests[(a->ring.head - 1) % REQUEST_SLOTS];
	if (!ring_empty(&a->ring) && newest->end == s->seq)
		newest->end = end;
	else
		ring_push(&a->ring, a->requests, REQUEST_SLOTS, (struct range){ s->seq, end });
	a->asked_at = now();
	a->since_request = segments;
	a->unasked = 0;
	a->busy += segments;
	set_cmt(skb, s, true);
	count(EVENT_REQUEST_SENT);
	return 0;
}

/* What became of the requests that an ACK moved the cursor over. */
struct fate {
	__u32 end;    /* of the last one, as far as the cursor */
	bool passed;  /* there was one */
	bool arrived; /* one of them arrived as it was first sent */
};

/* fresh is the part of the ACK's news that was never retransmitted. */
__noinline int take_requests(struct asker *a, const struct range *fresh, struct fate *fate)
{
	if (!a || !fresh || !fate)
		return 0;
	ring_recover(&a->ring, a->requests, REQUEST_SLOTS);
	for (int i = 0; i < REQUEST_SLOTS && !ring_empty(&a->ring); i++) {
		struct range request = a->requests[a->ring.tail % REQUEST_SLOTS];

		if (!before(request.start, fresh->end))
			break;
		if (after(request.end, a->reach)) {
			fate->passed = true;
			fate->end = after(request.end, fresh->end) ? fresh->end : request.end;
			if (after(fate->end, fresh->start))
				fate->arrived = true;
		}
		if (after(request.end, fresh->end))
			break;
		ring_pop(&a->ring, request.end);
	}
	return 0;
}

/* Records that the bytes before end were lost, and reports whether that counts.
 * Congestion can take a whole flight, so each counts only once.
 */
static __always_inline bool strike(struct strikes *s, __u32 end, __u32 snd_nxt)
{
	if (s->count && !after(end, s->next_flight))
		return false;
	s->next_flight = snd_nxt;
	s->count++;
	return true;
}

static __always_inline bool struck_out(const struct strikes *s)
{
	return s->count >= (s->ever_arrived ? STRIKES_LATER : STRIKES_AT_FIRST);
}

static __always_inline void acquit(struct strikes *s)
{
	s->count = 0;
	s->ever_arrived = true;
}

/* TCP sends retransmissions without ECT. If only they arrive, the path drops
 * ECN-capable packets.
 */
static __always_inline void watch_ect(const struct wire_key *key, struct connection *c, struct link *l,
				      const struct range *fresh)
{
	struct strikes *lost = &c->asker.lost_ect;

	if (before(fresh->start, fresh->end)) {
		if (!lost->ever_arrived && c->mode == MODE_ECN)
			trust_path(key, STAGE_DATA);
		acquit(lost);
	} else if (strike(lost, fresh->end, c->snd_nxt)) {
		/* A short connection ends before it can strike out. */
		if (!lost->ever_arrived && !l->answers.live)
			suspect_path(key, STAGE_DATA);
		if (struck_out(lost)) {
			c->bleach = true;
			retreat(c, l, REASON_ECT_LOST);
		}
	}
}

static __always_inline void watch_requests(const struct wire_key *key, struct connection *c, struct link *l,
					   const struct fate *fate)
{
	struct strikes *lost = &c->asker.lost_requests;

	if (fate->arrived) {
		if (!lost->ever_arrived)
			trust_path(key, STAGE_DATA);
		acquit(lost);
	} else if (fate->passed && strike(lost, fate->end, c->snd_nxt)) {
		if (!lost->ever_arrived)
			suspect_path(key, STAGE_DATA);
		if (struck_out(lost))
			retreat(c, l, REASON_REQUESTS_LOST);
	}
}

static __always_inline void answer(struct asker *a, struct link *l, enum command command, __u32 end)
{
	__u32 bytes = end - a->answered_to;

	a->answered_to = end;
	l->answers.segments[command & 3] += a->mss ? (bytes + a->mss - 1) / a->mss : 1;
	l->answers.latest = command;
	l->answers.count[command & 3]++;
	count(EVENT_NORMAL_RECEIVED + command - COMMAND_NORMAL);
}

/* Reads an ACK that moved the cursor of a live connection. */
static __always_inline void read_echo(const struct segment *s, struct connection *c, struct link *l,
				      const struct fate *fate)
{
	struct asker *a = &c->asker;
	__u16 echo = s->flags & (TCP_ECE | TCP_CMT);

	if (echo != TCP_ECE) {
		a->ece_run = 0;
		a->pass_ece = echo & TCP_ECE && wary(a);
		if (echo)
			a->repeats = 0;
		if (a->pass_ece)
			l->answers.plain_marks++;
		else if (echo && fate->passed)
			answer(a, l, COMMAND_FREEZE, fate->end);
		else if (fate->arrived)
			answer(a, l, COMMAND_NORMAL, fate->end);
		return;
	}
	if (!a->ece_run++)
		a->run_was_asked = fate->passed;
	a->pass_ece = !fate->passed || wary(a);
	if (!a->pass_ece) {
		answer(a, l, COMMAND_FALLBACK, fate->end);
		return;
	}
	l->answers.plain_marks++;
	if (fate->passed)
		return;
	a->wary_until = now() + WARY_TIME;
	count(EVENT_PLAIN_MARK);
	if (a->run_was_asked && ++a->repeats == LATCHED_ACKS)
		retreat(c, l, REASON_PEER_STOPPED);
}

static __always_inline void read_withdrawal(const struct segment *s, struct connection *c, struct link *l)
{
	if (!c->asker.asked_at) {
		l->answers.live = false; /* the peer is right: this socket never asked */
	} else if (s->flags & TCP_CWR) {
		/* Marks would be cleared too, so routers had better drop. */
		c->bleach = true;
		retreat(c, l, REASON_ECN_CLEARED);
	} else {
		retreat(c, l, REASON_PEER_WITHDREW);
	}
}

/* Handles an acceptable ACK of a connection that negotiated ECN or ACNS. */
__noinline int receive_ack(struct __sk_buff *skb, struct segment *s, struct connection *c)
{
	struct tcp_options options = {};
	struct fate fate = {};

	if (!s || !c)
		return 0;
	struct asker *a = &c->asker;
	struct range fresh = { later(a->reach, a->resent_to), s->ack };
	__u16 echo = s->flags & (TCP_ECE | TCP_CMT);

	find_sack(skb, s, &options);
	if (options.sack && within(options.sack_right, s->ack + 1, c->snd_nxt) && s->ack != c->snd_nxt) {
		fresh.start = later(fresh.start, options.sack_left);
		fresh.end = options.sack_right;
	}
	if (!after(fresh.end, a->reach) && !echo)
		return 0;
	struct link *l = bpf_map_lookup_elem(&links, &s->key);
	if (!l)
		return 0;

	if (echo == TCP_CMT && l->answers.live)
		read_withdrawal(s, c, l);
	if (after(fresh.end, a->reach)) {
		if (!c->bleach && (c->offered || c->mode == MODE_ACNS))
			watch_ect(&s->key, c, l, &fresh);
		if (l->answers.live) {
			take_requests(a, &fresh, &fate);
			read_echo(s, c, l, &fate);
			watch_requests(&s->key, c, l, &fate);
		}
		a->reach = fresh.end;
	}
	/* An ECE that moves nothing is a copy: segmentation repeats the flags, and
	 * stacked devices show a packet twice. It goes the way of the original.
	 */
	if (c->mode == MODE_ACNS)
		set_flags(skb, s, s->flags & ~(l->answers.live && !a->pass_ece ? TCP_ECE | TCP_CMT : TCP_CMT));
	return 0;
}
