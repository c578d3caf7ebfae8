/* The agent's algorithm is the default for all of the host's connections. This
 * gives those that are left out the one that they would have had.
 */
#pragma once

#include "endhost/internal/shim/bpf/scope.h"
#include "kernel.h"

/* Set by the loader. If it is empty, every connection stays. */
volatile char baseline[NAME_BYTES];

static __always_inline bool is_left_out(const struct sock *sk)
{
	const struct sock_common *common = &sk->__sk_common;
	__be32 remote[4] = { 0, 0, bpf_htonl(0xffff), common->skc_daddr };
	struct dst_entry *route = sk->sk_dst_cache;
	__u32 ifindex = route ? route->dev->ifindex : 0;

	/* A kernel without IPv6 lacks the field. */
	if (bpf_core_field_exists(common->skc_v6_daddr) && common->skc_family == AF_INET6)
		bpf_core_read(remote, sizeof(remote), &common->skc_v6_daddr);
	return !is_peer(remote) || bpf_map_lookup_elem(&excluded, &ifindex);
}

/* Reports whether the socket now has another algorithm. A program's own choice stands. */
static __always_inline bool hand_back(struct tcp_sock *tp)
{
	char name[NAME_BYTES];

	if (!baseline[0] || BPF_CORE_READ_BITFIELD(icsk_of(tp), icsk_ca_setsockopt) || !is_left_out(sock_of(tp)))
		return false;
	for (int i = 0; i < NAME_BYTES; i++)
		name[i] = baseline[i];
	return !bpf_setsockopt(tp, SOL_TCP, TCP_CONGESTION, name, sizeof(name));
}
