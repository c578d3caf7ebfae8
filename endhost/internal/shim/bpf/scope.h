/* Where ACNS is spoken. The shim and the congestion controls share these maps,
 * and the loader fills them.
 */
#pragma once

#include "base.h"

/* The version comes first, so that an IPv6 prefix covers no IPv4 address. */
struct peer_key {
	__u32 bits; /* of the rest, in a prefix */
	__u32 ipv6;
	__u8 address[16]; /* as in struct wire_key */
};

struct {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 1);
	__type(key, struct peer_key);
	__type(value, __u8);
} peers SEC(".maps");

/* The indexes of the interfaces that are left out. */
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u8);
} excluded SEC(".maps");

static __always_inline bool is_peer(const __be32 address[4])
{
	struct peer_key key = {
		.bits = 8 * (sizeof(key) - sizeof(key.bits)),
		.ipv6 = address[0] || address[1] || address[2] != bpf_htonl(0xffff),
	};

	__builtin_memcpy(key.address, address, sizeof(key.address));
	return bpf_map_lookup_elem(&peers, &key);
}
