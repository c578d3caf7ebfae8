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

/* A receiver drops as a replay what comes too long after a later packet. IPsec's
 * window may be as short as 32 packets, and WireGuard's is 2,048 at least. Half of
 * each is left for the packets that acnsd has yet to count.
 */
#define IPSEC_OVERTAKES 16
#define TUNNEL_OVERTAKES 1024

/* Returns how many packets of its own flow a packet may overtake. */
INLINE __u32 may_overtake(struct __sk_buff *skb, const struct header *h)
{
	__u32 protocol = h->key.protocol, port = h->key.dst_port;
	__be32 word;

	if (h->segment || !peek(skb, h, &word, sizeof(word)))
		return 0;
	if (protocol == IPPROTO_ESP || port == IPSEC_PORT || h->key.src_port == IPSEC_PORT)
		return IPSEC_OVERTAKES;
	if (protocol == IPPROTO_IPIP || protocol == IPPROTO_IPV6 || (protocol == IPPROTO_GRE && !(word & bpf_htonl(GRE_SEQUENCED))) ||
	    port == VXLAN_PORT || port == LINUX_VXLAN_PORT || port == GENEVE_PORT || (port && word == bpf_htonl(WIREGUARD_DATA)))
		return TUNNEL_OVERTAKES;
	return 0;
}
