/* The in-kernel dataplane: the twin of package engine, run on the egress of
 * a bottleneck's device, just before its qdisc.
 *
 * acnsd writes only the flows' orders and the control map. The program adopts that
 * into its own state when its version changes, so a packet takes one lock, and never waits for
 * acnsd. Settings that are constants here change by loading the program anew
 * over the same maps.
 */
#include "backlog.h"
#include "internal/router/dataplane/writer/bpf/write.h"
#include "marker/bpf/bottleneck.h"
#include "nat.h"
#include "rules.h"
#include "selector.h"

char _license[] SEC("license") = "Dual MIT/GPL";

enum nat { NAT_IGNORED, NAT_ATTACHED, NAT_LOOKUP };

const volatile __u32 generation; /* of these settings, from 1 */
const volatile __u8 share_by;
const volatile bool ingress, watch_only, ignore_dscp;
/* Test runs give each packet's time in its control block. */
const volatile bool scripted_clock;

struct link {
	__u32 mtu, header_len;
	struct framing framing; /* of IP packets */
};

struct orders {
	struct params params;
	struct reading reading;
	struct link link;
	__u32 version;
};

struct control {
	struct orders orders;
	struct bpf_spin_lock lock;
};

#define ACTIONS (DROP + 1)

struct counters {
	__u64 packets, bytes, unparsed;
	__u64 actions[ACTIONS];
	__u64 added, evicted, refused;
};

struct state {
	struct bpf_spin_lock lock;
	__u32 version; /* of the orders adopted */
	struct link link;
	struct backlog backlog;
	struct bottleneck law;
	struct counters counters;
	/* Those that find no room in a table are governed as one. */
	struct flow other_flows;
	struct host other_hosts;
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__type(key, __u32);
	__type(value, struct control);
	__uint(max_entries, 1);
} control SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__type(key, __u32);
	__type(value, struct state);
	__uint(max_entries, 1);
} state SEC(".maps");

INLINE void adopt(struct state *s, struct control *c, duration_t now)
{
	bpf_spin_lock(&c->lock);
	struct orders orders = c->orders;
	bpf_spin_unlock(&c->lock);

	bpf_spin_lock(&s->lock);
	/* Another CPU may have been here since, with these orders or newer. */
	if (orders.version != s->version && orders.version == *(volatile __u32 *)&c->orders.version) {
		s->version = orders.version;
		s->link = orders.link;
		s->law.params = orders.params;
		backlog_adopt(&s->backlog, now, &orders.reading);
	}
	bpf_spin_unlock(&s->lock);
}

/* The end of the packet that NAT may rewrite, as it is on the wire. */
INLINE struct end near_end(const struct header *h)
{
	return ingress ? (struct end){ h->key.dst, h->key.dst_port } : (struct end){ h->key.src, h->key.src_port };
}

/* Brings the flow's inside end and priority up to date. It looks again at each
 * of a flow's first packets, since conntrack may not know the very first.
 * While the control loop gives a level, that looks behind NAT instead.
 */
INLINE void classify(struct __sk_buff *skb, const struct header *h, struct entry *e, enum nat nat, bool ordered)
{
	__u8 dscp = ignore_dscp ? 0 : h->dscp;
	__u32 settings = 2 * generation + ordered;

	if (e->packets < PROVEN_AFTER)
		e->packets++;
	else if (e->generation == settings && e->dscp == dscp)
		return;
	e->generation = settings;
	e->dscp = dscp;
	/* An offloaded packet has no conntrack entry, and must not undo what earlier ones told. */
	if (e->packets == 1)
		e->inside = near_end(h);
	bool known = ordered || (nat != NAT_IGNORED && !ingress && source_before_nat(skb, h, &e->inside));
	if (!known && nat == NAT_LOOKUP)
		look_up_inside(skb, h, ingress, &e->inside);
	e->priority = priority_by_rules(&e->inside.address, e->inside.port, ingress ? &h->key.src : &h->key.dst,
					ingress ? h->key.src_port : h->key.dst_port, h->key.protocol, dscp);
}

/* Returns the flow's host, or NULL when sharing by flow. */
INLINE struct host *host_of(struct state *s, duration_t now, const struct header *h, const struct entry *e,
			    struct churn *churn)
{
	if (share_by == BY_FLOW)
		return NULL;
	bool by_destination = share_by == BY_DESTINATION;
	struct address address = by_destination ? h->key.dst : h->key.src;
	if (e && by_destination == ingress)
		address = e->inside.address;
	struct host *host = touch_host(now, &address);
	if (host)
		return host;
	churn->refused++;
	return &s->other_hosts;
}

/* Accounts for a frame that the law cannot judge. It still takes its place in the queue. */
INLINE void let_through(struct __sk_buff *skb, struct state *s, duration_t now, bool ip)
{
	__u32 size = framing_size(&s->link.framing, skb->len - s->link.header_len);

	bpf_spin_lock(&s->lock);
	s->counters.packets += ip;
	s->counters.unparsed += ip;
	backlog_advance(&s->backlog, now);
	backlog_add(&s->backlog, size);
	bpf_spin_unlock(&s->lock);
}

INLINE enum action decide(struct __sk_buff *skb, struct state *s, duration_t now, const struct header *h, enum nat nat)
{
	struct churn churn = {};
	struct entry *e = touch_flow(now, h, &churn);
	if (e)
		classify(skb, h, e, nat, s->backlog.reading.level);
	struct host *host = s->backlog.reading.level ? NULL : host_of(s, now, h, e, &churn);
	const struct flow_order *found = bpf_map_lookup_elem(&flow_orders, &h->key);
	struct flow_order order = found ? *found : (struct flow_order){};

	struct packet p = {
		.size = wire_size(skb, h, s->link.mtu, &s->link.framing),
		.bits = h->bits,
		.control = is_control(h),
		.watched = watch_only,
		.steered = opaque((__u8)order.pass) & 1,
	};
	struct flow *f = &s->other_flows;
	duration_t age = HEAD_START;
	if (e) {
		f = &e->law;
		age = now - e->first_seen + e->midstream * HEAD_START;
		p.priority = e->priority;
		p.share = opaque(order.share);
		p.conduct = opaque(order.conduct);
	}

	bpf_spin_lock(&s->lock);
	s->counters.packets++;
	s->counters.bytes += p.size;
	s->counters.added += churn.added;
	s->counters.evicted += churn.evicted;
	s->counters.refused += churn.refused;
	struct queue q = backlog_queue(&s->backlog, now);
	enum action action = bottleneck_decide(&s->law, now, age, f, host, &p, &q);
	s->counters.actions[action]++;
	if (watch_only)
		action = PASS;
	if (action != DROP)
		backlog_add(&s->backlog, p.size);
	bpf_spin_unlock(&s->lock);

	/* The handshake speaks for a flow until its data does. */
	if (e)
		e->acns = p.control ? e->acns || accepts(h) : f->mode == MODE_ACNS;
	return action;
}

/* A packet that is not dropped goes on to other tcx programs and tc filters. */
INLINE int govern_with(struct __sk_buff *skb, enum nat nat)
{
	__u32 zero = 0;
	struct control *c = bpf_map_lookup_elem(&control, &zero);
	struct state *s = bpf_map_lookup_elem(&state, &zero);
	if (!c || !s)
		return TCX_NEXT;

	duration_t now = scripted_clock ? (__u64)skb->cb[0] << 32 | skb->cb[1] : bpf_ktime_get_ns();
	if (c->orders.version != s->version)
		adopt(s, c, now);

	struct header h = { .network_at = s->link.header_len };
	if (!selects(skb, h.network_at))
		return TCX_NEXT;
	bool ip = find_network(skb, &h.network_at);
	if (!ip || !decode(skb, &h)) {
		let_through(skb, s, now, ip);
		return TCX_NEXT;
	}

	enum action action = decide(skb, s, now, &h, nat);
	if (action == DROP)
		return TCX_DROP;
	write_action(skb, &h, action);
	return TCX_NEXT;
}

/* acnsd loads the last of these that the kernel takes. The first needs neither conntrack nor BTF. */

SEC("tcx/egress")
int acns_govern(struct __sk_buff *skb)
{
	return govern_with(skb, NAT_IGNORED);
}

SEC("tcx/egress")
int acns_nat(struct __sk_buff *skb)
{
	return govern_with(skb, NAT_ATTACHED);
}

SEC("tcx/egress")
int acns_nat_lookup(struct __sk_buff *skb)
{
	return govern_with(skb, NAT_LOOKUP);
}
