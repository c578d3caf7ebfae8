/* What the shim remembers.
 *
 * A connection's outgoing packets pass under its socket's lock, while incoming
 * ones pass on any CPU at the same time. So each field of a connection is
 * written in one direction only.
 */
#pragma once

#include "constants_gen.h"
#include "packet.h"

/* After those of enum event comes a counter for each enum reason. */
#define EVENTS (FIRST_REASON_EVENT + REASONS)

enum mode { MODE_OPENING, MODE_PLAIN, MODE_ECN, MODE_ACNS };

struct range {
	__u32 start, end;
};

/* A ring of ranges is filled in one direction and emptied in the other. The
 * filler may extend the newest range just as it is taken. So the taker notes
 * where that ended, and takes it again if it has grown; its slot stays unused.
 */
struct ring {
	__u32 head;
	__u32 tail, taken_end;
};

#define REQUEST_SLOTS 64
#define MARK_SLOTS 16

static __always_inline bool ring_empty(const struct ring *r)
{
	return r->head == r->tail;
}

static __always_inline bool ring_full(const struct ring *r, __u32 slots)
{
	return r->head - r->tail >= slots - 1;
}

static __always_inline void ring_push(struct ring *r, struct range *ranges, __u32 slots, struct range range)
{
	ranges[r->head % slots] = range;
	barrier();
	r->head++;
}

static __always_inline void ring_pop(struct ring *r, __u32 end)
{
	r->taken_end = end;
	r->tail++;
}

static __always_inline void ring_recover(struct ring *r, const struct range *ranges, __u32 slots)
{
	if (r->tail && ranges[(r->tail - 1) % slots].end != r->taken_end) {
		r->tail--;
		r->taken_end = ranges[(r->tail - 1) % slots].end;
	}
}

/* Counts the flights in a row that lost something; see lose_flight(). */
struct lost_flights {
	__u32 next_flight; /* the first byte sent after the latest loss */
	__u8 count;
	bool ever_arrived;
};

/* The host as a sender of data. */
struct asker {
	/* Written on the way out. */
	__u64 asked_at;
	__u32 resent_to; /* end of the highest retransmission */
	__u32 mss;
	__u32 since_request; /* segments since the latest request began */
	__u32 unasked;       /* segments since it ended */
	__u32 busy;          /* segments asked since the last quiet stretch */
	struct range requests[REQUEST_SLOTS];
	struct ring ring;
	bool sent_ect;

	/* Written on the way in. */
	__u64 wary_until;
	__u64 retry_at; /* if not 0, requests are suspended and one may go then */
	__u32 reach;       /* the highest byte that the peer has reported, by ACK or SACK */
	__u32 answered_to; /* the answers so far stand for the bytes below this */
	struct lost_flights lost_requests, lost_ect;
	__u32 bare_fallbacks; /* since the latest freeze */
	__u8 repeats;         /* see LATCHED_ACKS */
	__u8 retries;
	bool after_fallback; /* every ACK since a fallback has had ECE alone */
	bool router_seen;    /* a fallback came since the latest plain mark */
	bool bottleneck_is_plain;
	bool pass_ece; /* the latest ECE was TCP's to see */
};

/* The host as a receiver of data. */
struct echoer {
	/* Written on the way in. */
	__u64 unasked_since;
	__u64 hurried_at; /* when a request last forced an ACK */
	__u32 unasked; /* packets since the latest request or, without ACNS, ECT */
	__u32 highest; /* end of the highest data that arrived */
	struct range marks[MARK_SLOTS];
	__u8 commands[MARK_SLOTS];
	struct ring ring;
	bool started;   /* data has arrived */
	bool ect_missing; /* see watch_peer_ect() */
	__u8 withdrawn; /* enum reason */

	/* Written on the way out. */
	__u8 withdrawals_sent;
	__u32 reach; /* the highest byte reported to the peer */
};

struct connection {
	struct feedback feedback; /* first, where the congestion controls look */
	__u64 cookie;  /* of the socket; 0 until it has sent */
	__u64 sent_at; /* for the sweep */
	__u64 wrote_at; /* when new data last left; 0 if none has */
	__u32 isn;
	__u32 snd_una, snd_nxt;
	__u32 rcv_nxt, rcv_wnd; /* as last told to the peer */
	__u32 peer_fin_end;
	__u32 ifindex; /* the first device that new data passes */
	__u8 mode;   /* enum mode: what was negotiated */
	__u8 reason; /* enum reason: why the host does not ask */
	__u8 syn_retries;
	bool offered, twins, offer_reset;
	bool bleach; /* send no ECT, whatever TCP believes */
	bool fin_sent, fin_received;
	struct asker asker;
	struct echoer echoer;
};

/* A passive open that is not complete. These are kept apart so that a flood of
 * SYNs can push out nothing but other handshakes.
 */
struct handshake {
	struct range offer; /* the acknowledgements that fit the SYN that offered */
	__u32 isn, rcv_nxt, rcv_wnd;
	__u8 mode, reason;
	__u8 replies; /* SYN-ACKs sent */
	bool offered, bleach;
	__u32 ifindex; /* where the SYN-ACK left */
};

/* The loader sets the size. */
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 1);
	__type(key, struct wire_key);
	__type(value, struct connection);
} connections SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 16384);
	__type(key, struct wire_key);
	__type(value, struct handshake);
} handshakes SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, EVENTS);
	__type(key, __u32);
	__type(value, __u64);
} events SEC(".maps");

static __always_inline void count(__u32 event)
{
	__u64 *n = bpf_map_lookup_elem(&events, &event);

	if (n)
		++*n;
}

/* Ticks are fine enough for every timer here, and cheaper to read. */
static __always_inline __u64 now(void)
{
	return bpf_ktime_get_coarse_ns();
}

/* Ends the host's requests on a connection. */
static __always_inline void stop_asking(struct connection *c, enum reason reason)
{
	c->feedback.answers.live = false;
	c->asker.retry_at = 0;
	c->reason = reason;
	count(FIRST_REASON_EVENT + reason);
}

/* Asks again after losses had stopped it. */
static __always_inline void resume(struct connection *c)
{
	c->bleach = false;
	c->asker.retry_at = 0;
	c->reason = NO_REASON;
	c->feedback.answers.live = true;
	count(EVENT_RESUMED);
}

static __always_inline bool asking(const struct connection *c)
{
	return c->feedback.answers.live || c->asker.retry_at;
}

static __always_inline bool wary(const struct asker *a)
{
	return a->wary_until && now() < a->wary_until;
}
