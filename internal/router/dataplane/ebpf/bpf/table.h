/* The table of flows, with the promises of package flowtable: a cap, and
 * no eviction of an established flow for a newcomer.
 *
 * The kernel's hash maps are keyed at random but keep no order. So the keys of
 * the latest newcomers wait in a ring, and a full table makes room from those.
 * acnsd removes what has expired (../sweep.go).
 *
 * These fields are written without a lock. A flow's packets reach one CPU at a
 * time as a rule, and a race costs no more than one flow's history.
 */
#pragma once

#include <linux/errno.h>

#include "constants_gen.h"
#include "marker/bpf/flow.h"
#include "marker/bpf/host.h"
#include "internal/router/dataplane/packet/bpf/packet.h"

/* How many keys of the ring one packet may try. */
#define EVICTION_TRIES 2

struct entry {
	struct flow law;
	duration_t first_seen, last_seen;
	__s8 priority;
	__u8 packets; /* stops at PROVEN_AFTER */
	bool closing, midstream, acns;
};

/* What one packet did to the table. */
struct churn {
	__u8 added, evicted, refused;
};

/* acnsd sets the sizes. Entries are allocated as flows arrive: clearing them all at
 * the start would keep a processor from its packets for tens of milliseconds.
 */
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, struct key);
	__type(value, struct entry);
	__uint(max_entries, 1);
} flows SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_QUEUE);
	__type(value, struct key);
	__uint(max_entries, 1);
} newcomers SEC(".maps");

/* In one turn of the loop, each flow may move to a new host. */
#define MAX_HOST (2 * MAX_ORDERS)

/* By an order's number. Number 0 is no host, and is never written. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__type(key, __u32);
	__type(value, struct host);
	__uint(max_entries, MAX_HOST + 1);
} hosts SEC(".maps");

/* The twin of dataplane.Order. */
struct flow_order {
	rate_t share;
	__u16 host;
	__s8 priority;
	__u8 conduct;
	bool pass, apart, ranked;
};

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__type(key, struct key);
	__type(value, struct flow_order);
	__uint(max_entries, MAX_ORDERS);
} flow_orders SEC(".maps");

static const struct entry blank_entry;

INLINE bool evict(duration_t now)
{
	struct key key;

	for (int i = 0; i < EVICTION_TRIES && !bpf_map_pop_elem(&newcomers, &key); i++) {
		struct entry *e = bpf_map_lookup_elem(&flows, &key);
		if (!e || (e->packets >= PROVEN_AFTER && !e->closing))
			continue;
		if (now - e->last_seen >= GRACE)
			return !bpf_map_delete_elem(&flows, &key);
		bpf_map_push_elem(&newcomers, &key, BPF_EXIST);
		break;
	}
	return false;
}

INLINE struct entry *admit(duration_t now, const struct key *key, struct churn *churn)
{
	long err = bpf_map_update_elem(&flows, key, &blank_entry, BPF_NOEXIST);

	if (err == -E2BIG && evict(now)) {
		churn->evicted = 1;
		err = bpf_map_update_elem(&flows, key, &blank_entry, BPF_NOEXIST);
	}
	if (!err) {
		churn->added = 1;
		bpf_map_push_elem(&newcomers, key, BPF_EXIST);
	}
	return bpf_map_lookup_elem(&flows, key);
}

/* Records a packet and returns its flow, or NULL if there is no room. */
INLINE struct entry *touch_flow(duration_t now, const struct header *h, struct churn *churn)
{
	struct entry *e = bpf_map_lookup_elem(&flows, &h->key) ?: admit(now, &h->key, churn);

	if (!e) {
		churn->refused++;
		return NULL;
	}
	enum event event = event_of(h);
	if (!e->packets || now - e->last_seen >= (e->closing ? LINGER : IDLE_TIMEOUT) ||
	    (event == EVENT_OPEN && e->closing)) {
		__builtin_memset(e, 0, sizeof(*e));
		e->first_seen = now;
		e->midstream = h->segment && !(h->flags & TCP_SYN);
	}
	if (e->packets < PROVEN_AFTER)
		e->packets++;
	e->last_seen = max(e->last_seen, now);
	e->closing = event == EVENT_CLOSE || (e->closing && event != EVENT_DATA);
	return e;
}
