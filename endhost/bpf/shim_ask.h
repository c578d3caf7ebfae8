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
 * unasked ones that is long enough to get a delayed ACK to itself.
 */
#define BUSY_SEGMENTS 8
#define QUIET_SEGMENTS 3

/* A flow that sends little asks this often, however large the gap. */
#define REQUEST_INTERVAL (20 * MILLISECOND)

/* Spreads the ring over the whole window, with room to spare. */
#define REQUESTS_PER_WINDOW 48

/* For this long after a plain mark, one request is in flight at a time, so that
 * few of the router's marks pass for freezes, and every ECE is TCP's to see.
 */
#define WARY_TIME (10 * SECOND)

/* A kernel repeats ECE on every ACK; an agent echoes a mark once. */
#define LATCHED_ACKS 8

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

static __always_inline bool request_due(const struct asker *a, __u32 gap, __u32 cwnd)
{
	if (!a->head)
		return true;
	if (!gap || a->head - a->tail >= MAX_REQUESTS)
		return false;
	if (!a->lost_requests.ever_arrived || a->lost_requests.count >= STRIKES_TO_DOUBT || wary(a)) {
		if (after(a->requests[(a->head - 1) % MAX_REQUESTS].end, a->reach))
			return false;
		if (!wary(a))
			return true;
		if (a->unasked < QUIET_SEGMENTS)
			return false;
	}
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

	if (!request_due(a, gap, cwnd)) {
		a->since_request += segments;
		a->unasked += segments;
		if (a->unasked >= QUIET_SEGMENTS)
			a->busy = 0;
		return 0;
	}
	/* Lone requests stay apart in the ring, so that each is judged by itself. */
	struct range *newest = &a->requests[(a->head - 1) % MAX_REQUESTS];
	if (a->head && newest->end == s->seq && after(newest->end, a->reach)) {
		newest->end = end;
	} else {
		a->requests[a->head % MAX_REQUESTS] = (struct range){ s->seq, end };
		barrier();
		a->head++;
	}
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
	for (int i = 0; i < MAX_REQUESTS && a->tail != a->head; i++) {
		struct range request = a->requests[a->tail % MAX_REQUESTS];

		if (!before(request.start, fresh->end))
			break;
		if (after(request.end, a->reach)) {
			fate->passed = true;
			fate->end = after(request.end, fresh->end) ? fresh->end : request.end;
			if (after(fate->end, fresh->start))
				fate->arrived = true;
		}
		if (after(request.end, fresh->end) || a->tail + 1 == a->head)
			break;
		a->tail++;
	}
	return 0;
}

/* Records that the bytes before end were lost, and reports whether that is once
 * too often. Congestion can take a whole flight, so each counts only once.
 */
static __always_inline bool strike(struct strikes *s, __u32 end, __u32 snd_nxt)
{
	if (s->count && !after(end, s->next_flight))
		return false;
	s->next_flight = snd_nxt;
	return ++s->count >= (s->ever_arrived ? STRIKES_LATER : STRIKES_AT_FIRST);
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
		if (!lost->ever_arrived && c->mode == MODE_ECN && c->reason == REASON_NOT_ACCEPTED)
			trust_path(key, STAGE_DATA);
		acquit(lost);
	} else if (strike(lost, fresh->end, c->snd_nxt)) {
		c->bleach = true;
		retreat(c, l, REASON_ECT_LOST);
		suspect_path(key, STAGE_DATA);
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
		retreat(c, l, REASON_REQUESTS_LOST);
		suspect_path(key, STAGE_DATA);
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
		a->pass_ece = false;
		if (echo && fate->passed)
			answer(a, l, COMMAND_FREEZE, fate->end);
		else if (fate->arrived)
			answer(a, l, COMMAND_NORMAL, fate->end);
		return;
	}
	if (a->ece_run < LATCHED_ACKS)
		a->ece_run++;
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
	if (a->ece_run == LATCHED_ACKS)
		retreat(c, l, REASON_PEER_STOPPED);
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

	if (echo == TCP_CMT && l->answers.live) {
		if (a->head)
			retreat(c, l, REASON_PEER_WITHDREW);
		else
			l->answers.live = false; /* it is right: this socket never asked */
	}
	if (after(fresh.end, a->reach)) {
		if (!c->bleach)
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
	if (c->mode == MODE_ACNS && (echo & TCP_CMT || (l->answers.live && !a->pass_ece)))
		set_flags(skb, s, s->flags & ~echo);
	return 0;
}
