/* What the host has learnt of the path to each peer, so that a path which drops
 * or resets ACNS's or ECN's bits costs one connection and not all of them.
 *
 * A path can fail in the handshake or later, and each stage has its own record.
 * Connections on several CPUs update these without a lock. A lost update costs
 * at most that a path is tried, or avoided, once more.
 */
#pragma once

#include "state.h"

/* A loss may be chance, and so may any number while other connections to the
 * peer succeed, as when a burst overflows a queue.
 */
#define SUSPICIONS_TO_AVOID 2
#define TRUST_FOR (10 * SECOND)

/* Doubles with each retry that fails, up to 16 minutes. A program that connects
 * less often than that would meet nothing but retries, so after the first they
 * are also a number of connections apart, which doubles as well.
 */
#define AVOID_FOR (60 * SECOND)
#define AVOID_CONNECTIONS 4
#define MAX_DOUBLINGS 4

enum stage { STAGE_HANDSHAKE, STAGE_DATA, STAGES };

struct record {
	__u64 trusted_until, avoided_until;
	__s32 avoided_connections; /* yet to come */
	__u8 suspicions;	   /* since the last success */
	__u8 failures;		   /* times avoided, since the last pardon */
};

/* A SYN that has had no answer. */
struct unanswered {
	__u64 at; /* 0 if there is none */
	__u32 isn;
	__be16 local_port, remote_port;
	bool offer;
};

struct path {
	struct record records[STAGES];
	/* The rest is offer.h's. */
	struct unanswered syn, probe;
	__u64 silent_until; /* the peer does not answer plain SYNs either */
	bool in_doubt;	    /* an offer failed, and the cause is not known */
};

struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, MAX_PATHS);
	__type(key, __be32[4]);
	__type(value, struct path);
} paths SEC(".maps");

static const struct path blank_path;

static __always_inline struct path *known_path(const struct wire_key *key)
{
	return bpf_map_lookup_elem(&paths, key->remote);
}

static __always_inline struct path *path_to(const struct wire_key *key)
{
	struct path *path = known_path(key);

	if (path)
		return path;
	bpf_map_update_elem(&paths, key->remote, &blank_path, BPF_NOEXIST);
	return known_path(key);
}

static __always_inline bool is_trusted(const struct record *r)
{
	return now() < r->trusted_until;
}

static __always_inline bool is_avoided(const struct record *r)
{
	return now() < r->avoided_until || r->avoided_connections > 0;
}

/* Reports whether a new connection must do without ECN and ACNS, and counts it. */
static __always_inline bool avoids_next(struct record *r)
{
	bool avoided = is_avoided(r);

	if (r->avoided_connections > 0)
		r->avoided_connections--;
	return avoided;
}

static __always_inline void avoid(struct record *r)
{
	__u32 doublings = min(r->failures, MAX_DOUBLINGS);

	if (is_avoided(r))
		return;
	*r = (struct record){
		.avoided_until = now() + (AVOID_FOR << doublings),
		.avoided_connections = doublings ? AVOID_CONNECTIONS << doublings : 0,
		.failures = doublings + 1,
	};
	count(EVENT_PATH_FAILED);
}

/* All that can fail at this stage has worked. */
static __always_inline void pardon(struct record *r)
{
	*r = (struct record){ .trusted_until = now() + TRUST_FOR };
}

/* What a connection can find out about the data stage. */
enum finding {
	FOUND_FAILURE,
	FOUND_LIKELY_FAILURE, /* unless other connections succeed */
	FOUND_LOSS,	      /* that may be chance */
	FOUND_ONE_WAY,	      /* our bits reach the peer */
	FOUND_SUCCESS,
};

__noinline int report_finding(const struct wire_key *key, enum finding finding)
{
	struct path *path = key ? path_to(key) : NULL;

	if (!path)
		return 0;
	struct record *r = &path->records[STAGE_DATA];

	if (finding == FOUND_SUCCESS) {
		pardon(r);
	} else if (finding == FOUND_ONE_WAY) {
		r->trusted_until = now() + TRUST_FOR;
		r->suspicions = 0;
	} else if (finding == FOUND_FAILURE ||
		   (!is_trusted(r) && (finding == FOUND_LIKELY_FAILURE || ++r->suspicions >= SUSPICIONS_TO_AVOID))) {
		avoid(r);
	}
	return 0;
}

static __always_inline bool data_is_trusted(const struct wire_key *key)
{
	struct path *path = known_path(key);

	return path && is_trusted(&path->records[STAGE_DATA]);
}
