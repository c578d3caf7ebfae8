/* Reads what steering needs of a TCP header, its options included. */
#pragma once

#include "internal/router/dataplane/packet/bpf/packet.h"

#define TCP_ACK_AT 8
#define TCP_WINDOW_AT 14
#define MAX_SCALE 14

enum option {
	OPTION_END = 0,
	OPTION_NOP = 1,
	OPTION_MSS = 2,
	OPTION_SCALE = 3,
	OPTION_SACK_PERMITTED = 4,
	OPTION_TIMESTAMPS = 8,
	OPTION_MD5 = 19,
	OPTION_AO = 29,
	OPTION_MPTCP = 30,
};

/* Two NOPs and the head of a timestamps option: how nearly every segment begins. */
#define USUAL_OPTIONS 0x0101080a
#define USUAL_OPTIONS_LEN 12

/* MPTCP's subtypes (RFC 8684), and the flags of a DSS option. */
#define MP_JOIN 1
#define MP_DSS 2
#define DSS_ACK 1
#define DSS_LONG_ACK 2

struct segment {
	__u32 seq, ack, end; /* end follows its last byte, SYN and FIN counted */
	__u32 payload;
	__u32 size;	    /* as an MSS counts it, of each in an aggregate; zero if unknown */
	__u32 tsval, tsecr; /* the timestamps */
	__u32 data_ack;	   /* MPTCP's, the low half */
	__u32 window, mss, scale;
	__u32 options; /* a bit for each kind below 32, and these: */
};

/* Kinds 0 and 1 have no length and say nothing, and 6 and 7 are obsolete. */
#define HAS_MALFORMED (1U << 0)
#define HAS_UNUSUAL (1U << 1) /* anything but the usual options, or none */
#define HAS_JOIN (1U << 6)
#define HAS_DATA_ACK (1U << 7)
#define HAS(option) (1U << (option))
#define HAS_SIGNATURE (HAS(OPTION_MD5) | HAS(OPTION_AO))

INLINE __u32 word_at(const __u8 *bytes)
{
	return (__u32)bytes[0] << 24 | bytes[1] << 16 | bytes[2] << 8 | bytes[3];
}

/* Takes one option, of which body holds the first bytes after kind and length. */
INLINE __u32 read_option(struct segment *s, __u32 kind, __u32 len, const __u8 *body)
{
	switch (kind) {
	case OPTION_MSS:
		s->mss = opaque(body[0] << 8 | body[1]);
		return len == 4 ? HAS(OPTION_MSS) : HAS_MALFORMED;
	case OPTION_SCALE:
		s->scale = min((__u32)body[0], MAX_SCALE);
		return len == 3 ? HAS(OPTION_SCALE) : HAS_MALFORMED;
	case OPTION_TIMESTAMPS:
		s->tsval = opaque(word_at(body));
		s->tsecr = opaque(word_at(body + 4));
		return len == 10 ? HAS(OPTION_TIMESTAMPS) : HAS_MALFORMED;
	case OPTION_SACK_PERMITTED:
	case OPTION_MD5:
	case OPTION_AO:
		return HAS(kind);
	case OPTION_MPTCP:
		if (len < 4)
			return HAS(OPTION_MPTCP);
		if (body[0] >> 4 == MP_JOIN)
			return HAS(OPTION_MPTCP) | HAS_JOIN;
		if (body[0] >> 4 != MP_DSS || !(body[1] & DSS_ACK) || len < (body[1] & DSS_LONG_ACK ? 12 : 8))
			return HAS(OPTION_MPTCP);
		s->data_ack = opaque(body[1] & DSS_LONG_ACK ? word_at(body + 6) : word_at(body + 2));
		return HAS(OPTION_MPTCP) | HAS_DATA_ACK;
	}
	return 0;
}

/* No sound header has this many options and runs of padding. */
#define MAX_OPTIONS 16
#define OPTION_HEAD 12
#define FOUR_NOPS 0x01010101

INLINE void read_options(struct __sk_buff *skb, __u32 at, __u32 left, struct segment *s)
{
#pragma nounroll
	for (int i = 0; i < MAX_OPTIONS; i++) {
		__u8 option[OPTION_HEAD] __attribute__((aligned(4))) = {};
		__u64 n = min(left, OPTION_HEAD) - 1;

		barrier_var(n);
		if (n >= OPTION_HEAD || bpf_skb_load_bytes(skb, at, option, n + 1) || option[0] == OPTION_END)
			return;
		/* Firewalls blank whole options with NOPs. */
		__u32 len = opaque(word_at(option) == FOUR_NOPS ? 4 : 1);
		if (option[0] != OPTION_NOP) {
			len = option[1];
			if (len < 2 || len > left)
				break;
			s->options = opaque(s->options | read_option(s, option[0], len, option + 2));
		}
		at = opaque(at + len);
		left = opaque(left - len);
	}
	if (left)
		s->options |= HAS_MALFORMED;
}

/* Fills in s, which is zero, for a packet with a sound TCP header. */
INLINE bool read_segment(struct __sk_buff *skb, const struct header *h, __u32 mtu, struct segment *s)
{
	__u32 options_len = h->network_at + h->header_len - h->transport_at - TCP_LEN;
	__be32 words[(TCP_LEN + USUAL_OPTIONS_LEN) / 4] = {};

	if (options_len == USUAL_OPTIONS_LEN ? bpf_skb_load_bytes(skb, h->transport_at, words, sizeof(words)) :
					       bpf_skb_load_bytes(skb, h->transport_at, words, TCP_LEN))
		return false;
	s->seq = bpf_ntohl(words[1]);
	s->ack = bpf_ntohl(words[2]);
	s->window = bpf_ntohl(words[3]) & 0xffff;
	s->payload = h->length - h->header_len;
	__u32 each = min(skb->gso_size ?: s->payload, s->payload);
	s->size = opaque(each + h->header_len <= mtu ? each + options_len : 0);
	s->end = s->seq + s->payload + (h->flags & TCP_FIN) + (h->flags & TCP_SYN) / TCP_SYN;
	if (words[5] == bpf_htonl(USUAL_OPTIONS)) {
		s->tsval = bpf_ntohl(words[6]);
		s->tsecr = bpf_ntohl(words[7]);
		s->options = HAS(OPTION_TIMESTAMPS);
	} else if (options_len) {
		s->options = HAS_UNUSUAL;
		read_options(skb, h->transport_at + TCP_LEN, options_len, s);
	}
	s->options = opaque(s->options);
	s->mss = opaque(s->mss);
	s->scale = opaque(s->scale);
	s->window = opaque(s->window);
	s->tsval = opaque(s->tsval);
	s->tsecr = opaque(s->tsecr);
	s->data_ack = opaque(s->data_ack);
	return true;
}

/* The checksum is changed first: that makes both places writable, so the store
 * cannot fail after it. The helper leaves an offloaded checksum alone.
 */
INLINE void write_window(struct __sk_buff *skb, const struct header *h, __u16 from, __u16 to)
{
	__be16 field = bpf_htons(to);

	if (from != to && !bpf_l4_csum_replace(skb, h->transport_at + TCP_CHECKSUM_AT, bpf_htons(from), field, sizeof(field)))
		bpf_skb_store_bytes(skb, h->transport_at + TCP_WINDOW_AT, &field, sizeof(field), 0);
}

INLINE void write_ack(struct __sk_buff *skb, const struct header *h, __u32 from, __u32 to)
{
	__be32 field = bpf_htonl(to);

	if (!bpf_l4_csum_replace(skb, h->transport_at + TCP_CHECKSUM_AT, bpf_htonl(from), field, sizeof(field)))
		bpf_skb_store_bytes(skb, h->transport_at + TCP_ACK_AT, &field, sizeof(field), 0);
}
