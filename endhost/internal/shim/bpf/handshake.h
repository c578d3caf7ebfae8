/* Negotiation, and the birth and death of table entries.
 *
 * An incoming SYN changes no connection: it may be forged, or on its way through
 * this host to another. Only TCP's own SYN-ACK shows that a connection begins.
 * offer.h has the client's choice of SYNs.
 */
#pragma once

#include "borrowed.h"
#include "scope.h"

#define INITIAL_REQUEST_GAP 4 /* segments, until the congestion control sets its own */

/* A lost acceptance was probably just lost, so it is sent this many times. The
 * first retry can make two, by the server's timer and for the client's second SYN.
 */
#define ACCEPTANCES 3

/* Too large for the stack. */
static const struct connection blank_connection;

static __always_inline void forget(const struct wire_key *key)
{
	bpf_map_delete_elem(&connections, key);
}

static __always_inline struct connection *remember(const struct wire_key *key, __u32 isn)
{
	if (bpf_map_update_elem(&connections, key, &blank_connection, BPF_ANY)) {
		forget(key);
		count(EVENT_TABLE_FULL);
		return NULL;
	}
	struct connection *c = bpf_map_lookup_elem(&connections, key);
	if (c) {
		c->feedback.sender.request_gap = INITIAL_REQUEST_GAP;
		c->isn = isn;
		c->snd_una = c->snd_nxt = isn + 1;
		c->sent_at = now();
	}
	return c;
}

static __always_inline void establish(struct connection *c, enum mode mode, enum reason reason, __u32 rcv_nxt)
{
	c->rcv_nxt = c->echoer.highest = c->echoer.reach = rcv_nxt;
	c->asker.reach = c->asker.answered_to = c->asker.resent_to = c->snd_una;
	c->asker.lost_requests.next_flight = c->asker.lost_ect.next_flight = c->snd_una;
	c->reason = reason;
	c->mode = mode;
	c->feedback.answers.live = mode == MODE_ACNS;
	count(mode == MODE_ACNS ? EVENT_NEGOTIATED_ACNS :
	      mode == MODE_ECN  ? EVENT_NEGOTIATED_ECN :
				  EVENT_NEGOTIATED_PLAIN);
	if (reason != NO_REASON)
		count(FIRST_REASON_EVENT + reason);
}

static __always_inline enum reason reason_not_to_offer(struct __sk_buff *skb, const struct segment *s,
						       const struct tcp_sock *tp)
{
	if (!uses_our_algorithm(tp))
		return REASON_OTHER_ALGORITHM;
	if (is_signed(skb, s))
		return REASON_SIGNED;
	return (s->flags & ECN_SETUP) == ECN_SETUP ? NO_REASON : REASON_NO_ECN;
}

/* Without AE, a kernel that asked for Accurate ECN settles for RFC 3168. */
static __always_inline void open_connection(struct __sk_buff *skb, struct segment *s, struct connection *c)
{
	enum opening opening = choose_opening(skb, s);
	__u16 plain = s->flags & ~HANDSHAKE_BITS;

	c->twins = opening == OPEN_WITH_TWINS;
	c->offered = opening == OPEN_WITH_OFFER || c->twins;
	if (!c->offered)
		c->reason = REASON_PATH_AVOIDED;
	if (c->twins)
		send_copy(skb, s, plain | OFFER);
	else if (opening == OPEN_WITH_PROBE)
		send_probe(skb, s, true);
	set_flags(skb, s, opening == OPEN_WITH_OFFER ? plain | OFFER : plain);
}

static __always_inline void resend_syn(struct __sk_buff *skb, struct segment *s, struct connection *c, __u8 retry)
{
	__u16 plain = s->flags & ~HANDSHAKE_BITS;

	if (retry == c->syn_retries)
		return; /* the same packet on a lower device */
	c->syn_retries = retry;
	c->sent_at = now();
	if (c->offered && !c->offer_reset && retry == 1)
		send_copy(skb, s, plain | OFFER);
	else if (c->offered && retry == 2)
		send_probe(skb, s, false);
	if (c->offered || c->reason == REASON_PATH_AVOIDED)
		set_flags(skb, s, plain);
}

__noinline int send_syn(struct __sk_buff *skb, struct segment *s)
{
	struct tcp_sock *tp = sender_of(skb);

	if (!s || !tp)
		return 0;
	if (!is_peer(s->key.remote)) {
		withhold_borrowed_ecn(skb, s, tp);
		return 0;
	}
	struct connection *c = bpf_map_lookup_elem(&connections, &s->key);

	if (c && c->mode == MODE_OPENING && c->isn == s->seq) {
		if (c->reason == REASON_OTHER_ALGORITHM)
			withhold_borrowed_ecn(skb, s, tp);
		resend_syn(skb, s, c, tp->inet_conn.icsk_retransmits);
		return 0;
	}

	/* The binding of a socket that connects again has the old addresses. */
	struct binding *binding = bpf_sk_storage_get(&bindings, tp, NULL, 0);
	if (binding)
		binding->keyed = false;

	c = remember(&s->key, s->seq);
	if (!c) {
		/* Nothing would notice a path that drops ECT. */
		withhold_borrowed_ecn(skb, s, tp);
		return 0;
	}
	c->cookie = bpf_get_socket_cookie(skb);
	c->snd_nxt += s->length;
	c->rcv_wnd = s->window;
	c->syn_retries = tp->inet_conn.icsk_retransmits;
	c->reason = reason_not_to_offer(skb, s, tp);
	if (c->reason == NO_REASON)
		open_connection(skb, s, c);
	else if (c->reason == REASON_OTHER_ALGORITHM)
		withhold_borrowed_ecn(skb, s, tp);
	return 0;
}

/* Accurate ECN accepts with other bits than RFC 3168's ECE. */
static __always_inline bool accepts_ecn(__u16 flags)
{
	return flags & (ECN_SETUP | TCP_AE);
}

__noinline int receive_syn_ack(struct __sk_buff *skb, struct segment *s)
{
	if (!s)
		return 0;
	struct connection *c = bpf_map_lookup_elem(&connections, &s->key);
	if (!c || c->mode != MODE_OPENING || !within(s->ack, c->snd_una, c->snd_nxt)) {
		read_probe_answer(s);
		return 0;
	}

	/* Some kernels take reflected bits for an acceptance of ECN. */
	if (c->offered && s->flags & (TCP_CWR | TCP_AE))
		set_flags(skb, s, s->flags & ~HANDSHAKE_BITS);

	enum mode mode = accepts_ecn(s->flags) ? MODE_ECN : MODE_PLAIN;
	enum reason reason = c->reason;
	enum syn_answer answer = ANSWER_TO_OFFER;

	if (!c->offered) {
		answer = ANSWER_TO_PLAIN;
	} else if ((s->flags & HANDSHAKE_BITS) == ACCEPT) {
		mode = MODE_ACNS;
		set_flags(skb, s, s->flags & ~TCP_CMT);
	} else if (c->offer_reset || c->syn_retries || (c->twins && mode == MODE_PLAIN)) {
		reason = c->offer_reset ? REASON_OFFER_RESET : REASON_HANDSHAKE_LOST;
		answer = ANSWER_AFTER_OFFER;
	} else {
		reason = REASON_NOT_ACCEPTED;
	}
	if (c->offered || reason == REASON_PATH_AVOIDED)
		read_syn_answer(&s->key, answer);
	c->snd_una = s->ack;
	establish(c, mode, reason, s->seq + 1 + s->length);
	return 0;
}

static __always_inline void receive_syn(struct __sk_buff *skb, struct segment *s)
{
	struct handshake fresh = {};

	if ((s->flags & HANDSHAKE_BITS) != OFFER || !is_peer(s->key.remote)) {
		refuse_borrowed_ecn(skb, s);
		return;
	}
	bpf_map_update_elem(&handshakes, &s->key, &fresh, BPF_NOEXIST);
	struct handshake *h = bpf_map_lookup_elem(&handshakes, &s->key);
	if (h) {
		h->offer = (struct range){ s->seq + 1, s->seq + 1 + s->length };
		h->offered = true;
	}
}

/* Decides what the first SYN-ACK of a handshake says. */
static __always_inline void answer_offer(struct __sk_buff *skb, const struct segment *s, struct handshake *h)
{
	struct path *path = known_path(&s->key);

	h->mode = accepts_ecn(s->flags) ? MODE_ECN : MODE_PLAIN;
	if (!h->offered || !within(s->ack, h->offer.start, h->offer.end)) {
		h->reason = REASON_NOT_OFFERED;
	} else if ((s->flags & HANDSHAKE_BITS) != TCP_ECE) {
		h->reason = REASON_NO_ECN;
	} else if (is_signed(skb, s)) {
		h->reason = REASON_SIGNED;
	} else if (path && avoids_next(&path->records[STAGE_DATA])) {
		h->mode = MODE_PLAIN;
		h->reason = REASON_PATH_AVOIDED;
		h->bleach = true;
	} else {
		h->mode = MODE_ACNS;
		h->reason = NO_REASON;
	}
}

/* The first SYN-ACKs accept ACNS. In case the path drops them for their bits, the
 * next accepts only ECN, and later ones nothing.
 */
__noinline int send_syn_ack(struct __sk_buff *skb, struct segment *s)
{
	struct handshake fresh = {};

	if (!s || !is_peer(s->key.remote))
		return 0;
	struct connection *c = bpf_map_lookup_elem(&connections, &s->key);
	if (c && c->isn == s->seq)
		return 0; /* a simultaneous open, or a Fast Open that has sent data */
	if (c)
		forget(&s->key); /* the ports are in use again */

	bpf_map_update_elem(&handshakes, &s->key, &fresh, BPF_NOEXIST);
	struct handshake *h = bpf_map_lookup_elem(&handshakes, &s->key);
	if (!h)
		return 0;

	/* With SYN cookies our own number may differ from one reply to the next. */
	if (!h->replies || h->rcv_nxt != s->ack) {
		h->replies = 0;
		h->bleach = false;
		h->ifindex = skb->ifindex;
		answer_offer(skb, s, h);
	} else if (h->ifindex != skb->ifindex) {
		return 0; /* the same packet on a lower device */
	} else if (h->mode == MODE_ACNS) {
		if (h->replies >= ACCEPTANCES) {
			h->mode = MODE_ECN;
			h->reason = REASON_HANDSHAKE_LOST;
		}
	} else if (h->reason == REASON_HANDSHAKE_LOST) {
		h->mode = MODE_PLAIN;
		h->bleach = true;
	}
	if (h->replies < ACCEPTANCES)
		h->replies++;
	h->isn = s->seq;
	h->rcv_nxt = s->ack;
	h->rcv_wnd = s->window;

	if (h->mode == MODE_ACNS)
		set_flags(skb, s, s->flags | TCP_CMT);
	else if (h->bleach)
		set_flags(skb, s, s->flags & ~TCP_ECE);
	return 0;
}

/* Makes a connection of a handshake that this segment completes. A Fast Open
 * server may send before the peer's ACK has come.
 */
__noinline int complete_handshake(const struct segment *s, bool outgoing)
{
	if (!s)
		return 0;
	struct handshake *h = bpf_map_lookup_elem(&handshakes, &s->key);
	if (!h || !h->replies || s->flags & TCP_RST || (outgoing ? s->seq : s->ack) != h->isn + 1 ||
	    !within(outgoing ? s->ack : s->seq, h->rcv_nxt, h->rcv_nxt + h->rcv_wnd))
		return 0;

	struct handshake done = *h;
	if (bpf_map_delete_elem(&handshakes, &s->key))
		return 0; /* another CPU came first */
	struct connection *c = remember(&s->key, done.isn);
	if (!c)
		return 0;
	c->rcv_wnd = done.rcv_wnd;
	c->bleach = done.bleach;
	establish(c, done.mode, done.reason, done.rcv_nxt);
	/* The acceptance may have arrived, and only the ACK of it been lost. So the
	 * host echoes, which suits a plain ECN peer too, and waits for a request.
	 */
	if (done.reason == REASON_HANDSHAKE_LOST)
		c->mode = MODE_ACNS;
	return 1;
}

static __always_inline bool closed(const struct connection *c)
{
	return c->fin_sent && c->snd_una == c->snd_nxt && c->fin_received && c->rcv_nxt == c->peer_fin_end;
}
