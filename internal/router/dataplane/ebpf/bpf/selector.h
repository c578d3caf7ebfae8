/* Foretells whether HTB will put a packet in the governed class: the twin of
 * dataplane.Selector.
 */
#pragma once

#include <linux/if_ether.h>

#include "constants_gen.h"
#include "opaque.h"

struct word {
	__u32 offset, value, mask;
};

struct match {
	__u32 priority, mark, mark_mask;
	__u8 ip_version, word_count;
	bool selected;
	struct word words[MAX_WORDS];
};

struct selector {
	__u32 match_count;
	bool otherwise;
	struct match matches[MAX_MATCHES];
};

/* A constant, so the verifier's work follows the matches in use. */
const volatile struct selector htb;

/* It branches on constants alone, so that the verifier has one path to follow. */
INLINE bool fits(struct __sk_buff *skb, __u32 network_at, const volatile struct match *m)
{
	__u32 miss = (skb->mark & m->mark_mask) ^ m->mark;

	if (m->priority)
		miss |= skb->priority ^ m->priority;
	if (m->ip_version)
		miss |= skb->protocol ^ (m->ip_version == 4 ? bpf_htons(ETH_P_IP) : bpf_htons(ETH_P_IPV6));
#pragma nounroll
	for (__u32 i = 0; i < m->word_count && i < MAX_WORDS; i++) {
		__be32 word;
		miss |= bpf_skb_load_bytes(skb, network_at + m->words[i].offset, &word, sizeof(word));
		miss |= (bpf_ntohl(word) & m->words[i].mask) ^ m->words[i].value;
	}
	return !opaque(miss);
}

INLINE bool selects(struct __sk_buff *skb, __u32 network_at)
{
#pragma nounroll
	for (__u32 i = 0; i < htb.match_count && i < MAX_MATCHES; i++)
		if (fits(skb, network_at, &htb.matches[i]))
			return htb.matches[i].selected;
	return htb.otherwise;
}
