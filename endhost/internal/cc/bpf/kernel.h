/* The fields of the kernel's types that the congestion controls use. The loader
 * finds each by name in the running kernel, so order and gaps do not matter.
 */
#pragma once

#include "base.h"
#include "constants_gen.h"

#include <bpf/bpf_core_read.h>

#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)

struct netns_ipv4 {
	__u8 sysctl_tcp_slow_start_after_idle, sysctl_tcp_tso_rtt_log;
};

struct net {
	struct netns_ipv4 ipv4;
};

typedef struct {
	struct net *net;
} possible_net_t;

struct in6_addr {
	union {
		__be32 u6_addr32[4];
	} in6_u;
};

struct net_device {
	int ifindex;
};

struct dst_entry {
	struct net_device *dev;
};

struct sock_common {
	__be32 skc_daddr;
	unsigned short skc_family;
	struct in6_addr skc_v6_daddr;
	possible_net_t skc_net;
	unsigned char skc_state;
};

struct sock {
	struct sock_common __sk_common;
	struct dst_entry *sk_dst_cache;
	unsigned long sk_pacing_rate, sk_max_pacing_rate; /* bytes a second */
	__u32 sk_pacing_status, sk_gso_max_size;
	__u8 sk_pacing_shift;
};

/* The loader ignores the suffix, which keeps this apart from the one that we fill in. */
struct tcp_congestion_ops___name {
	char name[NAME_BYTES];
};

struct inet_connection_sock {
	const struct tcp_congestion_ops___name *icsk_ca_ops;
	__u32 icsk_rto; /* jiffies */
	__u8 icsk_ca_state : 5, icsk_ca_setsockopt : 1;
};

struct minmax_sample {
	__u32 v;
};

struct minmax {
	struct minmax_sample s[3];
};

struct tcp_sock {
	__u64 tcp_mstamp;
	__u32 srtt_us; /* times 8 */
	struct minmax rtt_min;
	__u32 lsndtime; /* jiffies */
	__u32 mss_cache;
	__u32 snd_cwnd, snd_cwnd_cnt, snd_cwnd_clamp, snd_ssthresh;
	__u32 snd_nxt, write_seq;
	__u32 packets_out, sacked_out, lost_out, retrans_out, max_packets_out;
	__u32 delivered, delivered_ce, lost, prr_out;
	__u8 ecn_flags;
	__u8 is_cwnd_limited : 1;
};

struct rate_sample {
	__u32 prior_delivered, acked_sacked;
	long rtt_us;
	bool is_app_limited, is_ack_delayed;
};

#pragma clang attribute pop

enum { SK_PACING_NONE, SK_PACING_NEEDED, SK_PACING_FQ };
enum { TCP_CA_Open, TCP_CA_Disorder, TCP_CA_CWR, TCP_CA_Recovery, TCP_CA_Loss };
enum { CA_EVENT_TX_START };

#define AF_INET6 10
#define SOL_TCP 6
#define TCP_CONGESTION 13
#define TCP_ECN_QUEUE_CWR 2
#define TCP_CONG_NON_RESTRICTED 1
#define TCP_INIT_CWND 10
#define TCP_INFINITE_SSTHRESH 0x7fffffff

struct tcp_congestion_ops {
	char name[NAME_BYTES];
	__u32 flags;
	void *init, *release, *cong_control, *ssthresh, *set_state, *undo_cwnd, *sndbuf_expand;
	void *cwnd_event, *cwnd_event_tx_start, *min_tso_segs, *tso_segs;
};

static __always_inline struct sock *sock_of(struct tcp_sock *tp)
{
	return (struct sock *)tp;
}

static __always_inline struct inet_connection_sock *icsk_of(struct tcp_sock *tp)
{
	return (struct inet_connection_sock *)tp;
}

static __always_inline __u8 ca_state(struct tcp_sock *tp)
{
	return BPF_CORE_READ_BITFIELD(icsk_of(tp), icsk_ca_state);
}

static __always_inline __u32 in_flight(const struct tcp_sock *tp)
{
	return tp->packets_out - tp->sacked_out - tp->lost_out + tp->retrans_out;
}

static __always_inline bool is_paced(struct tcp_sock *tp)
{
	return sock_of(tp)->sk_pacing_status != SK_PACING_NONE;
}

/* The user can let windows outlast pauses and disuse. */
static __always_inline bool windows_decay(struct tcp_sock *tp)
{
	return sock_of(tp)->__sk_common.skc_net.net->ipv4.sysctl_tcp_slow_start_after_idle;
}
