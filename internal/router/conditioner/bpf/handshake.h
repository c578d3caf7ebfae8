/* Follows a TCP connection's life, and decides whether it can be steered. */
#pragma once

#include "segment.h"
#include "side.h"

#define DEFAULT_MSS 536
#define MAX_SYN_DATA 65535
/* How far MPTCP's ACK may run ahead of a subflow's, for the signals that it counts. */
#define DATA_ACK_SLACK 4096
#define DATA_ACK_UNIT 512

INLINE bool seq_after(__u32 a, __u32 b)
{
	return (__s32)(a - b) > 0;
}

/* Whether a sequence number is past one that was noted for f, by more than a race explains.
 * Two processors that have packets of one flow may leave the older number standing, until
 * the next packet. That one lags by no more than can be under way.
 */
INLINE bool is_far_past(const struct flow *f, __u32 seq, __u32 noted)
{
	return seq_after(seq, noted + f->given);
}

INLINE __u8 state_for(const struct segment *s, __u8 otherwise)
{
	if (s->options & HAS_SIGNATURE)
		return STATE_SIGNED;
	if (s->options & HAS_JOIN)
		return STATE_MULTIPATH;
	return s->options & HAS_MALFORMED ? STATE_MALFORMED : otherwise;
}

/* A SYN tells how the data towards its sender may be sent. */
INLINE void take_options(struct connection *c, enum direction dir, const struct segment *s)
{
	c->scale[!dir] = s->scale;
	c->flows[!dir].segment = s->options & HAS(OPTION_MSS) ? max(s->mss, 64) : DEFAULT_MSS;
}

/* A sender that takes no jumbo segments sends none. But a small MSS of its own may
 * be a router's clamp, and this interface's MTU is unknown to it until it has sent
 * a full segment, which it may not do into a smaller window.
 */
INLINE void bound_segment(struct flow *f, const struct flow *back)
{
	f->segment = opaque(min(f->segment, max(back->segment, USUAL_SEGMENT)));
}

/* A SYN that is no repeat begins a new connection. If it is forged, no answer
 * will follow, and the old one goes on without steering.
 */
INLINE void take_syn(struct connection *c, enum direction dir, const struct segment *s, duration_t now)
{
	struct flow *own = &c->flows[dir];
	/* Fast Open repeats its SYN without the data, which may have been acknowledged. */
	__u32 span = opaque(c->timed ? s->payload + 1 : own->sent.value - s->seq);
	bool repeat = own->acked.value - s->seq <= min(span, MAX_SYN_DATA);

	if (c->opener != dir || c->state == STATE_TWO_ANSWERS || c->closed || !repeat) {
		struct key key = c->key;
		renew(c, c->hash, &key, now);
	} else if (c->state != STATE_OPENING) {
		return;
	}
	c->state = state_for(s, STATE_OPENING);
	c->opener = dir;
	c->sack = s->options & HAS(OPTION_SACK_PERMITTED);
	take_options(c, dir, s);
	/* Until the answer, the opener's scale says whether it offered one. */
	c->scale[dir] = !!(s->options & HAS(OPTION_SCALE));
	own->acked.value = own->edge = s->seq;
	own->sent = (struct stamp){ has_begun(own) && seq_after(own->sent.value, s->end) ? own->sent.value : s->end, TICKS(now) };
}

INLINE void take_syn_ack(struct connection *c, enum direction dir, const struct header *h, const struct segment *s, tick_t now)
{
	struct flow *own = &c->flows[dir], *opener = &c->flows[!dir];

	/* There is no telling which of two answers the opener takes, nor so its scale. */
	if (c->state == STATE_STEERABLE && s->seq + 1 != own->acked.value)
		c->state = STATE_TWO_ANSWERS;
	if (c->state != STATE_OPENING || c->opener == dir || !seq_after(s->ack, opener->acked.value) ||
	    seq_after(s->ack, opener->sent.value))
		return;
	bool scaled = c->scale[!dir] && s->options & HAS(OPTION_SCALE);
	take_options(c, dir, s);
	bound_segment(opener, own);
	bound_segment(own, opener);
	if (!scaled)
		c->scale[0] = c->scale[1] = 0;
	c->sack &= !!(s->options & HAS(OPTION_SACK_PERMITTED));
	c->side_rtt[dir] = now - opener->sent.at;
	own->acked = (struct stamp){ s->seq + 1, now };
	own->edge = s->seq + 1 + own->given;
	own->sent = (struct stamp){ s->end, now };
	c->state = accepts(h) ? STATE_ACNS : state_for(s, STATE_STEERABLE);
}

/* Follows a connection whose handshake was missed. ACNS shows itself by its requests. */
INLINE void take_midstream(struct connection *c, const struct header *h)
{
	if (!c->timed)
		c->timed = true;
	if (bits_open(h->bits))
		c->state = STATE_ACNS;
}

/* MPTCP's window belongs to all its subflows. While there is one, the two kinds
 * of ACK move together.
 */
INLINE bool has_second_path(struct flow *acknowledged, const struct segment *s)
{
	if (!(s->options & HAS_DATA_ACK))
		return false;
	__u16 distance = (s->data_ack - s->ack) / DATA_ACK_UNIT | 1;
	if (!acknowledged->data_ack_distance)
		acknowledged->data_ack_distance = distance;
	return (__s16)(distance - acknowledged->data_ack_distance) > DATA_ACK_SLACK / DATA_ACK_UNIT;
}

INLINE void advance(struct stamp *stamp, __u32 value, tick_t now)
{
	if (stamp->value != value)
		*stamp = (struct stamp){ value, now };
}

/* Follows what a segment says about its own direction. */
INLINE void follow_data(struct connection *c, enum direction dir, const struct header *h, const struct segment *s, tick_t now)
{
	struct flow *own = &c->flows[dir];
	bool fresh = !has_begun(own) || seq_after(s->end, own->sent.value);

	if (fresh)
		own->sent = (struct stamp){ s->end, now };
	else if (s->payload > 1)
		own->resent++;
	own->segment = opaque(max(own->segment, s->size));
	if (s->options & HAS(OPTION_TIMESTAMPS)) {
		advance(&own->tsval, s->tsval, now);
		if (s->payload)
			advance(&own->tsecr, s->tsecr, now);
	}
	/* A probe of a closed window, and a FIN, may each pass the edge by one. Fast Open's
	 * data came before any window, and may be sent again.
	 */
	if (c->state == STATE_STEERABLE && own->allowed && fresh && s->payload && !(h->flags & TCP_SYN) &&
	    is_far_past(own, s->end, own->edge + 2))
		own->ignores_window = true;
	if (s->payload || h->flags & TCP_FIN)
		own->finished = h->flags & TCP_FIN;
	c->closed = own->finished && c->flows[!dir].finished;
}
