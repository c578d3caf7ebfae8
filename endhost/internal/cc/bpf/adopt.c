/* Moves open connections from an earlier agent's congestion controls to ours.
 * The kernel keeps a congestion control for as long as a socket uses it, and
 * that of a killed agent would go on believing in a shim that is gone.
 */
#include "kernel.h"

#define TELLING_BYTES 7 /* "acns_" and two letters tell the variant */

struct bpf_iter__tcp {
	struct sock_common *sk_common;
} __attribute__((preserve_access_index));

const volatile char names[VARIANTS][NAME_BYTES];

SEC("iter/tcp")
int acns_adopt(struct bpf_iter__tcp *ctx)
{
	struct sock_common *common = ctx->sk_common;
	struct tcp_sock *tp = common ? bpf_skc_to_tcp_sock(common) : NULL;

	/* A listener that is given an algorithm hands it to all its connections
	 * for good, in place of the default of the day.
	 */
	if (!tp || common->skc_state == BPF_TCP_LISTEN)
		return 0;
	const struct tcp_congestion_ops___name *ops = icsk_of(tp)->icsk_ca_ops;

	for (int v = 0; v < VARIANTS; v++) {
		char name[NAME_BYTES], difference = 0;

#pragma unroll
		for (int i = 0; i < NAME_BYTES; i++)
			name[i] = names[v][i];
#pragma unroll
		for (int i = 0; i < TELLING_BYTES; i++)
			difference |= name[i] ^ ops->name[i];
		if (!difference) {
			bpf_setsockopt(tp, SOL_TCP, TCP_CONGESTION, name, sizeof(name));
			break;
		}
	}
	return 0;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
