/* Lowers the receive window that a segment offers, and thins out ACKs.
 *
 * Whatever acnsd asks for, a sender never sees
 *   - a window above the receiver's own, or below one segment unless that is,
 *   - a right edge that retreats, unless the receiver's does,
 *   - a duplicate ACK whose window differs, or a window update whose does not.
 */
#pragma once

#include "handshake.h"

/* A window opens by at most this many times what is acknowledged. Slow start
 * needs one.
 */
#define OPENING_GAIN 2
/* Connections that begin this close together all find the link idle. So all but
 * the first get no more than TCP's usual first flight, and once those would
 * take the link its first_flights, the rest get the least that needs no delayed ACK.
 */
#define CROWD_GAP (30 * MILLISECOND)
#define INITIAL_SEGMENTS 10
#define CROWDED_SEGMENTS 2

/* In place of a window field: the sender is not to hear this ACK. */
#define THINNED (-1)

INLINE __u32 round_up(__u32 bytes, __u32 scale)
{
	return (bytes + (1U << scale) - 1) >> scale << scale;
}

/* Returns the window for a segment that acknowledges f, in bytes, but for the
 * edge. first is zero if f is not to be steered.
 */
INLINE __u32 next_allowed(const struct flow *f, __u32 first, __u32 newly_acked, __u32 offered)
{
	if (!first || f->window >= OPEN_WINDOW)
		return offered;
	if (f->first_segments)
		first = min(first, (__u32)f->first_segments * f->segment);
	/* acnsd hears of a flow within milliseconds of its first flight. */
	__u32 wanted = f->window ?: f->bytes > f->segment ? 2 * first : first;
	/* It follows the receiver's window down, so that it opens by steps again. */
	__u32 reach = max(min(f->allowed, f->offered) + OPENING_GAIN * min(newly_acked, 1U << 28), first);

	return max(min(wanted, reach), f->segment);
}

/* Counts a SYN, and returns the bound on its connection's first windows, if any. */
INLINE __u32 first_segments(struct side *side, const struct side *back, tick_t now)
{
	tick_t gap = now - side->opened_at;
	__u32 debt = repaid(side->opening_debt, gap);

	side->opened_at = now;
	side->opening_debt = debt;
	if (debt > back->first_flights)
		return CROWDED_SEGMENTS;
	side->opening_debt += cost_of(INITIAL_SEGMENTS * back->mtu, back->link_cost);
	return gap < TICKS(CROWD_GAP) ? INITIAL_SEGMENTS : 0;
}

/* The window of a SYN has no ACK to count from, and is never scaled. */
INLINE __u32 steer_syn(struct flow *f, const struct header *h, const struct segment *s, __u32 first)
{
	/* Should the answer accept ACNS, the sender needs its window whole. */
	if (h->flags & TCP_CMT)
		first = 0;
	f->allowed = next_allowed(f, first, 0, s->window);
	f->offered = s->window;
	f->given = min(max(f->allowed, f->given), s->window);
	return f->given;
}

/* Whether a later ACK will say all that this one does. That needs data on its
 * way to the receiver, and SACK, without which senders count ACKs. A bare one that
 * repeats an ACK that was thinned out tells of a hole.
 */
INLINE bool is_needless(const struct connection *c, const struct flow *f, const struct segment *s, bool plain, __u32 offered)
{
	bool window_update = offered < f->offered || (offered > f->offered && f->given == f->offered);

	return plain && f->plain_ack && c->sack && !window_update && (s->payload || (__u16)s->ack != f->heard) &&
	       seq_after(f->sent.value, s->ack + 1);
}

/* Returns the window field for a segment that acknowledges f, or THINNED. */
INLINE __s32 steer_ack(struct connection *c, struct flow *f, const struct header *h, const struct segment *s, __u32 scale,
		       __u32 first, __u32 stride, tick_t now)
{
	__u32 unit = 1U << scale;
	__u32 offered = s->window << scale, held = seq_after(f->edge, s->ack) ? f->edge - s->ack : 0;

	/* One that was overtaken grants nothing new. The sender may still act on it, if
	 * the later one is lost, so the edge covers its rounding.
	 */
	if (seq_after(f->acked.value, s->ack)) {
		if (f->given < f->offered)
			offered = min(round_up(held, scale), offered);
		if (offered > held)
			f->edge = s->ack + offered;
		return offered >> scale;
	}

	__u32 newly_acked = s->ack - f->acked.value;
	__u32 allowed = next_allowed(f, first, newly_acked, offered);
	__u32 given = min(round_up(max(allowed, held), scale), offered);
	bool bare = !s->payload && !(h->flags & (TCP_SYN | TCP_FIN));
	bool plain = (h->flags & ~TCP_PSH) == TCP_ACK && !(s->options & HAS_UNUSUAL);

	if (!newly_acked) {
		bool repeats = bare && seq_after(f->sent.value, s->ack);
		if (repeats && offered == f->offered && !(f->given & (unit - 1)))
			given = f->given;
		else if (repeats && given == f->given)
			given = min(given + unit, offered);
	} else if (is_needless(c, f, s, plain, offered)) {
		/* A window can shrink only by whole units of what is acknowledged. */
		bool stuck = first && newly_acked < unit && given > round_up(allowed, scale);
		if (stuck || (bare && newly_acked < min(stride, f->given / 4))) {
			f->heard = s->ack;
			return THINNED;
		}
	}
	if (newly_acked) {
		f->acked = (struct stamp){ s->ack, now };
		f->heard = s->ack;
	}
	if (given >= held)
		f->edge = s->ack + given;
	f->allowed = allowed;
	f->offered = offered;
	f->given = given;
	f->plain_ack = plain;
	return given >> scale;
}

/* A sender that began unseen holds its receiver's own window, and may have had data
 * under way. So ACKs pass whole until one sets its edge, with a unit for the rounding of
 * those before. That takes a new number, since a repeat may have been overtaken.
 */
INLINE void find_edge(struct flow *f, const struct segment *s, __u32 scale)
{
	f->edge = s->ack + ((s->window + 1) << scale);
	f->offered = f->given = s->window << scale;
	f->allowed = f->acked.at && seq_after(s->ack, f->acked.value) ? f->given : 0;
	f->plain_ack = false;
}

/* Data cannot be dropped for its ACK's sake, so it repeats the ACK before. Returns that
 * one's window field.
 */
INLINE __u32 repeat_ack(struct __sk_buff *skb, const struct connection *c, enum direction dir, const struct header *h,
			const struct segment *s)
{
	const struct flow *f = &c->flows[!dir];

	write_ack(skb, h, s->ack, f->acked.value);
	return f->given >> (c->scale[!dir] & 15);
}

/* Follows a segment, and returns its window field, or THINNED. back is the
 * side of the data that it acknowledges.
 */
INLINE __s32 steer(struct connection *c, enum direction dir, const struct header *h, const struct segment *s,
		   struct side *side, const struct side *back, duration_t clock)
{
	struct flow *f = &c->flows[!dir];
	tick_t now = TICKS(clock);

	if (h->flags & TCP_RST) {
		c->closed = true;
		return s->window;
	}
	__u32 first = opaque(leased(back, now) ? back->first_window : 0);
	__u32 stride = opaque(leased(side, now) ? side->ack_stride : 0);
	if (!(h->flags & TCP_ACK)) {
		if (!(h->flags & TCP_SYN))
			return s->window;
		take_syn(c, dir, s, clock);
		c->flows[0].first_segments = c->flows[1].first_segments = opaque(first_segments(side, back, now));
		if (c->state == STATE_STEERABLE)
			return min(s->window, f->given);
		return c->state == STATE_OPENING ? steer_syn(f, h, s, first) : s->window;
	}
	if (h->flags & TCP_SYN) {
		/* An opener that has had its answer heeds no other. */
		if (c->state == STATE_STEERABLE && c->timed)
			return s->window;
		take_syn_ack(c, dir, h, s, now);
	} else if (c->state == STATE_OPENING) {
		c->state = STATE_ONE_WAY;
	} else if (c->opener == NO_OPENER) {
		take_midstream(c, h);
	} else if (!c->timed && c->opener == dir) {
		c->side_rtt[dir] = now - f->sent.at;
		c->timed = true;
	}
	follow_data(c, dir, h, s, now);

	if (c->state == STATE_STEERABLE) {
		/* Only after the state, with which acnsd may just have written it. */
		barrier();
		__u32 scale = h->flags & TCP_SYN ? 0 : c->scale[!dir] & 15;

		if (s->options & HAS_SIGNATURE)
			c->state = STATE_SIGNED;
		else if (has_second_path(f, s))
			c->state = STATE_MULTIPATH;
		else if (c->opener == NO_OPENER && (seq_after(s->ack, f->sent.value) || !has_begun(f) || !f->allowed))
			find_edge(f, s, scale);
		else if (seq_after(s->ack, f->acked.value) && is_far_past(f, s->ack, f->sent.value))
			c->state = STATE_ONE_WAY; /* data takes another way, so all that is known here is doubtful */
		else
			return steer_ack(c, f, h, s, scale, f->ignores_window ? 0 : first, stride, now);
	}
	if (c->state != STATE_OPENING && (!f->acked.at || seq_after(s->ack, f->acked.value)))
		f->acked = (struct stamp){ s->ack, now };
	return s->window;
}
