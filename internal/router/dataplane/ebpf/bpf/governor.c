/* The in-kernel dataplane: the twin of package engine, run on the egress of
 * a bottleneck's device, just before its qdisc.
 *
 * acnsd writes only the flows' orders and the control map. The program adopts that
 * into its own state when its version changes, so a packet takes one lock, and never
 * waits for acnsd. Settings that are constants here change by loading the program
 * anew over the same maps.
 *
 * Packets have their outside addresses here. So the program knows no rules and no
 * hosts' addresses: a flow's order says its priority and the number of its host.
 */
#include "backlog.h"
#include "internal/router/dataplane/writer/bpf/write.h"
#include "marker/bpf/bottleneck.h"
#include "selector.h"
#include "table.h"

char _license[] SEC("license") = "Dual MIT/GPL";

const volatile bool watch_only, ignore_dscp;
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
	/* Those that find no room in the table are governed as one. */
	struct flow other_flows;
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

INLINE enum action decide(struct __sk_buff *skb, struct state *s, duration_t now, const struct header *h)
{
	struct churn churn = {};
	struct entry *e = touch_flow(now, h, &churn);
	const struct flow_order *found = bpf_map_lookup_elem(&flow_orders, &h->key);
	struct flow_order order = found ? *found : (struct flow_order){};
	/* Beside a level, the loop has shared among hosts already. */
	__u32 number = s->backlog.reading.level ? 0 : order.host;
	struct host *host = number ? bpf_map_lookup_elem(&hosts, &number) : NULL;

	struct packet p = {
		.size = wire_size(skb, h, s->link.mtu, &s->link.framing),
		.bits = h->bits,
		.control = is_control(h),
		.watched = watch_only,
		.steered = opaque((__u8)order.pass) & 1,
	};
	__u32 size_in_queue = opaque(order.apart ? 0 : p.size);
	struct flow *f = &s->other_flows;
	duration_t age = HEAD_START;
	if (e) {
		f = &e->law;
		age = now - e->first_seen + e->midstream * HEAD_START;
		e->priority = order.ranked ? order.priority : priority_of(ignore_dscp ? 0 : h->dscp);
		p.priority = (__s8)opaque((__u8)e->priority);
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
		backlog_add(&s->backlog, size_in_queue);
	bpf_spin_unlock(&s->lock);

	/* The handshake speaks for a flow until its data does. */
	if (e)
		e->acns = p.control ? e->acns || accepts(h) : f->mode == MODE_ACNS;
	return action;
}

/* A packet that is not dropped goes on to other tcx programs and tc filters. */
SEC("tcx/egress")
int acns_govern(struct __sk_buff *skb)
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

	enum action action = decide(skb, s, now, &h);
	if (action == DROP)
		return TCX_DROP;
	write_action(skb, &h, action);
	return TCX_NEXT;
}
