/* Reading and rewriting the headers of a TCP segment. Whatever does not parse
 * is left alone. Nothing here writes through direct packet access, which would
 * make the kernel unshare every packet before the program runs.
 */
#pragma once

#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/in6.h>
#include <linux/ip.h>
#include <linux/ipv6.h>

#include "feedback.h"

/* Set by the loader. Elsewhere the verifier refuses what read_header() does. */
const volatile bool unaligned_reads_work;

#define MAX_DIRECT_OFFSET 0xff
#define MAX_VLAN_TAGS 2
#define MAX_EXTENSION_HEADERS 6

#define OPTION_END 0
#define OPTION_NOP 1
#define OPTION_SACK 5
#define OPTION_MD5 19
#define OPTION_AO 29
#define MAX_OPTION_BYTES 40
#define TIMESTAMP_PREFIX 0x0101080a /* NOP, NOP, kind 8, length 10 */
#define TIMESTAMP_BYTES 12

struct tcp_header {
	__be16 source, dest;
	__be32 seq, ack;
	__be16 flags, window, check, urgent;
};

/* What the shim needs of a packet. Numbers are in host byte order. */
struct segment {
	struct wire_key key;
	__u32 ip_offset, tcp_offset;
	__u32 seq, ack;
	__u32 length; /* of the payload */
	__u32 option_bytes;
	__u16 flags, window;
	__u16 ip_word;  /* the first 16 bits of the IP header, which hold ECN */
	__u16 fragment; /* IPv4's flags and offset */
	__u8 ecn;       /* enum ecn */
	bool cmt;       /* IP-CMT, wherever this IP version keeps it */
	bool ipv6;
};

struct tcp_options {
	__u32 sack_left, sack_right; /* the first block, which is the newest */
	bool sack;
	bool signature; /* TCP-MD5 or TCP-AO, which cover the flags */
};

static __always_inline bool before(__u32 a, __u32 b)
{
	return (__s32)(a - b) < 0;
}

static __always_inline bool after(__u32 a, __u32 b)
{
	return before(b, a);
}

static __always_inline bool within(__u32 seq, __u32 first, __u32 last)
{
	return seq - first <= last - first;
}

static __always_inline __u32 later(__u32 a, __u32 b)
{
	return after(a, b) ? a : b;
}

/* Copies a header, whose size must be a constant. It is seldom outside the packet's
 * first buffer, and there it can be read without a call.
 */
static __always_inline bool read_header(struct __sk_buff *skb, __u32 offset, void *to, const __u32 size)
{
	const __u32 *from = (void *)(long)skb->data + (offset & MAX_DIRECT_OFFSET);

	if (!unaligned_reads_work || offset > MAX_DIRECT_OFFSET || (void *)from + size > (void *)(long)skb->data_end)
		return !bpf_skb_load_bytes(skb, offset, to, size);
#pragma unroll
	for (int i = 0; i < size / sizeof(*from); i++)
		((__u32 *)to)[i] = from[i];
	return true;
}

/* The IP parsers return the offset at which the datagram ends, or 0. A length
 * of zero in the header means an aggregate of over 64 kB.
 */
static __always_inline __u32 parse_ipv4(struct __sk_buff *skb, struct segment *s, bool outgoing)
{
	struct iphdr ip;

	if (!read_header(skb, s->ip_offset, &ip, sizeof(ip)))
		return 0;
	s->fragment = bpf_ntohs(ip.frag_off);
	if (ip.version != 4 || ip.ihl < 5 || ip.protocol != IPPROTO_TCP || s->fragment & IPV4_FRAGMENT)
		return 0;
	s->key.local[2] = s->key.remote[2] = bpf_htonl(0xffff);
	s->key.local[3] = outgoing ? ip.saddr : ip.daddr;
	s->key.remote[3] = outgoing ? ip.daddr : ip.saddr;
	s->ip_word = bpf_ntohs(*(__be16 *)&ip);
	s->ecn = s->ip_word & 3;
	s->tcp_offset = s->ip_offset + ip.ihl * 4;
	return ip.tot_len ? s->ip_offset + bpf_ntohs(ip.tot_len) : skb->len;
}

/* Fragments cannot be followed, and an authentication header forbids changes. */
static __always_inline __u32 parse_ipv6(struct __sk_buff *skb, struct segment *s, bool outgoing)
{
	struct ipv6hdr ip;

	if (!read_header(skb, s->ip_offset, &ip, sizeof(ip)) || ip.version != 6)
		return 0;
	__u8 next = ip.nexthdr;
	s->tcp_offset = s->ip_offset + sizeof(ip);
	for (int i = 0; next != IPPROTO_TCP; i++) {
		struct ipv6_opt_hdr extension;

		if (i == MAX_EXTENSION_HEADERS ||
		    (next != IPPROTO_HOPOPTS && next != IPPROTO_ROUTING && next != IPPROTO_DSTOPTS) ||
		    bpf_skb_load_bytes(skb, s->tcp_offset, &extension, sizeof(extension)))
			return 0;
		next = extension.nexthdr;
		s->tcp_offset += (extension.hdrlen + 1) * 8;
	}
	__builtin_memcpy(s->key.local, outgoing ? &ip.saddr : &ip.daddr, sizeof(ip.saddr));
	__builtin_memcpy(s->key.remote, outgoing ? &ip.daddr : &ip.saddr, sizeof(ip.saddr));
	s->ipv6 = true;
	s->ip_word = bpf_ntohs(*(__be16 *)&ip);
	s->ecn = s->ip_word >> 4 & 3;
	return ip.payload_len ? s->ip_offset + sizeof(ip) + bpf_ntohs(ip.payload_len) : skb->len;
}

static __always_inline bool is_vlan(__be16 protocol)
{
	return protocol == bpf_htons(ETH_P_8021Q) || protocol == bpf_htons(ETH_P_8021AD);
}

/* Fills s, which must be zeroed. link_bytes is the length of the link header. */
static __always_inline bool parse_segment(struct __sk_buff *skb, struct segment *s, __u32 link_bytes,
					  bool outgoing)
{
	__be16 protocol = skb->protocol;
	struct tcp_header tcp;
	__u32 end = 0;

	s->ip_offset = link_bytes;
	for (int i = 0; link_bytes && i < MAX_VLAN_TAGS && is_vlan(protocol); i++) {
		s->ip_offset += 4;
		if (bpf_skb_load_bytes(skb, s->ip_offset - 2, &protocol, sizeof(protocol)))
			return false;
	}
	if (protocol == bpf_htons(ETH_P_IP))
		end = parse_ipv4(skb, s, outgoing);
	else if (protocol == bpf_htons(ETH_P_IPV6))
		end = parse_ipv6(skb, s, outgoing);
	if (!end || end > skb->len || !read_header(skb, s->tcp_offset, &tcp, sizeof(tcp)))
		return false;

	s->flags = bpf_ntohs(tcp.flags);
	__u32 header = (s->flags >> 12) * 4;
	if (header < sizeof(tcp) || s->tcp_offset + header > end)
		return false;
	s->option_bytes = header - sizeof(tcp);
	s->length = end - s->tcp_offset - header;
	s->key.local_port = outgoing ? tcp.source : tcp.dest;
	s->key.remote_port = outgoing ? tcp.dest : tcp.source;
	s->seq = bpf_ntohl(tcp.seq);
	s->ack = bpf_ntohl(tcp.ack);
	s->window = bpf_ntohs(tcp.window);
	s->cmt = s->ipv6 ? s->flags & TCP_IPV6_CMT : s->fragment & IPV4_CMT;
	return true;
}

/* The shim's larger steps are global functions, which the verifier checks once
 * and not once for every path that leads to them. It requires that they test
 * their pointers and return an integer.
 */
__noinline int parse_options(struct __sk_buff *skb, const struct segment *s, struct tcp_options *o)
{
	if (!s || !o)
		return 0;
	__u32 at = s->tcp_offset + sizeof(struct tcp_header), end = at + s->option_bytes;

	for (int i = 0; i < MAX_OPTION_BYTES && at + 2 <= end; i++) {
		__u8 option[2];
		__be32 edges[2];

		if (bpf_skb_load_bytes(skb, at, option, sizeof(option)) || option[0] == OPTION_END)
			break;
		if (option[0] == OPTION_NOP) {
			at++;
			continue;
		}
		if (option[1] < 2 || at + option[1] > end)
			break;
		if (option[0] == OPTION_MD5 || option[0] == OPTION_AO) {
			o->signature = true;
			break;
		}
		if (option[0] == OPTION_SACK && option[1] >= 2 + sizeof(edges) &&
		    !bpf_skb_load_bytes(skb, at + 2, edges, sizeof(edges))) {
			o->sack = true;
			o->sack_left = bpf_ntohl(edges[0]);
			o->sack_right = bpf_ntohl(edges[1]);
			break;
		}
		at += option[1];
	}
	return 0;
}

/* Reads the options unless they are the usual ones: none, or a timestamp. */
static __always_inline void find_sack(struct __sk_buff *skb, const struct segment *s, struct tcp_options *o)
{
	__be32 prefix;

	if (!s->option_bytes)
		return;
	if (s->option_bytes == TIMESTAMP_BYTES &&
	    read_header(skb, s->tcp_offset + sizeof(struct tcp_header), &prefix, sizeof(prefix)) &&
	    prefix == bpf_htonl(TIMESTAMP_PREFIX))
		return;
	parse_options(skb, s, o);
}

static __always_inline bool is_signed(struct __sk_buff *skb, const struct segment *s)
{
	struct tcp_options o = {};

	parse_options(skb, s, &o);
	return o.signature;
}

/* Each setter mends the checksum first. That lies behind the field and makes
 * the header writable, so the store that follows cannot fail. The helper leaves
 * alone a TCP checksum that the device has yet to compute.
 */
static __always_inline void set_flags(struct __sk_buff *skb, struct segment *s, __u16 flags)
{
	__be16 word = bpf_htons(flags);

	if (flags == s->flags || bpf_l4_csum_replace(skb, s->tcp_offset + offsetof(struct tcp_header, check),
						     bpf_htons(s->flags), word, sizeof(word)))
		return;
	bpf_skb_store_bytes(skb, s->tcp_offset + offsetof(struct tcp_header, flags), &word, sizeof(word), 0);
	s->flags = flags;
}

static __always_inline void set_source_port(struct __sk_buff *skb, const struct segment *s, __be16 from, __be16 to)
{
	if (!bpf_l4_csum_replace(skb, s->tcp_offset + offsetof(struct tcp_header, check), from, to, sizeof(to)))
		bpf_skb_store_bytes(skb, s->tcp_offset + offsetof(struct tcp_header, source), &to, sizeof(to), 0);
}

/* Sets the sequence or the acknowledgement number, by its offset in the header. */
static __always_inline void set_number(struct __sk_buff *skb, const struct segment *s, __u32 offset, __u32 from,
				       __u32 to)
{
	__be32 word = bpf_htonl(to);

	if (!bpf_l4_csum_replace(skb, s->tcp_offset + offsetof(struct tcp_header, check), bpf_htonl(from), word,
				 sizeof(word)))
		bpf_skb_store_bytes(skb, s->tcp_offset + offset, &word, sizeof(word), 0);
}

static __always_inline void set_ipv4_word(struct __sk_buff *skb, const struct segment *s, __u32 offset,
					  __u16 from, __u16 to)
{
	__be16 word = bpf_htons(to);

	if (from != to && !bpf_l3_csum_replace(skb, s->ip_offset + offsetof(struct iphdr, check),
					       bpf_htons(from), word, sizeof(word)))
		bpf_skb_store_bytes(skb, s->ip_offset + offset, &word, sizeof(word), 0);
}

static __always_inline void set_ecn(struct __sk_buff *skb, const struct segment *s, enum ecn ecn)
{
	if (!s->ipv6) {
		set_ipv4_word(skb, s, 0, s->ip_word, (s->ip_word & ~3) | ecn);
		return;
	}
	/* No header checksum cancels this change out of the sum that a device
	 * may have taken over the whole packet.
	 */
	__be16 word = bpf_htons((s->ip_word & ~0x30) | ecn << 4);
	bpf_skb_store_bytes(skb, s->ip_offset, &word, sizeof(word), BPF_F_RECOMPUTE_CSUM);
}

static __always_inline void set_cmt(struct __sk_buff *skb, struct segment *s, bool on)
{
	if (s->ipv6)
		set_flags(skb, s, on ? s->flags | TCP_IPV6_CMT : s->flags & ~TCP_IPV6_CMT);
	else
		set_ipv4_word(skb, s, offsetof(struct iphdr, frag_off), s->fragment,
			      on ? s->fragment | IPV4_CMT : s->fragment & ~IPV4_CMT);
}
