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

/* These precede opaque.h, whose min and max would cost the law time for nothing. */
#include "backlog.h"
#include "marker/bpf/bottleneck.h"

#include "internal/router/dataplane/writer/bpf/write.h"
#include "opaque.h"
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

/* Used only under the state's lock. Each CPU has its own, so that they share no cache line. */
struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__type(key, __u32);
	__type(value, struct decision);
	__uint(max_entries, 1);
} decisions SEC(".maps");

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
	__u32 size = wire_size(skb, h, s->link.mtu, &s->link.framing);
	bool control = is_control(h);
	const struct flow_order *found = bpf_map_lookup_elem(&flow_orders, &h->key);
	struct flow_order order = found ? *found : (struct flow_order){};
	__u32 size_in_queue = opaque(order.apart ? 0 : size);
	/* Beside a level, the loop has shared among hosts already. */
	__u32 zero = 0, number = s->backlog.reading.level || order.host > MAX_HOST ? 0 : order.host;
	struct host *host = bpf_map_lookup_elem(&hosts, &number);
	struct decision *d = bpf_map_lookup_elem(&decisions, &zero);
	if (!host || !d)
		return PASS;

	struct churn churn = {};
	struct entry *e = touch_flow(now, h, &churn);

	bpf_spin_lock(&s->lock);
	struct packet *p = &d->packet;
	struct flow *f = &s->other_flows;
	p->size = size;
	p->bits.ecn = h->bits.ecn;
	p->bits.cmt = h->bits.cmt;
	p->control = control;
	p->watched = watch_only;
	p->steered = order.pass;
	d->claim.hosted = number;
	d->standing.now = now;
	if (e) {
		f = &e->law;
		d->age = now - e->first_seen + e->midstream * HEAD_START;
		p->priority = e->priority = order.ranked ? order.priority : priority_of(ignore_dscp ? 0 : h->dscp);
		p->share = order.share;
		p->conduct = order.conduct;
	} else {
		d->age = HEAD_START;
		p->priority = 0;
		p->share = 0;
		p->conduct = CONDUCT_UNJUDGED;
	}
	s->counters.packets++;
	s->counters.bytes += size;
	s->counters.added += churn.added;
	s->counters.evicted += churn.evicted;
	s->counters.refused += churn.refused;
	backlog_queue(&s->backlog, now, &d->queue);
	enum action action = bottleneck_decide(&s->law, d, f, host);
	s->counters.actions[action]++;
	action = watch_only ? PASS : opaque(action);
	if (action != DROP)
		backlog_add(&s->backlog, size_in_queue);
	/* The handshake speaks for a flow until its data does. */
	if (e)
		e->acns = p->control ? e->acns || accepts(h) : f->mode == MODE_ACNS;
	bpf_spin_unlock(&s->lock);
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
