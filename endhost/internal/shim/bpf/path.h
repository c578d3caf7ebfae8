/* Remembers the peers on the way to which ACNS's or ECN's bits get packets
 * dropped, so that not every connection has to find out by a timeout.
 */
#pragma once

#include "state.h"

/* One failure may be chance, and so may any number while other connections to
 * the peer succeed, as when a burst of SYNs overflows a queue.
 */
#define FAILURES_TO_AVOID 2
#define TRUST_FOR (10 * SECOND)

/* Doubles with each further failure, up to 16 minutes. */
#define AVOID_FOR (60 * SECOND)
#define MAX_DOUBLINGS 4

enum stage { STAGE_HANDSHAKE, STAGE_DATA };

struct path_key {
	__be32 peer[4];
	__u32 stage;
};

struct path {
	__u64 until; /* trusted if there are no failures, else avoided */
	__u32 failures;
};

struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 4096);
	__type(key, struct path_key);
	__type(value, struct path);
} paths SEC(".maps");

static __always_inline struct path_key path_to(const struct wire_key *key, enum stage stage)
{
	return (struct path_key){ { key->remote[0], key->remote[1], key->remote[2], key->remote[3] }, stage };
}

static __always_inline void suspect_path(const struct wire_key *key, enum stage stage)
{
	struct path_key to = path_to(key, stage);
	struct path *known = bpf_map_lookup_elem(&paths, &to);
	struct path path = { .failures = known ? known->failures + 1 : 1 };

	if (known && now() < known->until)
		return;
	if (path.failures >= FAILURES_TO_AVOID) {
		__u32 doublings = path.failures - FAILURES_TO_AVOID;

		path.until = now() + (AVOID_FOR << (doublings < MAX_DOUBLINGS ? doublings : MAX_DOUBLINGS));
	}
	bpf_map_update_elem(&paths, &to, &path, BPF_ANY);
}

static __always_inline void trust_path(const struct wire_key *key, enum stage stage)
{
	struct path_key to = path_to(key, stage);
	struct path *known = bpf_map_lookup_elem(&paths, &to);
	struct path path = { .until = now() + TRUST_FOR };

	if (known)
		*known = path;
	else
		bpf_map_update_elem(&paths, &to, &path, BPF_ANY);
}

static __always_inline bool path_trusted(const struct wire_key *key, enum stage stage)
{
	struct path_key to = path_to(key, stage);
	struct path *known = bpf_map_lookup_elem(&paths, &to);

	return known && !known->failures && now() < known->until;
}

static __always_inline bool avoided_at(const struct wire_key *key, enum stage stage)
{
	struct path_key to = path_to(key, stage);
	struct path *known = bpf_map_lookup_elem(&paths, &to);

	return known && known->failures && now() < known->until;
}

static __always_inline bool path_avoided(const struct wire_key *key)
{
	return avoided_at(key, STAGE_HANDSHAKE) || avoided_at(key, STAGE_DATA);
}
