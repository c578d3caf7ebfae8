/* The meeting point of the header shim and the congestion controls.
 *
 * The shim knows a connection by its addresses on the wire, and a congestion
 * control by its socket; with NAT on the host the two differ. So a congestion
 * control creates an anchor on its socket, the shim writes the wire key into
 * it when it sees that socket's packets leave, and both then find the same
 * entry of the links map. Each field has one writer, so there is no lock.
 *
 * Every object declares these maps, and the loader makes them one.
 */
#pragma once

#include <linux/bpf.h>
#include <bpf/bpf_helpers.h>

/* IPv4 addresses are stored as IPv4-mapped IPv6. All in network byte order. */
struct wire_key {
	__be32 local[4], remote[4];
	__be16 local_port, remote_port;
};

enum command { COMMAND_NONE, COMMAND_NORMAL, COMMAND_FREEZE, COMMAND_FALLBACK };

/* Written by the shim. Counters only grow, and may wrap. */
struct answers {
	__u32 count[4]; /* ACKs that answered a request, by enum command */
	/* A request stands for its own segments and for those sent since the
	 * request before it. These are the segments that the answers stood for.
	 */
	__u32 segments[4];
	__u32 plain_marks; /* marks that came from a plain ECN router */
	__u8 latest;       /* enum command */
	__u8 live;         /* ACNS was negotiated and the path still carries it */
	__u8 own_losses;   /* times that the losses so far turned out to be due to our bits */
};

/* Written by the congestion control. */
struct sender {
	__u32 request_gap; /* segments from one request to the next; 0: ask nothing */
	/* The rest is only for reports. */
	__u32 cwnd, srtt_us, min_rtt_us;
	__u32 trend; /* in 1/65536 */
	__u8 variant;
};

struct link {
	struct answers answers;
	struct sender sender;
};

struct anchor {
	struct wire_key key; /* written by the shim */
	__u8 keyed;          /* written by the shim: key is valid */
	__u8 governed;       /* written by the congestion control: it runs this socket */
};

/* The shim creates and deletes the entries. The loader sets the size. */
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 1);
	__type(key, struct wire_key);
	__type(value, struct link);
} links SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_SK_STORAGE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, int);
	__type(value, struct anchor);
} anchors SEC(".maps");
