/* Finds the inside end of a flow behind NAT.
 *
 * A packet that leaves has had its source rewritten already, and still points
 * to its conntrack entry. One that arrives, on its way through the IFB device,
 * has not met conntrack yet, and an offloaded one never does. Their entries
 * must be looked up.
 */
#pragma once

#include <bpf/bpf_core_read.h>

#include "table.h"

/* The kernel's types, as far as they are read. The loader finds the offsets. */
#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)
union nf_inet_addr {
	__u32 all[4];
};

union nf_conntrack_man_proto {
	__be16 all;
};

struct nf_conntrack_man {
	union nf_inet_addr u3;
	union nf_conntrack_man_proto u;
};

struct nf_conntrack_tuple {
	struct nf_conntrack_man src;
};

struct nf_conntrack_tuple_hash {
	struct nf_conntrack_tuple tuple;
};

struct nf_conn {
	struct nf_conntrack_tuple_hash tuplehash[2];
	unsigned long status;
};

struct sk_buff {
	unsigned long _nfct;
};
#pragma clang attribute pop

/* Linux 6.6's form, which later kernels accept too. */
struct bpf_ct_opts {
	__s32 netns_id, error;
	__u8 l4proto, dir, reserved[2];
};

extern struct nf_conn *bpf_skb_ct_lookup(struct __sk_buff *skb, struct bpf_sock_tuple *tuple, __u32 tuple_size,
					 struct bpf_ct_opts *opts, __u32 opts_size) __ksym;
extern void bpf_ct_release(struct nf_conn *ct) __ksym;

#define NFCT_INFO_MASK 7UL
#define IP_CT_IS_REPLY 3
#define IPS_NAT_MASK (3 << 4)

/* Reads the sender of one direction of a connection, if it is translated. */
INLINE void read_sender(const struct nf_conn *ct, bool reply, const struct header *h, struct end *end)
{
	/* The hashes are an array whose stride only the kernel knows. */
	const struct nf_conntrack_tuple_hash *hash =
		(const void *)ct + bpf_core_field_offset(struct nf_conn, tuplehash) +
		(reply ? bpf_core_type_size(struct nf_conntrack_tuple_hash) : 0);
	struct address address;

	if (!(BPF_CORE_READ_BITFIELD_PROBED(ct, status) & IPS_NAT_MASK) ||
	    bpf_core_read(&address, sizeof(address), &hash->tuple.src.u3))
		return;
	if (h->ipv6)
		end->address = address;
	else
		map_ipv4(&end->address, address.words[0]);
	if (end->port)
		end->port = bpf_ntohs(BPF_CORE_READ(hash, tuple.src.u.all));
}

/* Returns whether the packet has a conntrack entry. */
INLINE bool source_before_nat(struct __sk_buff *skb, const struct header *h, struct end *end)
{
	const struct sk_buff *kernel = (const void *)skb;
	__u64 nfct = BPF_CORE_READ_BITFIELD_PROBED(kernel, _nfct);

	if (!(nfct & ~NFCT_INFO_MASK))
		return false;
	read_sender((const void *)(nfct & ~NFCT_INFO_MASK), (nfct & NFCT_INFO_MASK) >= IP_CT_IS_REPLY, h, end);
	return true;
}

/* Conntrack knows the outside addresses of the packets that arrive. */
INLINE void look_up_inside(struct __sk_buff *skb, const struct header *h, bool arriving, struct end *end)
{
	struct bpf_ct_opts opts = { .netns_id = BPF_F_CURRENT_NETNS, .l4proto = h->key.protocol };
	const struct key *k = &h->key;
	struct end far = { k->src, k->src_port }, near = { k->dst, k->dst_port };
	struct bpf_sock_tuple tuple = {};
	struct nf_conn *ct;

	if (!arriving) {
		far = (struct end){ k->dst, k->dst_port };
		near = (struct end){ k->src, k->src_port };
	}
	if (h->ipv6) {
		__builtin_memcpy(tuple.ipv6.saddr, &far.address, sizeof(far.address));
		__builtin_memcpy(tuple.ipv6.daddr, &near.address, sizeof(near.address));
		tuple.ipv6.sport = bpf_htons(far.port);
		tuple.ipv6.dport = bpf_htons(near.port);
		ct = bpf_skb_ct_lookup(skb, &tuple, sizeof(tuple.ipv6), &opts, sizeof(opts));
	} else {
		tuple.ipv4.saddr = far.address.words[3];
		tuple.ipv4.daddr = near.address.words[3];
		tuple.ipv4.sport = bpf_htons(far.port);
		tuple.ipv4.dport = bpf_htons(near.port);
		ct = bpf_skb_ct_lookup(skb, &tuple, sizeof(tuple.ipv4), &opts, sizeof(opts));
	}
	if (ct) {
		read_sender(ct, !opts.dir, h, end);
		bpf_ct_release(ct);
	}
}
