/* The sender's half, on the way out: which data becomes a request.
 *
 * An ACNS router marks requests only. A plain ECN router marks any packet, and
 * its mark on a request reads as a freeze. So some data must go unasked, and an
 * ECE for that data gives the plain router away. It also gives away a peer whose
 * agent is gone, since a kernel repeats ECE until it sees CWR.
 */
#pragma once

#include "state.h"

/* However small the gap, so many asked segments are followed by a stretch of
 * unasked ones that is long enough, in number or in time, to get a delayed ACK
 * to itself. That is rarer while the answers prove that all is well.
 */
#define BUSY_SEGMENTS 8
#define BUSY_SEGMENTS_PROVEN 64
#define QUIET_SEGMENTS 3
#define QUIET_TIME (100 * MILLISECOND)

/* Only an agent echoes a freeze, and a kernel makes a fallback of it. This many
 * fallbacks without a freeze are a reason to look.
 */
#define FALLBACKS_TO_DOUBT 4

/* A flow that sends little asks this often, however large the gap. */
#define REQUEST_INTERVAL (20 * MILLISECOND)

/* One that keeps a single request in flight still asks this often, or routers
 * would take it for a plain ECN flow.
 */
#define LONE_REQUEST_INTERVAL (400 * MILLISECOND)

/* After this many flights lost their requests, risk only one at a time. */
#define LOST_FLIGHTS_TO_DOUBT 2

/* Spreads the ring over the whole window, with room to spare. */
#define REQUESTS_PER_WINDOW 48

static __always_inline bool was_quiet(const struct asker *a)
{
	return a->unasked >= QUIET_SEGMENTS || (a->unasked && now() - a->asked_at >= QUIET_TIME);
}

/* Only an ACNS router turns a request into a fallback. */
static __always_inline __u32 busy_limit(const struct asker *a)
{
	return a->router_seen && a->bare_fallbacks < FALLBACKS_TO_DOUBT ? BUSY_SEGMENTS_PROVEN : BUSY_SEGMENTS;
}

static __always_inline bool request_due(const struct asker *a, __u32 gap, __u32 cwnd)
{
	__u64 waited = now() - a->asked_at;
	bool alone = ring_empty(&a->ring) || waited >= LONE_REQUEST_INTERVAL;

	if (!a->asked_at)
		return true;
	if (!gap || ring_full(&a->ring, REQUEST_SLOTS))
		return false;
	if (a->retry_at)
		return a->asked_at < a->retry_at && now() >= a->retry_at;
	if (!a->lost_requests.ever_arrived || a->lost_requests.count >= LOST_FLIGHTS_TO_DOUBT)
		return alone;
	if (wary(a))
		return alone && was_quiet(a);
	if (a->busy >= busy_limit(a))
		return false;
	if (gap < cwnd / REQUESTS_PER_WINDOW)
		gap = cwnd / REQUESTS_PER_WINDOW;
	return a->since_request >= gap || waited >= REQUEST_INTERVAL;
}

/* Handles new data that is ECN-capable, and reports whether it asked. */
__noinline int send_request(struct __sk_buff *skb, struct segment *s, struct asker *a, __u32 gap, __u32 cwnd)
{
	if (!s || !a)
		return false;
	__u32 segments = a->mss ? (s->length + a->mss - 1) / a->mss : 1;
	__u32 end = s->seq + s->length;

	if (was_quiet(a))
		a->busy = 0;
	if (!request_due(a, gap, cwnd)) {
		a->since_request += segments;
		a->unasked += segments;
		/* A CWR here would hide that the peer repeats ECE. */
		if (a->bare_fallbacks >= FALLBACKS_TO_DOUBT && !a->retry_at)
			set_flags(skb, s, s->flags & ~TCP_CWR);
		return false;
	}
	struct range *newest = &a->requests[(a->ring.head - 1) % REQUEST_SLOTS];
	if (!ring_empty(&a->ring) && newest->end == s->seq)
		newest->end = end;
	else
		ring_push(&a->ring, a->requests, REQUEST_SLOTS, (struct range){ s->seq, end });
	a->asked_at = now();
	a->since_request = segments;
	a->unasked = 0;
	a->busy += segments;
	set_cmt(skb, s, true);
	count(EVENT_REQUEST_SENT);
	return true;
}
