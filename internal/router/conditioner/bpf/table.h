/* The table of connections, which acnsd maps into its own memory.
 *
 * A connection lives in one of the WAYS places of the set that its key hashes
 * to. Nothing expires: a place is taken over only when a newcomer needs it, so a
 * connection that rests for hours is still steered when it wakes.
 *
 * Only taking a place needs a lock. Each other field has one writer as a rule:
 * the packets of one direction, or acnsd.
 */
#pragma once

#include "constants_gen.h"
#include "internal/router/dataplane/packet/bpf/packet.h"

/* Short times count ticks and wrap in an hour. Long ones count LONG_TICKs. */
typedef __u32 tick_t;
#define TICKS(d) ((tick_t)((d) >> TICK_SHIFT))
#define LONG_TICKS(d) ((__u32)((d) >> LONG_TICK_SHIFT))

/* The silence after which a steerable connection may lose its place. */
#define STEERABLE_GRACE (30 * SECOND)

struct stamp {
	__u32 value;
	tick_t at;
};

/* One direction of a connection. */
struct flow {
	/* Written by its own packets. */
	__u32 bytes; /* of the link */
	tick_t seen_at;
	tick_t queued_at;	    /* when a packet last joined a lane that may still hold it */
	__u32 lane_debt;	    /* nanoseconds that it is ahead of a light flow */
	__u32 drop_debt;	    /* and of the rate that it is held to; or its chances since a signal */
	struct stamp sent;	    /* the highest sequence number */
	/* Its TCP timestamps, when first seen. A tunnel has none, and counts its segments here. */
	union {
		struct stamp tsval;
		struct stamp epoch; /* those since a time */
	};
	union {
		struct stamp tsecr;
		__u32 earlier; /* those of the epoch before */
	};
	__u8 unlisted;		    /* LIST_UNITs of payload since acnsd last followed it */
	__u8 resent, dscp;
	__u8 lane; /* of its latest packet; zero before the first */
	bool finished, ignores_window;

	/* Written by the packets that acknowledge it. */
	bool plain_ack;	    /* the latest said nothing but its number */
	__u8 first_segments; /* bounds its first windows, if it began with others, until it has rested */
	struct stamp acked; /* the latest ACK that was passed on */
	__u32 edge;	    /* the furthest that its sender was allowed */
	__u32 allowed;	    /* the window, but for rounding and the edge; zero if the edge is unknown */
	__u32 offered;	    /* the receiver's own window, in the latest ACK */
	__u32 given;	    /* and what the sender got in its place */
	__u16 heard;	    /* the low half of the latest ACK that was seen */
	__u16 data_ack_distance; /* MPTCP's, in DATA_ACK_UNITs; zero until known */
	__u16 segment;

	/* Written by acnsd. */
	__u8 given_lane;  /* with HURRY, if it must not wait for its old lane to drain */
	__u8 chance_root; /* the square root of its chance of a signal */
	__u32 window;	  /* zero while acnsd has not said */
	__u32 police_cost;
};

INLINE bool has_begun(const struct flow *f)
{
	return f->sent.at;
}

struct connection {
	__u32 hash;
	struct key key; /* as it leaves the interface */
	__u32 serial;	/* counts the connections that have had this place */
	__u32 born, seen; /* in long ticks */
	__u32 side_rtt[2]; /* in ticks, to the end that sends each flow */
	/* One word, which acnsd replaces if it finds out what a missed handshake said. */
	__u8 state;
	bool sack;
	__u8 scale[2]; /* of each flow's window */

	__u8 opener, packets;
	bool closed;
	bool timed; /* its opener has sent an ACK; with NO_OPENER, either end */
	struct flow flows[2];
};

struct set {
	struct connection ways[WAYS];
};

struct table_lock {
	struct bpf_spin_lock lock;
};

/* acnsd sets the size, a power of two. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__type(key, __u32);
	__type(value, struct set);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1);
} connections SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__type(key, __u32);
	__type(value, struct table_lock);
	__uint(max_entries, 1);
} table_lock SEC(".maps");

#define KEY_WORDS (sizeof(struct key) / 4)

const volatile __u32 set_mask;
/* Random, so that nobody can aim connections at one set. */
const volatile __u64 hash_keys[KEY_WORDS + 1];

INLINE __u32 hash_of(const struct key *key)
{
	const __u32 *words = (const __u32 *)key;
	__u64 sum = hash_keys[KEY_WORDS];

	for (int i = 0; i < KEY_WORDS; i++)
		sum += hash_keys[i] * words[i];
	/* A linear sum alone would crowd consecutive ports into few sets. */
	return (sum ^ sum >> 32) * 0x9e3779b97f4a7c15 >> 32 | 1U << 31;
}

INLINE bool holds(const struct connection *c, __u32 hash, const struct key *key)
{
	const __u32 *a = (const __u32 *)&c->key, *b = (const __u32 *)key;
	__u32 difference = 0;

	if (c->hash != hash)
		return false;
	for (int i = 0; i < KEY_WORDS; i++)
		difference |= a[i] ^ b[i];
	return !difference;
}

/* How long ago the connection could have been evicted for a newcomer that goes in
 * the given direction. Negative means not yet.
 */
INLINE __s64 overdue(const struct connection *c, enum direction newcomer, duration_t now)
{
	__s64 grace = LONG_TICKS(c->state == STATE_STEERABLE ? STEERABLE_GRACE : QUIET_AFTER);
	/* Another CPU's clock may be ahead, but not by the weeks that a place may rest. */
	__s64 silence = (__s64)(__u32)(LONG_TICKS(now) - c->seen + LONG_TICKS(SECOND)) - LONG_TICKS(SECOND);

	if (!c->hash)
		return 1LL << 40;
	/* Arrivals come here before the firewall. One that nothing answers may be dropped
	 * there, so it yields at once to a packet that leaves, which has passed.
	 */
	bool unanswered = !c->flows[DIRECTION_EGRESS].bytes;
	/* Those that never got going, or have ended, go before any that rests. */
	if (unanswered || c->closed || c->packets < PROVEN_AFTER || (c->state == STATE_STEERABLE && !c->timed)) {
		if (silence >= LONG_TICKS(GRACE))
			return silence + (1LL << 32);
		return unanswered && newcomer == DIRECTION_EGRESS ? max(silence, 0) : -1;
	}
	return silence - grace;
}

/* Makes the place that of a connection that has yet to send. */
INLINE void renew(struct connection *c, __u32 hash, const struct key *key, duration_t now)
{
	__u32 serial = c->serial + 1;

	__builtin_memset(c, 0, sizeof(*c));
	c->serial = serial;
	c->born = c->seen = LONG_TICKS(now);
	c->state = key->protocol == IPPROTO_TCP ? STATE_MIDSTREAM : STATE_NOT_TCP;
	c->opener = NO_OPENER;
	c->flows[0].segment = c->flows[1].segment = USUAL_SEGMENT;
	c->key = *key;
	c->hash = hash;
}

/* Returns the connection and the index of its place, or NULL if there is no room.
 * ousted gets the hash of the one that has had to make room.
 */
INLINE struct connection *find_connection(const struct key *key, __u32 hash, enum direction dir, duration_t now, __u32 *place,
					  __u32 *ousted)
{
	__u32 index = hash & set_mask, zero = 0, way;
	struct set *set = bpf_map_lookup_elem(&connections, &index);

	if (!set)
		return NULL;
	for (way = 0; way < WAYS && !holds(&set->ways[way], hash, key); way++)
		;
	if (way == WAYS) {
		struct table_lock *l = bpf_map_lookup_elem(&table_lock, &zero);
		__s64 most = -1;

		if (!l)
			return NULL;
		bpf_spin_lock(&l->lock);
		for (__u32 i = 0; i < WAYS; i++) {
			/* Another CPU may have added this very connection. */
			__s64 claim = opaque(set->ways[i].hash == hash ? 1LL << 41 : overdue(&set->ways[i], dir, now));
			way = opaque(claim > most ? i : way);
			most = max(most, claim);
		}
		if (most >= 0) {
			*ousted = set->ways[way % WAYS].hash;
			renew(&set->ways[way % WAYS], hash, key, now);
		}
		bpf_spin_unlock(&l->lock);
		if (most < 0)
			return NULL;
	}
	way = opaque(way) % WAYS;
	*place = index * WAYS + way;
	return &set->ways[way];
}
