/* The header shim: tcx programs that speak ACNS on behalf of the kernel's TCP.
 * They negotiate, ask, echo, and take the ACNS bits out before TCP sees them.
 * docs/protocol.md describes the behaviour.
 *
 * The shim never drops a packet, and always lets the next program run. On
 * stacked devices a packet passes it more than once, so every step must leave
 * alone a packet that it has already seen.
 */
#include "answer.h"
#include "ask.h"
#include "echo.h"
#include "handshake.h"

/* Reordered data may carry an acknowledgement that is this many bytes old. */
#define MAX_ACK_AGE (1 << 20)

static __always_inline struct connection *find_connection(const struct segment *s, bool outgoing)
{
	struct connection *c = bpf_map_lookup_elem(&connections, &s->key);

	if (!c && complete_handshake(s, outgoing))
		c = bpf_map_lookup_elem(&connections, &s->key);
	return c;
}

/* Leads the socket's congestion control to its feedback, if it is one of ours, and
 * reports whether the packet became a request.
 */
static __always_inline bool ask(struct __sk_buff *skb, struct segment *s, struct connection *c,
				struct tcp_sock *tp)
{
	struct binding *binding = bpf_sk_storage_get(&bindings, tp, NULL, 0);

	if (!binding || !binding->ours)
		return false;
	if (!binding->keyed) {
		binding->key = s->key;
		binding->keyed = true;
	}
	if (c->mode != MODE_ACNS || s->ecn == NOT_ECT)
		return false;
	if (!asking(c))
		return false;
	c->asker.mss = tp->mss_cache;
	return send_request(skb, s, &c->asker, c->feedback.sender.request_gap, tp->snd_cwnd);
}

/* The peer withdraws unless the first data is a request. If the host's own qdisc
 * refuses that, TCP sends it again as new data.
 */
static __always_inline bool owes_request(const struct segment *s, const struct connection *c)
{
	return s->length && s->ecn != NOT_ECT && s->seq == c->isn + 1 && c->asker.asked_at &&
	       !c->asker.lost_requests.ever_arrived;
}

__noinline int send_segment(struct __sk_buff *skb, struct segment *s)
{
	if (!s)
		return 0;
	struct connection *c = find_connection(s, true);
	if (!c || c->mode == MODE_OPENING)
		return 0;
	if (s->flags & TCP_RST) {
		forget(&s->key);
		return 0;
	}
	if (!(s->flags & TCP_ACK))
		return 0;

	struct tcp_sock *tp = sender_of(skb);
	__u32 end = s->seq + s->length + (s->flags & TCP_FIN);
	bool request = s->cmt;

	if (s->flags & TCP_FIN && !s->length && !c->fin_sent)
		judge_close(&s->key, c);
	c->sent_at = now();
	c->rcv_nxt = later(c->rcv_nxt, s->ack);
	if (tp) {
		c->rcv_wnd = tp->rcv_wnd;
		if (!c->cookie)
			c->cookie = bpf_get_socket_cookie(skb);
	}
	if (after(end, c->snd_nxt)) {
		c->snd_nxt = end;
		c->wrote_at = c->sent_at;
		c->ifindex = skb->ifindex;
		/* Drag it along, or it would seem to lie ahead after 2 GB. */
		c->asker.resent_to = later(c->asker.resent_to, c->snd_una);
		if (tp && s->length)
			request = ask(skb, s, c, tp);
	} else if (s->length && s->ecn == NOT_ECT && c->ifindex == skb->ifindex) {
		c->asker.resent_to = later(c->asker.resent_to, end);
	}
	if (!request && owes_request(s, c)) {
		set_cmt(skb, s, true);
		request = true;
	}
	if (s->flags & TCP_FIN)
		c->fin_sent = true;
	if (c->bleach && s->ecn != NOT_ECT && !request)
		set_ecn(skb, s, NOT_ECT);
	else if (s->ecn != NOT_ECT && s->length)
		c->asker.sent_ect = true;
	if (c->mode == MODE_ACNS)
		send_echo(skb, s, c);
	if (closed(c))
		forget(&s->key);
	return 0;
}

/* TCP's own tests (RFC 9293 section 3.10.7.4, RFC 5961), so that a segment which
 * TCP would discard changes nothing here.
 */
static __always_inline bool acceptable(const struct connection *c, const struct segment *s)
{
	return s->flags & TCP_ACK && within(s->seq + s->length, c->rcv_nxt, c->rcv_nxt + c->rcv_wnd + s->length) &&
	       within(s->ack, c->snd_una - MAX_ACK_AGE, c->snd_nxt);
}

static __always_inline bool resets(const struct connection *c, const struct segment *s)
{
	if (c->mode == MODE_OPENING)
		return s->flags & TCP_ACK && within(s->ack, c->snd_una, c->snd_nxt);
	return s->seq == c->rcv_nxt;
}

__noinline int receive_reset(struct __sk_buff *skb, const struct segment *s, struct connection *c)
{
	if (!s || !c || !resets(c, s))
		return 0;
	if (c->mode == MODE_OPENING) {
		if (retry_reset_offer(skb, s, c))
			return 0;
		read_syn_answer(&s->key, ANSWER_REFUSED);
	} else {
		if (retry_reset_data(skb, s, c))
			return 0;
		judge_reset(&s->key, c);
	}
	forget(&s->key);
	return 0;
}

__noinline int receive_segment(struct __sk_buff *skb, struct segment *s)
{
	if (!s)
		return 0;
	struct connection *c = find_connection(s, false);
	if (!c)
		return 0;
	if (s->flags & TCP_RST)
		return receive_reset(skb, s, c);
	if (c->mode == MODE_OPENING)
		return 0;
	if (!acceptable(c, s)) {
		if (c->mode == MODE_ACNS && (s->cmt || s->ecn == CE || s->flags & (TCP_ECE | TCP_CMT)))
			count(EVENT_OUT_OF_WINDOW);
		return 0;
	}

	if (c->mode == MODE_ACNS && s->length)
		receive_data(skb, s, c);
	if (!before(s->ack, c->snd_una)) {
		/* The data went through without its bits, so the reset was the path's. */
		if (c->reason == REASON_DATA_RESET && c->snd_una == c->isn + 1 && s->ack != c->snd_una)
			report_finding(&s->key, FOUND_FAILURE);
		c->snd_una = s->ack;
		if (c->mode != MODE_PLAIN)
			receive_ack(skb, s, c);
	}
	if (s->length && ecn_by_offer(c))
		watch_peer_ect(s, c);
	if (s->flags & TCP_FIN) {
		c->peer_fin_end = s->seq + s->length + 1;
		c->fin_received = true;
	}
	if (closed(c))
		forget(&s->key);
	return 0;
}

static __always_inline int egress(struct __sk_buff *skb, __u32 link_bytes)
{
	struct segment s = {};

	/* A packet that came in somewhere is being forwarded. */
	if (skb->ingress_ifindex || !parse_segment(skb, &s, link_bytes, true))
		return TCX_NEXT;
	switch (s.flags & (TCP_SYN | TCP_ACK)) {
	case TCP_SYN:
		send_syn(skb, &s);
		break;
	case TCP_SYN | TCP_ACK:
		send_syn_ack(skb, &s);
		break;
	default:
		send_segment(skb, &s);
	}
	return TCX_NEXT;
}

/* Forwarded packets find no connection, since only the host's own make one. */
static __always_inline int ingress(struct __sk_buff *skb, __u32 link_bytes)
{
	struct segment s = {};

	if (!parse_segment(skb, &s, link_bytes, false))
		return TCX_NEXT;
	switch (s.flags & (TCP_SYN | TCP_ACK | TCP_RST)) {
	case TCP_SYN:
		receive_syn(skb, &s);
		break;
	case TCP_SYN | TCP_ACK:
		receive_syn_ack(skb, &s);
		break;
	default:
		if (!(s.flags & TCP_SYN))
			receive_segment(skb, &s);
	}
	return TCX_NEXT;
}

/* An interface that is left out gets only these two. */
static __always_inline int excluded_egress(struct __sk_buff *skb, __u32 link_bytes)
{
	struct tcp_sock *tp = sender_of(skb);
	struct segment s = {};

	if (tp && is_connecting(tp) && parse_segment(skb, &s, link_bytes, true) && s.flags & TCP_SYN)
		withhold_borrowed_ecn(skb, &s, tp);
	return TCX_NEXT;
}

static __always_inline int excluded_ingress(struct __sk_buff *skb, __u32 link_bytes)
{
	struct segment s = {};

	if (accepting_is_borrowed && parse_segment(skb, &s, link_bytes, false) &&
	    (s.flags & (TCP_SYN | TCP_ACK | TCP_RST)) == TCP_SYN)
		refuse_borrowed_ecn(skb, &s);
	return TCX_NEXT;
}

SEC("tcx/egress")
int acns_eth_out(struct __sk_buff *skb)
{
	return egress(skb, ETH_HLEN);
}

SEC("tcx/ingress")
int acns_eth_in(struct __sk_buff *skb)
{
	return ingress(skb, ETH_HLEN);
}

SEC("tcx/egress")
int acns_ip_out(struct __sk_buff *skb)
{
	return egress(skb, 0);
}

SEC("tcx/ingress")
int acns_ip_in(struct __sk_buff *skb)
{
	return ingress(skb, 0);
}

SEC("tcx/egress")
int acns_ex_eth_out(struct __sk_buff *skb)
{
	return excluded_egress(skb, ETH_HLEN);
}

SEC("tcx/ingress")
int acns_ex_eth_in(struct __sk_buff *skb)
{
	return excluded_ingress(skb, ETH_HLEN);
}

SEC("tcx/egress")
int acns_ex_ip_out(struct __sk_buff *skb)
{
	return excluded_egress(skb, 0);
}

SEC("tcx/ingress")
int acns_ex_ip_in(struct __sk_buff *skb)
{
	return excluded_ingress(skb, 0);
}

/* Makes the loader's bindings include this enum. */
const enum mode *unused_mode __attribute__((unused));

char LICENSE[] SEC("license") = "Dual MIT/GPL";
