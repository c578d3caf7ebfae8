/* Priority rules, at a cost that does not grow with their number.
 *
 * acnsd compiles them into one trie (../rules.go), which gives for a DSCP, a
 * port or an address the set of rules that it satisfies. The first rule that
 * is in the sets of all three wins.
 */
#pragma once

#include "constants_gen.h"
#include "internal/router/dataplane/packet/bpf/packet.h"

#define RULE_WORDS 4
#define MAX_RULES (RULE_WORDS * 64)

struct rule_key {
	__u32 bits; /* of field and value */
	__u32 field;
	struct address value; /* big-endian, from the left */
};

struct rule_set {
	__u64 words[RULE_WORDS];
};

struct {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__type(key, struct rule_key);
	__type(value, struct rule_set);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 1);
} rules SEC(".maps");

const volatile bool has_rules;
const volatile __s8 rule_priorities[MAX_RULES];

INLINE const struct rule_set *satisfied(enum field field, const struct address *value)
{
	struct rule_key key = { .bits = 8 * (sizeof(key) - sizeof(key.bits)), .field = field, .value = *value };

	return bpf_map_lookup_elem(&rules, &key);
}

INLINE const struct rule_set *satisfied_by_number(enum field field, __u16 number)
{
	return satisfied(field, &(struct address){ { bpf_htonl((__u32)number << 16) } });
}

INLINE const struct rule_set *satisfied_by_address(const struct address *a)
{
	if (is_ipv4(a))
		return satisfied(FIELD_IPV4, &(struct address){ { a->words[3] } });
	return satisfied(FIELD_IPV6, a);
}

/* Keeps the rules that either end satisfies. Every field has a default entry,
 * so neither is NULL.
 */
INLINE bool narrow(struct rule_set *set, const struct rule_set *a, const struct rule_set *b)
{
	if (!a || !b)
		return false;
	for (int i = 0; i < RULE_WORDS; i++)
		set->words[i] &= a->words[i] | b->words[i];
	return true;
}

/* The index of the lowest bit: a count of the bits below it. */
INLINE __u32 lowest_bit(__u64 word)
{
	__u64 n = (word & -word) - 1;

	barrier_var(n);
	n -= (n >> 1) & 0x5555555555555555;
	n = (n & 0x3333333333333333) + ((n >> 2) & 0x3333333333333333);
	return ((n + (n >> 4)) & 0x0f0f0f0f0f0f0f0f) * 0x0101010101010101 >> 56 & 63;
}

INLINE __s32 priority_by_rules(const struct address *a, __u16 a_port, const struct address *b, __u16 b_port,
			       __u8 protocol, __u8 dscp)
{
	/* Other protocols have no ports, which either field says. */
	enum field port = protocol == IPPROTO_UDP ? FIELD_UDP_PORT : FIELD_TCP_PORT;
	const struct rule_set *by_dscp = has_rules ? satisfied_by_number(FIELD_DSCP, dscp) : NULL;

	if (!by_dscp)
		return priority_of(dscp);
	struct rule_set set = *by_dscp;
	if (narrow(&set, satisfied_by_number(port, a_port), satisfied_by_number(port, b_port)) &&
	    narrow(&set, satisfied_by_address(a), satisfied_by_address(b))) {
		for (int i = 0; i < RULE_WORDS; i++)
			if (set.words[i])
				return rule_priorities[i * 64 + lowest_bit(set.words[i])];
	}
	return priority_of(dscp);
}
