/* The kernel's callbacks. A variant's file includes this last.
 *
 * With cong_control the kernel leaves the window, its reduction, the pacing
 * rate and the restart after a pause to us. It announces congestion by calling
 * ssthresh() and gives the cause only afterwards, by the state it enters.
 */
#pragma once

#include "burst.h"
#include "hand_back.h"
#include "script.h"
#include "socket.h"

char LICENSE[] SEC("license") = "Dual MIT/GPL";

/* Linux 6.10 put two arguments before cong_control's rate sample. */
const volatile bool sample_is_fourth;

struct event_counts {
	__u64 losses_held, losses_fallen_back, losses_decreased;
	__u64 marks, timeouts, undone, no_memory, left_out;
} counters;

#define COUNT(name) __sync_fetch_and_add(&counters.name, 1)

static __always_inline void on_loss(struct socket_state *s, struct tcp_sock *tp)
{
	enum loss_response response = flow_loss(&s->flow, max(tp->lost - s->lost, 1), tp->tcp_mstamp);

	s->lost = tp->lost;
	if (response == LOSS_HOLD) {
		COUNT(losses_held);
	} else if (response == LOSS_FALL_BACK) {
		COUNT(losses_fallen_back);
	} else if (response == LOSS_DECREASE) {
		COUNT(losses_decreased);
		prr_start(s, tp);
	}
}

static __always_inline void on_mark(struct socket_state *s, struct tcp_sock *tp, const struct feedback *feedback)
{
	bool first = s->signalled;

	s->signalled = false;
	if (!flow_mark(&s->flow, feedback && feedback->answers.live, tp->tcp_mstamp))
		return;
	if (first || flow_decreased(&s->flow))
		COUNT(marks);
	prr_start(s, tp);
}

/* A socket for whose state there was no memory runs Reno. */
static __always_inline void run_stateless(struct tcp_sock *tp, __u32 acked)
{
	__u32 cwnd = tp->snd_cwnd, count = tp->snd_cwnd_cnt + acked;
	__u8 state = ca_state(tp);

	if (state == TCP_CA_CWR || state == TCP_CA_Recovery) {
		cwnd = min(cwnd, tp->snd_ssthresh);
	} else if (!BPF_CORE_READ_BITFIELD(tp, is_cwnd_limited)) {
		return;
	} else if (cwnd < tp->snd_ssthresh) {
		cwnd += acked;
	} else {
		tp->snd_cwnd_cnt = count % cwnd;
		cwnd += count / cwnd;
	}
	tp->snd_cwnd = max(min(cwnd, tp->snd_cwnd_clamp), 1);
}

/* Runs when the handshake completes, or when a socket changes to this algorithm. */
SEC("struct_ops")
void acns_init(__u64 *ctx)
{
	struct tcp_sock *tp = (void *)ctx[0];

	if (hand_back(tp)) {
		COUNT(left_out);
		return;
	}
	/* A socket that is disconnected and used again must start afresh. */
	bpf_sk_storage_delete(&states, tp);

	struct socket_state *s = bpf_sk_storage_get(&states, tp, NULL, BPF_SK_STORAGE_GET_F_CREATE);
	struct binding *binding = bpf_sk_storage_get(&bindings, tp, NULL, BPF_SK_STORAGE_GET_F_CREATE);

	if (!s || !binding)
		COUNT(no_memory);
	if (!s)
		return;
	if (binding)
		binding->ours = 1;
	flow_start(&s->flow, tp->snd_cwnd, tp->snd_ssthresh, tp->tcp_mstamp);
	s->round_end = tp->delivered;
	s->lost = tp->lost;
	s->delivered_ce = tp->delivered_ce;
	/* A route may set the initial window; mid-flow there is no telling. */
	s->initial_cwnd = tp->delivered <= 1 ? max(tp->snd_cwnd, TCP_INIT_CWND) : TCP_INIT_CWND;
	write_window(s, tp, 0);
	write_pace(s, tp, false);
}

SEC("struct_ops")
void acns_release(__u64 *ctx)
{
	struct tcp_sock *tp = (void *)ctx[0];
	struct binding *binding = bpf_sk_storage_get(&bindings, tp, NULL, 0);
	struct feedback *feedback = feedback_of(tp);
	struct sock *sk = sock_of(tp);

	if (binding)
		binding->ours = 0;
	if (feedback)
		feedback->sender = (struct sender){};
	if (sk->sk_pacing_status == SK_PACING_NEEDED && sk->sk_max_pacing_rate == ~0UL)
		sk->sk_pacing_status = SK_PACING_NONE;
	bpf_sk_storage_delete(&states, tp);
}

static __always_inline const struct rate_sample *sample_of(__u64 *ctx)
{
	__u64 sample;

	/* In assembly, or the compiler makes one load at a variable offset of the
	 * two, which the verifier refuses.
	 */
	if (sample_is_fourth)
		asm volatile("%0 = *(u64 *)(%1 + 24)" : "=r"(sample) : "r"(ctx));
	else
		asm volatile("%0 = *(u64 *)(%1 + 8)" : "=r"(sample) : "r"(ctx));
	return (void *)sample;
}

SEC("struct_ops")
void acns_on_ack(__u64 *ctx)
{
	struct tcp_sock *tp = (void *)ctx[0];
	const struct rate_sample *rs = sample_of(ctx);
	struct socket_state *s = state_of(tp);

	if (!s) {
		run_stateless(tp, rs->acked_sacked);
		return;
	}

	struct feedback *feedback = feedback_of(tp);
	struct answers answers = {};
	struct ack ack = {};

	/* A successful MTU probe makes segments larger, and the kernel counts fewer. */
	if (tp->mss_cache > s->mss && tp->snd_cwnd < s->cwnd)
		s->flow.window.size = max(s->flow.window.size * s->mss / tp->mss_cache, SEGMENT);

	/* The kernel signals once an episode, but one that had no decrease must
	 * still answer a mark or further loss.
	 */
	if (s->signalled || (s->flow.episode && tp->delivered_ce != s->delivered_ce))
		on_mark(s, tp, feedback);
	if (s->flow.episode && tp->lost != s->lost)
		on_loss(s, tp);
	s->delivered_ce = tp->delivered_ce;
	s->lost = tp->lost;

	if (feedback && feedback->answers.own_losses != s->seen.own_losses && !s->flow.episode) {
		s->seen.own_losses = feedback->answers.own_losses;
		flow_start_over(&s->flow, tp->tcp_mstamp);
	}
	read_answers(s, feedback, &answers);
	read_ack(s, tp, rs, &ack);
	flow_ack(&s->flow, &ack, &answers);
	if (answers.count[COMMAND_FALLBACK])
		tp->ecn_flags |= TCP_ECN_QUEUE_CWR;
	write_window(s, tp, ack.acked);
	write_pace(s, tp, feedback && feedback->answers.live && flow_paced(&s->flow, ack.now));
	if (feedback)
		write_feedback(s, feedback);
}

SEC("struct_ops")
__u32 acns_ssthresh(__u64 *ctx)
{
	struct tcp_sock *tp = (void *)ctx[0];
	struct socket_state *s = state_of(tp);

	if (!s)
		return max(tp->snd_cwnd / 2, 2);
	s->signalled = true;
	return tp->snd_ssthresh;
}

SEC("struct_ops")
void acns_set_state(__u64 *ctx)
{
	struct tcp_sock *tp = (void *)ctx[0];
	__u8 state = ctx[1];
	struct socket_state *s = state_of(tp);

	/* CWR stands for a mark if it lasts until the ACK has been processed. The
	 * kernel also passes through it when a tail loss probe repaired a loss.
	 */
	if (!s || state == TCP_CA_CWR)
		return;

	bool signalled = s->signalled;

	s->signalled = false;
	if (state == TCP_CA_Loss) {
		/* The state also serves to resend what a smaller MTU stopped, and
		 * then the kernel leaves the window alone.
		 */
		if (!signalled && tp->snd_cwnd != in_flight(tp) + 1)
			return;
		/* A signal that comes now is about data sent since the last decrease. */
		if (signalled)
			flow_recovered(&s->flow);
		COUNT(timeouts);
		flow_timeout(&s->flow, tp->tcp_mstamp);
		s->lost = tp->lost;
		write_window(s, tp, 0);
		return;
	}
	if (signalled) {
		flow_recovered(&s->flow);
		on_loss(s, tp);
	}
	if (state != TCP_CA_Recovery)
		flow_recovered(&s->flow);
	write_window(s, tp, 0);
}

SEC("struct_ops")
__u32 acns_undo(__u64 *ctx)
{
	struct tcp_sock *tp = (void *)ctx[0];
	struct socket_state *s = state_of(tp);

	if (s && flow_undo(&s->flow)) {
		COUNT(undone);
		write_window(s, tp, 0);
	}
	return tp->snd_cwnd;
}

static __always_inline void on_tx_start(struct tcp_sock *tp)
{
	if (tp->packets_out) /* a retransmission */
		return;

	__u32 timeouts = ((__u32)bpf_jiffies64() - tp->lsndtime) / icsk_of(tp)->icsk_rto;

	if (!timeouts || !windows_decay(tp))
		return;

	struct socket_state *s = state_of(tp);

	if (!s)
		return;
	flow_idle(&s->flow, timeouts, s->initial_cwnd, tp->tcp_mstamp);
	write_window(s, tp, 0);
	write_pace(s, tp, sock_of(tp)->sk_pacing_status == SK_PACING_NEEDED);
}

/* Of each pair that follows, the loader keeps the one that the kernel calls. */
SEC("struct_ops")
void acns_event(__u64 *ctx)
{
	if ((__u32)ctx[1] == CA_EVENT_TX_START)
		on_tx_start((void *)ctx[0]);
}

SEC("struct_ops")
void acns_tx_start(__u64 *ctx)
{
	on_tx_start((void *)ctx[0]);
}

SEC("struct_ops")
__u32 acns_min_burst(__u64 *ctx)
{
	return burst_least(is_paced((void *)ctx[0]));
}

SEC("struct_ops")
__u32 acns_burst(__u64 *ctx)
{
	struct tcp_sock *tp = (void *)ctx[0];
	struct sock *sk = sock_of(tp);
	struct burst_input in = {
		.budget = sk->sk_pacing_rate >> sk->sk_pacing_shift,
		.distance = tp->rtt_min.s[0].v >> sk->__sk_common.skc_net.net->ipv4.sysctl_tcp_tso_rtt_log,
		.largest = sk->sk_gso_max_size,
		.mss = tp->mss_cache,
		.paced = is_paced(tp),
	};

	return burst_segments(&in);
}

/* Windows of send buffer. A window that holds through a loss needs one in
 * flight, one behind the hole and one ready to send.
 */
SEC("struct_ops")
__u32 acns_buffers(__u64 *ctx)
{
	return 3;
}

/* The loader fills in the name. */
SEC(".struct_ops.link")
struct tcp_congestion_ops ops = {
	.flags = TCP_CONG_NON_RESTRICTED,
	.init = acns_init,
	.release = acns_release,
	.cong_control = acns_on_ack,
	.ssthresh = acns_ssthresh,
	.set_state = acns_set_state,
	.undo_cwnd = acns_undo,
	.cwnd_event = acns_event,
	.cwnd_event_tx_start = acns_tx_start,
	.min_tso_segs = acns_min_burst,
	.tso_segs = acns_burst,
	.sndbuf_expand = acns_buffers,
};
