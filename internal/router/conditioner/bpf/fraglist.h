/* Makes a rewrite of an aggregate's headers reach all of its segments.
 *
 * A usual aggregate has one set of headers, which the kernel copies to each segment.
 * Fraglist GRO makes a list instead, whose segments keep their own, out of any program's
 * reach. Once a list's data is joined in one buffer, the kernel splits it as a usual
 * aggregate. So it does not matter who rewrites the headers, nor whether before or after.
 *
 * All of the data must be joined. A list that has lost a part of a segment can crash
 * the kernel when it is split.
 */
#pragma once

#include "internal/router/dataplane/packet/bpf/packet.h"

#define UDP_CHECKSUM_AT 6

/* Some kernels crash on a joined list too. */
const volatile bool kernel_splits_joined_lists;

/* The ones' complement sum of a pseudo-header. IPv4's mapped prefix adds nothing to it. */
INLINE __u16 pseudo_sum(const struct key *k, __u32 length)
{
	__u64 sum = (__u64)bpf_htonl(length) + bpf_htonl(k->protocol);

	for (int i = 0; i < 4; i++)
		sum += (__u64)k->src.words[i] + k->dst.words[i];
	/* Ten words leave 36 bits, and each fold leaves fewer: 21, 17 and 16. */
	for (int i = 0; i < 3; i++)
		sum = (sum & 0xffff) + (sum >> 16);
	return sum;
}

/* A program cannot read an aggregate's type, but its checksum tells. A usual aggregate's
 * is unfinished, and holds the pseudo-header's sum for the whole length. A list still has
 * its first segment's, which is the same by chance once in 65,536 times.
 */
INLINE bool is_list(struct __sk_buff *skb, const struct header *h, const struct key *key)
{
	__u32 at = h->segment ? h->transport_at : h->network_at + h->header_len - UDP_LEN;
	__u16 checksum;

	return !bpf_skb_load_bytes(skb, at + (h->segment ? TCP_CHECKSUM_AT : UDP_CHECKSUM_AT), &checksum, sizeof(checksum)) &&
	       checksum != pseudo_sum(key, h->network_at + h->length - at);
}

/* Joining copies the data. So it is done only to a list that has been rewritten, or that
 * is ECN-capable, since a dataplane may mark that. Without memory for the copy, the list
 * stays as it is. key may be that of either direction; the table's spares the stack a copy.
 */
INLINE void share_headers(struct __sk_buff *skb, const struct header *h, const struct key *key, bool rewritten)
{
	if (!kernel_splits_joined_lists || !skb->gso_size || (!rewritten && h->bits.ecn == NOT_ECT))
		return;
	if ((h->segment || h->key.protocol == IPPROTO_UDP) && is_list(skb, h, key))
		bpf_skb_pull_data(skb, skb->len);
}
