/* The agent turns net.ipv4.tcp_ecn on, which holds for all of the host's
 * connections. This takes that back for those that have no use for ACNS.
 */
#pragma once

#include "offer.h"

/* Set by the loader: without the agent, the host would not ask for ECN, and
 * would not accept it.
 */
volatile bool ecn_is_borrowed, accepting_is_borrowed;

#define AF_INET 2
#define AF_INET6 10
#define PACKET_HOST 0

static __always_inline bool asks_on_loan(struct __sk_buff *skb, const struct segment *s, const struct tcp_sock *tp)
{
	return ecn_is_borrowed && !wants_ecn_itself(tp) && !is_signed(skb, s);
}

/* A listener on any address also matches a SYN that is only passing through. */
static __always_inline bool is_for_a_listener(struct __sk_buff *skb, const struct segment *s)
{
	struct bpf_fib_lookup route = { .family = s->ipv6 ? AF_INET6 : AF_INET, .ifindex = skb->ifindex };

	if (skb->pkt_type != PACKET_HOST || socket_state(skb, &s->key, s->ipv6) == BPF_TCP_CLOSE)
		return false;
	if (s->ipv6) {
		__builtin_memcpy(route.ipv6_src, s->key.remote, sizeof(route.ipv6_src));
		__builtin_memcpy(route.ipv6_dst, s->key.local, sizeof(route.ipv6_dst));
	} else {
		route.ipv4_src = s->key.remote[3];
		route.ipv4_dst = s->key.local[3];
	}
	long result = bpf_fib_lookup(skb, &route, sizeof(route), 0);

	return result == BPF_FIB_LKUP_RET_NOT_FWDED || result == BPF_FIB_LKUP_RET_FWD_DISABLED;
}

/* Handles an incoming SYN that will not get ACNS. */
__noinline int refuse_borrowed_ecn(struct __sk_buff *skb, struct segment *s)
{
	if (s && accepting_is_borrowed && s->flags & ECN_SETUP && !is_signed(skb, s) && is_for_a_listener(skb, s))
		set_flags(skb, s, s->flags & ~HANDSHAKE_BITS);
	return 0;
}

/* Handles an outgoing SYN to a peer, or on an interface, that is left out. */
static __always_inline void withhold_borrowed_ecn(struct __sk_buff *skb, struct segment *s, const struct tcp_sock *tp)
{
	if (asks_on_loan(skb, s, tp))
		set_flags(skb, s, s->flags & ~HANDSHAKE_BITS);
}
