/* Reads a flow's events from its socket and its feedback, and writes the result back. */
#pragma once

#include "flow.h"
#include "kernel.h"

struct socket_state {
	struct flow flow;
	struct answer_counts seen;	 /* the feedback's counters at the last ACK */
	__u32 round_end;	 /* tp->delivered when the round began */
	__u32 lost, delivered_ce; /* the socket's counters, as far as dealt with */
	__u32 cwnd, mss;	 /* as we left them */
	__u32 initial_cwnd;
	/* Proportional rate reduction, counted from the decrease. */
	__u32 prr_flight, prr_delivered, prr_out_before;
	bool synced;	/* seen is valid */
	bool signalled; /* ssthresh() was called, and the cause is not yet known */
};

struct {
	__uint(type, BPF_MAP_TYPE_SK_STORAGE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, int);
	__type(value, struct socket_state);
} states SEC(".maps");

/* The shim's table. The loader sets its size, and that of an entry. */
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 1);
	__type(key, struct wire_key);
	__type(value, struct feedback);
} connections SEC(".maps");

static __always_inline struct socket_state *state_of(struct tcp_sock *tp)
{
	return bpf_sk_storage_get(&states, tp, NULL, 0);
}

static __always_inline struct feedback *feedback_of(struct tcp_sock *tp)
{
	struct binding *binding = bpf_sk_storage_get(&bindings, tp, NULL, 0);

	return binding && binding->keyed ? bpf_map_lookup_elem(&connections, &binding->key) : NULL;
}

static __always_inline void read_answers(struct socket_state *s, const struct feedback *feedback,
				      struct answers *answers)
{
	if (!feedback) {
		s->synced = false;
		return;
	}

	/* The shim may be writing on another CPU, so read each counter once. */
	const volatile struct answer_counts *counts = &feedback->answers;
	__u32 any = 0;

#pragma unroll
	for (int i = COMMAND_NORMAL; i <= COMMAND_FALLBACK; i++) {
		__u32 count = counts->count[i], segments = counts->segments[i];

		answers->count[i] = count - s->seen.count[i];
		answers->segments[i] = segments - s->seen.segments[i];
		s->seen.count[i] = count;
		s->seen.segments[i] = segments;
		any |= answers->count[i];
	}
	/* Counts from before we ran this socket are not new, and counts that went
	 * backwards belong to a new entry.
	 */
	if (!s->synced || (__s32)any < 0 || !counts->live)
		*answers = (struct answers){};
	else if (any)
		answers->latest = counts->latest;
	s->synced = true;
}

/* Whether the window is what holds the sender back (RFC 7661). */
static __always_inline bool window_limited(const struct socket_state *s, struct tcp_sock *tp)
{
	const struct window *w = &s->flow.window;
	window_t used = tp->max_packets_out * SEGMENT;

	if (BPF_CORE_READ_BITFIELD(tp, is_cwnd_limited))
		return true;
	if (in_slow_start(w))
		return 2 * used > w->size;
	/* A paced sender may have data waiting and yet never quite fill it. */
	return s->flow.commands.in_force != COMMAND_NONE && tp->write_seq != tp->snd_nxt &&
	       used + SEGMENT >= w->size * 3 / 4;
}

static __always_inline void read_ack(struct socket_state *s, struct tcp_sock *tp,
				     const struct rate_sample *rs, struct ack *ack)
{
	long rtt = rs->rtt_us;

	ack->now = tp->tcp_mstamp;
	ack->acked = min(rs->acked_sacked, MAX_ACKED);
	ack->rtt = max(rtt, 0);
	ack->srtt = tp->srtt_us / 8;
	ack->min_rtt = tp->rtt_min.s[0].v;
	ack->delayed = rs->is_ack_delayed;
	ack->app_limited = rs->is_app_limited;
	ack->validating = ack->app_limited && windows_decay(tp);
	ack->limited = window_limited(s, tp);
	if (!ack->acked)
		return;
	ack->flight = tp->delivered - rs->prior_delivered;
	if ((__s32)(rs->prior_delivered - s->round_end) >= 0) {
		s->round_end = tp->delivered;
		ack->round_start = true;
		ack->random = bpf_get_prandom_u32();
	}
}

static __always_inline void prr_start(struct socket_state *s, const struct tcp_sock *tp)
{
	s->prr_flight = max(s->cwnd, 1);
	s->prr_delivered = 0;
	s->prr_out_before = tp->prr_out;
}

/* Spreads a decrease over a round trip (RFC 6937, with the slow start bound). */
static __always_inline __u32 prr_cwnd(struct socket_state *s, const struct tcp_sock *tp, __u32 acked)
{
	__s64 target = s->flow.window.size / SEGMENT, flight = in_flight(tp);
	__s64 sent = tp->prr_out - s->prr_out_before, allowed;

	s->prr_delivered += acked;
	if (flight > target)
		allowed = ((__u64)s->prr_delivered * target + s->prr_flight - 1) / s->prr_flight - sent;
	else
		allowed = min(target - flight, max(s->prr_delivered - sent, acked) + 1);
	/* The first retransmission never waits. */
	return flight + max(allowed, sent == 0);
}

static __always_inline void write_window(struct socket_state *s, struct tcp_sock *tp, __u32 acked)
{
	struct flow *f = &s->flow;
	struct window *w = &f->window;
	__u32 cwnd;

	w->size = min(w->size, max(tp->snd_cwnd_clamp, 1) * SEGMENT);
	if (f->episode == EPISODE_DECREASED && w->size >= MIN_WINDOW)
		cwnd = prr_cwnd(s, tp, acked);
	else
		cwnd = commands_flight_limit(&f->commands, w);
	if (w->dip)
		cwnd = min(cwnd, w->dip / SEGMENT);
	tp->snd_cwnd = s->cwnd = max(min(cwnd, tp->snd_cwnd_clamp), 1);
	tp->snd_ssthresh = w->threshold < MAX_WINDOW ? max(w->threshold / SEGMENT, 2) :
						       TCP_INFINITE_SSTHRESH;
	s->mss = tp->mss_cache;
}

/* The rate also sizes TSO bursts, and fq obeys it, so it is set even for a
 * socket that TCP itself does not pace.
 */
static __always_inline void write_pace(const struct socket_state *s, struct tcp_sock *tp, bool paced)
{
	const struct flow *f = &s->flow;
	struct sock *sk = sock_of(tp);
	window_t size = f->window.size;

	/* What is in flight must be able to drain at the speed of its ACKs. */
	if (!rate_is_control(&f->commands, &f->window))
		size = max(size, min(tp->packets_out * SEGMENT, MAX_WINDOW));

	/* Below 2^38, so the rate's numerator is below 2^58. */
	__u64 bytes = scale(size, commands_pace(&f->commands, &f->window)) * tp->mss_cache / SEGMENT;
	__u64 rate = bytes * USEC_PER_SEC / (commands_pace_time(&f->commands, &f->window) ?: tp->srtt_us / 8 ?: USEC_PER_MSEC);

	sk->sk_pacing_rate = min(rate, sk->sk_max_pacing_rate);
	if (sk->sk_pacing_status != SK_PACING_FQ)
		sk->sk_pacing_status = paced || sk->sk_max_pacing_rate != ~0UL;
}

static __always_inline void write_feedback(const struct socket_state *s, struct feedback *feedback)
{
	const struct flow *f = &s->flow;
	struct sender *sender = &feedback->sender;

	sender->request_gap = commands_request_gap(&f->commands, &f->window);
	sender->trend = trend_value(&f->trend);
}
