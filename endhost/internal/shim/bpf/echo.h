/* The receiver's half: take commands off arriving data, and echo each once.
 *
 * Both ends follow the same cursor, the highest byte that the receiver has
 * reported by ACK or SACK. A command travels in the ACK that moves the cursor
 * over the packet that carried it. So it is not delayed by a hole, nor sent
 * early while TCP still has the packet in its backlog, and the sender can tell
 * which packet it was.
 */
#pragma once

#include "state.h"

/* Requests have stopped if none came in this many packets and this long. */
#define SILENT_PACKETS 64
#define SILENT_TIME (3 * SECOND)

/* ACKs that say so when the receiver withdraws: enough that one arrives, and
 * few enough that a path which drops them does no lasting harm.
 */
#define WITHDRAWALS 6

/* Requests that arrive closer together than this belong to one burst. */
#define BURST_TIME (MILLISECOND / 5)

static __always_inline bool echoing(const struct connection *c)
{
	return c->mode == MODE_ACNS && !c->echoer.withdrawn;
}

/* Judges by a packet of new data whether requests get here intact. */
static __always_inline enum reason reason_to_withdraw(struct echoer *e, const struct segment *s)
{
	if (s->cmt && s->ecn == NOT_ECT)
		return REASON_ECN_CLEARED;
	if (s->cmt || s->ecn == CE) {
		e->unasked = 0;
		return NO_REASON;
	}
	/* The first data is always a request, unless it is a retransmission. */
	if (!e->started && s->seq == e->highest && s->ecn != NOT_ECT)
		return REASON_REQUESTS_MISSING;
	if (!e->unasked++)
		e->unasked_since = now();
	if (e->unasked >= SILENT_PACKETS && now() - e->unasked_since >= SILENT_TIME)
		return REASON_REQUESTS_MISSING;
	return NO_REASON;
}

static __always_inline void note_mark(struct echoer *e, const struct segment *s, enum command command)
{
	__u32 newest = (e->ring.head - 1) % MARK_SLOTS;
	__u32 end = s->seq + s->length;

	if (!ring_empty(&e->ring) && e->marks[newest].end == s->seq && e->commands[newest] == command) {
		e->marks[newest].end = end;
	} else if (!ring_full(&e->ring, MARK_SLOTS)) {
		e->commands[e->ring.head % MARK_SLOTS] = command;
		ring_push(&e->ring, e->marks, MARK_SLOTS, (struct range){ s->seq, end });
	} else {
		count(EVENT_MARK_OVERFLOW);
	}
}

/* Whether TCP must acknowledge the segment at once. An aggregate that was one
 * request can arrive as dozens, and an ACK for each would nearly halve the speed
 * of a small router. Its last segment has PSH.
 */
static __always_inline bool answer_is_urgent(struct echoer *e, const struct segment *s)
{
	if (!s->cmt)
		return s->ecn == CE;
	__u64 at = bpf_ktime_get_ns(); /* now() is too coarse */

	if (!(s->flags & TCP_PSH) && at - e->hurried_at < BURST_TIME)
		return false;
	e->hurried_at = at;
	return true;
}

/* Handles a segment with data that lies in the window. */
__noinline int receive_data(struct __sk_buff *skb, struct segment *s, struct connection *c)
{
	if (!s || !c)
		return 0;
	struct echoer *e = &c->echoer;
	__u32 end = s->seq + s->length;

	if (s->cmt && c->reason == REASON_HANDSHAKE_LOST && echoing(c))
		resume(c);
	if (echoing(c) && after(end, e->highest)) {
		e->withdrawn = reason_to_withdraw(e, s);
		e->highest = end;
		e->started = true;
		if (e->withdrawn && c->reason != REASON_HANDSHAKE_LOST)
			count(FIRST_REASON_EVENT + e->withdrawn);
	}
	/* CWR makes TCP acknowledge at once. The answer then waits for no timer,
	 * and its ACK covers nothing that came later.
	 */
	if (echoing(c) && answer_is_urgent(e, s))
		set_flags(skb, s, s->flags | TCP_CWR);
	/* TCP would repeat ECE until it saw CWR. After a withdrawal it should. */
	if (echoing(c) && s->ecn == CE) {
		note_mark(e, s, s->cmt ? COMMAND_FREEZE : COMMAND_FALLBACK);
		set_ecn(skb, s, ECT0);
	}
	if (s->cmt)
		set_cmt(skb, s, false);
	return 0;
}

/* Moves the cursor, and returns the most severe command that it passed. */
__noinline int take_marks(struct echoer *e, __u32 reach)
{
	int command = COMMAND_NORMAL;

	if (!e)
		return command;
	ring_recover(&e->ring, e->marks, MARK_SLOTS);
	for (int i = 0; i < MARK_SLOTS && !ring_empty(&e->ring); i++) {
		__u32 slot = e->ring.tail % MARK_SLOTS;
		struct range mark = e->marks[slot];

		if (!before(mark.start, reach))
			break;
		if (after(mark.end, e->reach) && e->commands[slot] > command)
			command = e->commands[slot];
		if (after(mark.end, reach))
			break;
		ring_pop(&e->ring, mark.end);
	}
	e->reach = reach;
	return command;
}

__noinline int send_echo(struct __sk_buff *skb, struct segment *s, struct connection *c)
{
	struct tcp_options options = {};

	if (!s || !c)
		return 0;
	struct echoer *e = &c->echoer;

	/* A peer that never got the acceptance need not hear of a withdrawal. */
	if (e->withdrawn && (e->withdrawals_sent >= WITHDRAWALS || c->reason == REASON_HANDSHAKE_LOST))
		return 0;
	find_sack(skb, s, &options);
	__u32 reach = options.sack ? later(s->ack, options.sack_right) : s->ack;
	if (!after(reach, e->reach))
		return 0;
	enum command command = take_marks(e, reach);

	if (s->flags & TCP_ECE)
		return 0; /* TCP's own, for a mark that went round the shim */
	if (e->withdrawn) {
		e->withdrawals_sent++;
		set_flags(skb, s, s->flags | TCP_CMT | (e->withdrawn == REASON_ECN_CLEARED ? TCP_CWR : 0));
	} else if (command == COMMAND_FREEZE) {
		set_flags(skb, s, s->flags | TCP_ECE | TCP_CMT);
		count(EVENT_FREEZE_ECHOED);
	} else if (command == COMMAND_FALLBACK) {
		set_flags(skb, s, s->flags | TCP_ECE);
		count(EVENT_FALLBACK_ECHOED);
	}
	return 0;
}
