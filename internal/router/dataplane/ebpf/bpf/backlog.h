/* Carries the queue's backlog forward between acnsd's readings of the qdisc:
 * arrivals add to it and time drains it. A reading is coarser than that (the
 * qdisc counts its head packet whole), so it only bounds the estimate.
 */
#pragma once

#include "constants_gen.h"
#include "marker/bpf/marker.h"

/* acnsd's latest reading. At some moment between began and ended, the backlog
 * was between least and most. These are negative while a shaper has tokens.
 */
struct reading {
	duration_t began, ended;
	rate_t rate; /* zero if there is no reading */
	rate_t level;
	duration_t target;
	__s64 least, most;
	__u64 passed; /* the backlog's own count, when the reading began */
	__u32 limit, burst;
};

struct backlog {
	struct reading reading;
	/* In billionths of a byte, so that no time is lost to rounding. */
	__s64 level;
	duration_t at;
	__u64 passed;  /* bytes ever added */
	__u32 largest; /* of the packets added lately, aggregates included */
};

/* What is left of a level after some time. It holds up to 300 Gbit/s. */
INLINE __s64 drained(const struct reading *r, __s64 level, duration_t time)
{
	time = min(max(time, 0), STALE_AFTER);
	return max(level - (__s64)r->rate * time, -(__s64)r->burst * SECOND);
}

INLINE void backlog_advance(struct backlog *b, duration_t now)
{
	b->level = drained(&b->reading, b->level, now - b->at);
	b->at = max(b->at, now);
}

INLINE void backlog_adopt(struct backlog *b, duration_t now, const struct reading *r)
{
	__s64 since = min(b->passed - r->passed, r->limit);
	__s64 least = drained(r, r->least * SECOND, now - r->began);
	__s64 most = drained(r, r->most * SECOND, now - r->ended) + since * SECOND;

	backlog_advance(b, now);
	b->level = min(max(b->level, least), most);
	b->reading = *r;
	b->largest -= b->largest / LARGEST_DECAY;
}

/* Sets q to the queue as a packet finds it. */
INLINE void backlog_queue(struct backlog *b, duration_t now, struct queue *q)
{
	const struct reading *r = &b->reading;

	backlog_advance(b, now);
	q->backlog = b->level > 0 ? (__u64)b->level / SECOND : 0;
	q->limit = r->limit;
	/* A reading far ahead is from a process in another time namespace. */
	q->rate = now - r->began <= STALE_AFTER && r->began - now <= STALE_AFTER ? r->rate : 0;
	q->level = r->level;
	q->target = r->target;
}

INLINE void backlog_add(struct backlog *b, __u32 size)
{
	b->passed += size;
	b->largest = max(b->largest, size);
	b->level = min(b->level + size * SECOND, b->reading.limit * SECOND);
}
