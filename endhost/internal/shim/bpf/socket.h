/* What the shim reads of the socket that sent a packet. The loader relocates
 * these few fields to the running kernel's layout.
 */
#pragma once

#include "feedback.h"

#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)
struct tcp_congestion_ops {
	char name[16];
	__u32 flags;
};

struct dst_entry {
	unsigned long _metrics;
};

struct sock_common {
	unsigned char skc_state;
};

struct sock {
	struct sock_common __sk_common;
	struct dst_entry *sk_dst_cache;
};

struct inet_sock {
	struct sock sk;
};

struct inet_connection_sock {
	struct inet_sock icsk_inet;
	const struct tcp_congestion_ops *icsk_ca_ops;
	__u8 icsk_retransmits;
};

struct tcp_sock {
	struct inet_connection_sock inet_conn;
	__u32 rcv_wnd, mss_cache, snd_cwnd;
};
#pragma clang attribute pop

#define TCP_CONG_NEEDS_ECN 0x2
#define DST_METRICS_FLAGS 0x3UL
#define RTAX_FEATURES 12
#define RTAX_FEATURE_ECN 0x1

/* Returns NULL for packets that have no socket or only a small one: SYN-ACKs,
 * resets, and ACKs in TIME-WAIT.
 */
static __always_inline struct tcp_sock *sender_of(struct __sk_buff *skb)
{
	struct bpf_sock *sk = skb->sk;

	return sk ? bpf_skc_to_tcp_sock(sk) : NULL;
}

static __always_inline bool is_connecting(const struct tcp_sock *tp)
{
	return tp->inet_conn.icsk_inet.sk.__sk_common.skc_state == BPF_TCP_SYN_SENT;
}

/* A congestion control starts only when the handshake is over, so at the SYN
 * there is no binding yet, and its name must tell.
 */
static __always_inline bool uses_our_algorithm(const struct tcp_sock *tp)
{
	const struct tcp_congestion_ops *ops = tp->inet_conn.icsk_ca_ops;

	return ops->name[0] == 'a' && ops->name[1] == 'c' && ops->name[2] == 'n' && ops->name[3] == 's' &&
	       ops->name[4] == '_';
}

/* Reports whether the socket would ask for ECN whatever net.ipv4.tcp_ecn says. */
static __always_inline bool wants_ecn_itself(const struct tcp_sock *tp)
{
	struct dst_entry *route = tp->inet_conn.icsk_inet.sk.sk_dst_cache;
	__u32 features = 0;

	if (tp->inet_conn.icsk_ca_ops->flags & TCP_CONG_NEEDS_ECN)
		return true;
	if (route)
		bpf_probe_read_kernel(&features, sizeof(features),
				      (__u32 *)(route->_metrics & ~DST_METRICS_FLAGS) + RTAX_FEATURES - 1);
	return features & RTAX_FEATURE_ECN;
}

/* Returns the state of the socket that a segment from the peer would reach. */
static __always_inline __u32 socket_state(struct __sk_buff *skb, const struct wire_key *key, bool ipv6)
{
	struct bpf_sock_tuple tuple = {};
	struct bpf_sock *sk;

	if (ipv6) {
		__builtin_memcpy(tuple.ipv6.saddr, key->remote, sizeof(key->remote));
		__builtin_memcpy(tuple.ipv6.daddr, key->local, sizeof(key->local));
		tuple.ipv6.sport = key->remote_port;
		tuple.ipv6.dport = key->local_port;
		sk = bpf_skc_lookup_tcp(skb, &tuple, sizeof(tuple.ipv6), BPF_F_CURRENT_NETNS, 0);
	} else {
		tuple.ipv4.saddr = key->remote[3];
		tuple.ipv4.daddr = key->local[3];
		tuple.ipv4.sport = key->remote_port;
		tuple.ipv4.dport = key->local_port;
		sk = bpf_skc_lookup_tcp(skb, &tuple, sizeof(tuple.ipv4), BPF_F_CURRENT_NETNS, 0);
	}
	if (!sk)
		return BPF_TCP_CLOSE;
	__u32 state = sk->state;

	bpf_sk_release(sk);
	return state;
}
