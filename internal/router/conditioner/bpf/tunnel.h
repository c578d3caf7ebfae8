/* Knows the tunnels, whose packets belong to many flows and may be reordered. */
#pragma once

#include "internal/router/dataplane/packet/bpf/packet.h"

#define VXLAN_PORT 4789
#define LINUX_VXLAN_PORT 8472
#define GENEVE_PORT 6081
#define IPSEC_PORT 4500
/* The first word of WireGuard's data, and GRE's flag for sequence numbers. */
#define WIREGUARD_DATA 0x04000000
#define GRE_SEQUENCED 0x10000000

/* A receiver drops a packet as a replay if one that was sent this many later has
 * arrived before it. These are the shortest windows of IPsec and WireGuard.
 */
#define IPSEC_WINDOW 32
#define TUNNEL_WINDOW 1984

/* Returns by how many packets a flow may be reordered. */
INLINE __u32 replay_window(struct __sk_buff *skb, const struct header *h)
{
	__u32 protocol = h->key.protocol, port = h->key.dst_port;
	__be32 word;

	if (h->segment || !peek(skb, h, &word, sizeof(word)))
		return 0;
	if (protocol == IPPROTO_ESP || port == IPSEC_PORT || h->key.src_port == IPSEC_PORT)
		return IPSEC_WINDOW;
	if (protocol == IPPROTO_IPIP || protocol == IPPROTO_IPV6 || (protocol == IPPROTO_GRE && !(word & bpf_htonl(GRE_SEQUENCED))) ||
	    port == VXLAN_PORT || port == LINUX_VXLAN_PORT || port == GENEVE_PORT || (port && word == bpf_htonl(WIREGUARD_DATA)))
		return TUNNEL_WINDOW;
	return 0;
}
