/* Paths that answer the agent's bits with a reset, and peers without an agent
 * whose ECT does not arrive. loss.h has the paths that drop what this host sends.
 */
#pragma once

#include "path.h"

/* ECT has stopped if this much data came without it, over this long. */
#define UNMARKED_PACKETS 3
#define UNMARKED_TIME SECOND

/* A program that closes after this long without an answer has given up. */
#define VAIN_WAIT (500 * MILLISECOND)

/* A reset after this much is not an answer to the first packets. */
#define OPENING_BYTES 65536

/* The peer has no agent, and sends ECT because our offer asked for ECN. Nothing is
 * lost but ECN if such a path is avoided by mistake, so one sign is enough.
 */
static __always_inline bool ecn_by_offer(const struct connection *c)
{
	return c->offered && c->mode == MODE_ECN;
}

/* A reset of an offer may be the path's or a closed port's, and a plain SYN will
 * tell. TCP sends that at once if the reset acknowledges nothing, since it then
 * takes it for a remnant of an earlier connection.
 */
static __always_inline bool retry_reset_offer(struct __sk_buff *skb, const struct segment *s, struct connection *c)
{
	if (!c->offered || c->offer_reset)
		return false;
	c->offer_reset = true;
	set_number(skb, s, offsetof(struct tcp_header, ack), s->ack, c->isn);
	return true;
}

/* Likewise for the first flight of data. TCP ignores a reset outside its window,
 * and retransmits without our bits. A reset of that stands.
 */
static __always_inline bool retry_reset_data(struct __sk_buff *skb, const struct segment *s, struct connection *c)
{
	const struct asker *a = &c->asker;

	if (!(ecn_by_offer(c) || c->mode == MODE_ACNS) || !a->sent_ect || a->lost_ect.ever_arrived ||
	    c->snd_una != c->isn + 1 || after(a->resent_to, c->snd_una) || c->fin_received)
		return false;
	if (c->reason != REASON_DATA_RESET) {
		c->bleach = true;
		c->feedback.answers.own_losses++;
		stop_asking(c, REASON_DATA_RESET);
		report_finding(&s->key, c->mode == MODE_ACNS ? FOUND_LIKELY_FAILURE : FOUND_FAILURE);
	}
	set_number(skb, s, offsetof(struct tcp_header, seq), s->seq, s->seq + (1U << 31));
	return true;
}

/* Handles a reset that ends an open connection. */
static __always_inline void judge_reset(const struct wire_key *key, const struct connection *c)
{
	/* The peer's first data may have drawn it. */
	if (ecn_by_offer(c) && !c->echoer.started && !c->fin_received && c->snd_nxt - c->isn < OPENING_BYTES)
		report_finding(key, FOUND_FAILURE);
}

/* Handles a program's close. One that has asked and waited in vain may connect
 * again at once, before the reset that its FIN draws could tell why.
 */
static __always_inline void judge_close(const struct wire_key *key, const struct connection *c)
{
	if (c->wrote_at && now() - c->wrote_at >= VAIN_WAIT)
		judge_reset(key, c);
}

/* Handles data from a peer that sends ECT for our sake. TCP retransmits without
 * ECT, so behind a path that drops it only data without ECT arrives. This end
 * cannot make the peer stop, but it can spare the next connection.
 */
__noinline int watch_peer_ect(const struct segment *s, struct connection *c)
{
	if (!s || !c)
		return 0;
	struct echoer *e = &c->echoer;
	bool first = !e->started;

	e->started = true;
	if (s->ecn != NOT_ECT) {
		if (!c->bleach && (e->ect_missing || (first && c->asker.lost_ect.ever_arrived)))
			report_finding(&s->key, FOUND_SUCCESS);
		e->ect_missing = false;
		e->unasked = 0;
		return 0;
	}
	if (!e->unasked++)
		e->unasked_since = now();
	if (!e->ect_missing &&
	    (first || (e->unasked >= UNMARKED_PACKETS && now() - e->unasked_since >= UNMARKED_TIME))) {
		e->ect_missing = true;
		count(EVENT_PEER_ECT_MISSING);
		report_finding(&s->key, FOUND_FAILURE);
	}
	return 0;
}
