/* The meeting point of the header shim and the congestion controls.
 *
 * The shim knows a connection by its addresses on the wire, and a congestion
 * control by its socket; with NAT on the host the two differ. So a congestion
 * control creates a binding on its socket, the shim writes the wire key into
 * it when it sees that socket's packets leave, and both then find the same
 * entry of the connections map. That begins with a struct feedback, which is all
 * that a congestion control sees. Each field has one writer, so there is no lock.
 *
 * Every object declares both maps, and the loader makes them one.
 */
#pragma once

#include "header_bits.h"

/* IPv4 addresses are stored as IPv4-mapped IPv6. All in network byte order. */
struct wire_key {
	__be32 local[4], remote[4];
	__be16 local_port, remote_port;
};

#define COMMAND_NONE 0

/* Written by the shim. Counters only grow, and may wrap. */
struct answer_counts {
	__u32 count[4]; /* ACKs that answered a request, by enum command */
	/* A request stands for its own segments and for those sent since the
	 * request before it. These are the segments that the answers stood for.
	 */
	__u32 segments[4];
	__u8 latest;       /* enum command */
	__u8 live;         /* ACNS was negotiated and the path still carries it */
	__u8 own_losses;   /* times that the losses so far turned out to be due to our bits */
};

/* Written by the congestion control. */
struct sender {
	__u32 request_gap; /* segments from one request to the next; 0: ask nothing */
	__u32 trend;       /* only for reports */
};

struct feedback {
	struct answer_counts answers;
	struct sender sender;
};

struct binding {
	struct wire_key key; /* written by the shim */
	__u8 keyed;          /* written by the shim: key is valid */
	__u8 ours;           /* written by the congestion control: it runs this socket */
};

struct {
	__uint(type, BPF_MAP_TYPE_SK_STORAGE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, int);
	__type(value, struct binding);
} bindings SEC(".maps");
