/* Reads and rewrites packets, for all of the router's programs. The reading is
 * the twin of the Go package above.
 */
#pragma once

#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/in6.h>

#include "constants_gen.h"
#include "flowtable/bpf/constants_gen.h"
#include "header_bits.h"
#include "marker/bpf/framing.h"
#include "opaque.h"

#define MAX_VLAN_TAGS 2

#define IPV4_LEN 20
#define IPV6_LEN 40
#define EXTENSION_LEN 8
#define TCP_LEN 20
#define UDP_LEN 8
#define VLAN_LEN 4

#define IPV4_FLAGS_AT 6
#define IPV4_CHECKSUM_AT 10
#define TCP_FLAGS_AT 12
#define TCP_CHECKSUM_AT 16

/* IPv4 addresses are IPv4-mapped. Ports are in host order. */
struct address {
	__be32 words[4];
};

struct key {
	struct address src, dst;
	__u16 src_port, dst_port;
	__u32 protocol;
};

struct header {
	struct key key;
	__u32 network_at;   /* offset of the IP header in the frame */
	__u32 transport_at; /* and of the TCP header */
	__u32 length, header_len;
	__u16 flags;
	__u8 dscp;
	struct bits bits;
	bool ipv6, segment;
};

INLINE void map_ipv4(struct address *a, __be32 ipv4)
{
	*a = (struct address){ { 0, 0, bpf_htonl(0xffff), ipv4 } };
}

/* Returns whether the frame holds IP, and steps network_at over VLAN tags. */
INLINE bool find_network(struct __sk_buff *skb, __u32 *network_at)
{
	__be16 type = skb->protocol;

	for (int i = 0; i < MAX_VLAN_TAGS; i++) {
		if (type != bpf_htons(ETH_P_8021Q) && type != bpf_htons(ETH_P_8021AD))
			break;
		*network_at += VLAN_LEN;
		if (bpf_skb_load_bytes(skb, *network_at - sizeof(type), &type, sizeof(type)))
			return false;
	}
	return type == bpf_htons(ETH_P_IP) || type == bpf_htons(ETH_P_IPV6);
}

/* Reads the n bytes that follow the headers read so far. */
INLINE bool peek(struct __sk_buff *skb, const struct header *h, void *to, __u32 n)
{
	return h->header_len + n <= COPY_LEN && !bpf_skb_load_bytes(skb, h->network_at + h->header_len, to, n);
}

INLINE void set_class(struct header *h, __u8 class)
{
	h->dscp = class >> 2;
	h->bits.ecn = class & 3;
}

INLINE void decode_transport(struct __sk_buff *skb, struct header *h, bool ipv4_cmt)
{
	__be16 words[TCP_LEN / 2];

	if (h->key.protocol == IPPROTO_TCP) {
		if (!peek(skb, h, words, TCP_LEN))
			return;
		__u16 word = bpf_ntohs(words[TCP_FLAGS_AT / 2]);
		__u32 n = (word >> 12) * 4;
		if (n < TCP_LEN || h->header_len + n > h->length)
			return;
		h->transport_at = h->network_at + h->header_len;
		h->header_len += n;
		h->segment = true;
		h->flags = word & 0x0fff;
		h->bits.cmt = h->ipv6 ? word & TCP_IPV6_CMT : ipv4_cmt;
	} else if (h->key.protocol == IPPROTO_UDP && peek(skb, h, words, UDP_LEN)) {
		h->header_len += UDP_LEN;
	} else {
		return;
	}
	h->key.src_port = bpf_ntohs(words[0]);
	h->key.dst_port = bpf_ntohs(words[1]);
}

/* Returns whether a transport header may follow. */
INLINE bool skip_extensions(struct __sk_buff *skb, struct header *h)
{
	for (int i = 0; i < MAX_EXTENSIONS; i++) {
		__u32 kind = h->key.protocol;
		__u8 extension[EXTENSION_LEN];

		if (kind != IPPROTO_HOPOPTS && kind != IPPROTO_ROUTING && kind != IPPROTO_FRAGMENT && kind != IPPROTO_DSTOPTS)
			break;
		if (!peek(skb, h, extension, sizeof(extension)))
			return false;
		__u32 n = kind == IPPROTO_FRAGMENT ? EXTENSION_LEN : (extension[1] + 1) * EXTENSION_LEN;
		if (h->header_len + n > h->length)
			return false;
		h->header_len += n;
		h->key.protocol = extension[0];
		if (kind == IPPROTO_FRAGMENT)
			return false;
	}
	return true;
}

/* Makes all kinds of packet look the same to the verifier, which would
 * otherwise check the rest of the program once for each.
 */
INLINE void merge_paths(struct header *h)
{
	h->network_at = opaque(h->network_at);
	h->transport_at = opaque(h->transport_at);
	h->length = opaque(h->length);
	h->header_len = opaque(h->header_len);
	h->flags = opaque(h->flags);
	h->dscp = opaque(h->dscp);
	h->bits.ecn = opaque(h->bits.ecn);
	h->bits.cmt = opaque((__u8)h->bits.cmt) & 1;
	h->ipv6 = opaque((__u8)h->ipv6) & 1;
	h->segment = opaque((__u8)h->segment) & 1;
	h->key.protocol = opaque(h->key.protocol);
}

/* Fills in h, which is zero but for network_at. Returns whether there is a
 * sound IP header.
 */
INLINE bool decode(struct __sk_buff *skb, struct header *h)
{
	union {
		__u8 bytes[IPV6_LEN];
		__be16 halves[IPV6_LEN / 2];
		__be32 words[IPV6_LEN / 4];
	} ip;
	bool whole, ipv4_cmt = false;

	h->length = skb->len - h->network_at;
	if (!peek(skb, h, &ip, IPV4_LEN))
		return false;
	if (ip.bytes[0] >> 4 == 4) {
		h->header_len = (ip.bytes[0] & 0xf) * 4;
		if (h->header_len < IPV4_LEN || h->header_len > h->length)
			return false;
		/* A bridge forwards Ethernet's padding, which is no payload. */
		__u32 total = bpf_ntohs(ip.halves[1]);
		if (total >= h->header_len && h->length <= ETH_ZLEN)
			h->length = min(h->length, total);
		set_class(h, ip.bytes[1]);
		h->key.protocol = ip.bytes[9];
		map_ipv4(&h->key.src, ip.words[3]);
		map_ipv4(&h->key.dst, ip.words[4]);
		ipv4_cmt = ip.halves[IPV4_FLAGS_AT / 2] & bpf_htons(IPV4_CMT);
		whole = !(ip.halves[IPV4_FLAGS_AT / 2] & bpf_htons(IPV4_FRAGMENT));
	} else if (ip.bytes[0] >> 4 == 6 && peek(skb, h, &ip, IPV6_LEN)) {
		h->ipv6 = true;
		h->header_len = IPV6_LEN;
		set_class(h, bpf_ntohs(ip.halves[0]) >> 4);
		h->key.protocol = ip.bytes[6];
		__builtin_memcpy(&h->key.src, &ip.words[2], sizeof(h->key.src));
		__builtin_memcpy(&h->key.dst, &ip.words[6], sizeof(h->key.dst));
		whole = skip_extensions(skb, h);
	} else {
		return false;
	}
	if (whole)
		decode_transport(skb, h, ipv4_cmt);
	merge_paths(h);
	return true;
}

INLINE bool is_control(const struct header *h)
{
	return h->segment && (h->flags & (TCP_SYN | TCP_RST) || h->length == h->header_len);
}

INLINE bool accepts(const struct header *h)
{
	const __u16 accept = TCP_SYN | TCP_ACK | TCP_ECE | TCP_CMT;

	return (h->flags & (accept | TCP_RST | TCP_CWR)) == accept;
}

INLINE enum event event_of(const struct header *h)
{
	if (h->flags & (TCP_FIN | TCP_RST))
		return EVENT_CLOSE;
	if (h->flags & TCP_SYN)
		return EVENT_OPEN;
	return h->length > h->header_len ? EVENT_DATA : EVENT_CONTINUE;
}

/* Here an aggregate's segment size is known, and need not be guessed from the MTU. */
INLINE __u32 wire_size(struct __sk_buff *skb, const struct header *h, __u32 mtu, const struct framing *framing)
{
	__u32 room = skb->gso_size;

	if (!room && h->length > mtu && mtu > h->header_len)
		room = mtu - h->header_len;
	return framing_aggregate_size(framing, h->length, h->header_len, room);
}

/* Sets and clears bits of a 16-bit word in IPv4's header. The word and the
 * checksum change by opposite amounts, so a device's sum of the frame holds.
 */
INLINE bool edit_ipv4(struct __sk_buff *skb, const struct header *h, __u32 at, __u16 set, __u16 clear)
{
	__be16 from, to;

	if (bpf_skb_load_bytes(skb, h->network_at + at, &from, sizeof(from)))
		return false;
	to = (from | bpf_htons(set)) & ~bpf_htons(clear);
	return from == to || (!bpf_l3_csum_replace(skb, h->network_at + IPV4_CHECKSUM_AT, from, to, sizeof(to)) &&
			      !bpf_skb_store_bytes(skb, h->network_at + at, &to, sizeof(to), 0));
}

INLINE void set_ce(struct __sk_buff *skb, const struct header *h)
{
	__be16 word;

	if (!h->ipv6) {
		edit_ipv4(skb, h, 0, CE, 0);
	} else if (!bpf_skb_load_bytes(skb, h->network_at, &word, sizeof(word))) {
		word |= bpf_htons(CE << 4);
		bpf_skb_store_bytes(skb, h->network_at, &word, sizeof(word), BPF_F_RECOMPUTE_CSUM);
	}
}

/* The checksum is changed first: that makes both places writable, so the
 * store cannot fail after it. The helper leaves an offloaded checksum alone.
 */
INLINE bool clear_cmt(struct __sk_buff *skb, const struct header *h)
{
	__be16 from, to;

	if (!h->ipv6)
		return edit_ipv4(skb, h, IPV4_FLAGS_AT, 0, IPV4_CMT);
	if (bpf_skb_load_bytes(skb, h->transport_at + TCP_FLAGS_AT, &from, sizeof(from)))
		return false;
	to = from & ~bpf_htons(TCP_IPV6_CMT);
	return !bpf_l4_csum_replace(skb, h->transport_at + TCP_CHECKSUM_AT, from, to, sizeof(to)) &&
	       !bpf_skb_store_bytes(skb, h->transport_at + TCP_FLAGS_AT, &to, sizeof(to), 0);
}
