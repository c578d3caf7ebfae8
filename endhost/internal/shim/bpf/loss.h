/* Telling a path that drops our bits from one that is merely congested.
 *
 * TCP retransmits without ECT or IP-CMT, so behind such a path only
 * retransmissions arrive. Heavy congestion can look the same for a while. So the
 * host stops asking only for a time, and resumes if a lone request gets through.
 */
#pragma once

#include "hostile.h"

/* Flights in a row that must lose their requests, or all their new data. It takes
 * more if such packets are known to reach the peer.
 */
#define LOST_FLIGHTS_IF_UNKNOWN 2
#define LOST_FLIGHTS_IF_KNOWN 8

/* Doubles with each retry that fails. The peer soon withdraws from a connection
 * that carries much and never asks, and that ends the retries.
 */
#define RETRY_AFTER SECOND
#define MAX_RETRY_DOUBLINGS 6
#define RETRY_AGAIN_AFTER (SECOND / 4) /* one that proved nothing */

/* What became of the requests that an ACK moved the cursor over. */
struct acked_requests {
	__u32 end;    /* of the last one, as far as the cursor */
	bool passed;  /* there was one */
	bool arrived; /* one of them was not retransmitted */
	bool cleared; /* a router's fallback took IP-CMT off on the way */
};

/* Records that the bytes before end were lost, and reports whether that counts.
 * Congestion can take a whole flight, so each counts only once.
 */
static __always_inline bool lose_flight(struct lost_flights *s, __u32 end, __u32 snd_nxt)
{
	if (s->count && !after(end, s->next_flight))
		return false;
	s->next_flight = snd_nxt;
	s->count++;
	return true;
}

static __always_inline bool too_many_lost(const struct lost_flights *s, const struct wire_key *key)
{
	return s->count >= (s->ever_arrived || data_is_trusted(key) ? LOST_FLIGHTS_IF_KNOWN : LOST_FLIGHTS_IF_UNKNOWN);
}

static __always_inline void flight_arrived(struct lost_flights *s)
{
	s->count = 0;
	s->ever_arrived = true;
}

static __always_inline void retry_later(struct asker *a)
{
	a->retry_at = now() + (RETRY_AFTER << a->retries);
	if (a->retries < MAX_RETRY_DOUBLINGS)
		a->retries++;
}

static __always_inline void suspend(struct connection *c, enum reason reason)
{
	bool was_asking = asking(c);

	c->feedback.answers.own_losses++;
	stop_asking(c, reason);
	if (was_asking)
		retry_later(&c->asker);
}

/* fresh is the part of what an ACK newly reports that was never retransmitted. */
static __always_inline void watch_ect(const struct wire_key *key, struct connection *c,
				      const struct range *fresh)
{
	struct lost_flights *lost = &c->asker.lost_ect;

	if (before(fresh->start, fresh->end)) {
		if (!lost->ever_arrived && c->mode == MODE_ECN)
			report_finding(key, FOUND_ONE_WAY);
		flight_arrived(lost);
	} else if (lose_flight(lost, fresh->end, c->snd_nxt)) {
		/* A short connection ends before it has lost enough flights. */
		if (!lost->ever_arrived && !c->feedback.answers.live)
			report_finding(key, ecn_by_offer(c) ? FOUND_LIKELY_FAILURE : FOUND_LOSS);
		if (too_many_lost(lost, key)) {
			report_finding(key, ecn_by_offer(c) ? FOUND_FAILURE : FOUND_LOSS);
			c->bleach = true;
			suspend(c, REASON_ECT_LOST);
		}
	}
}

static __always_inline void watch_requests(const struct wire_key *key, struct connection *c,
					   const struct acked_requests *acked)
{
	struct asker *a = &c->asker;
	struct lost_flights *lost = &a->lost_requests;

	if (acked->arrived && acked->cleared && a->retry_at) {
		/* That says nothing of the path beyond the router. */
		a->retry_at = now() + RETRY_AGAIN_AFTER;
	} else if (acked->arrived) {
		if (!lost->ever_arrived || lost->count)
			report_finding(key, FOUND_SUCCESS);
		flight_arrived(lost);
		if (a->retry_at) {
			flight_arrived(&a->lost_ect);
			a->retries = 0;
			resume(c);
		}
	} else if (acked->passed && a->retry_at) {
		if (a->asked_at >= a->retry_at)
			retry_later(a);
	} else if (acked->passed && lose_flight(lost, acked->end, c->snd_nxt)) {
		if (!lost->ever_arrived)
			report_finding(key, FOUND_LOSS);
		if (too_many_lost(lost, key))
			suspend(c, REASON_REQUESTS_LOST);
	}
}
