/* The conditioner's two programs, on a bottleneck's interface. They see each
 * packet before it is queued: on its way out, or on its way in and before the
 * IFB device. They decide nothing that could wait for acnsd.
 */
#include "fraglist.h"
#include "lane.h"
#include "window.h"

char _license[] SEC("license") = "Dual MIT/GPL";

/* A flow that has sent this much payload is one for acnsd to follow. */
#define LIST_UNIT 16
#define LIST_FROM (2000 / LIST_UNIT)

/* Test runs give each packet's time in its control block. They may give its length
 * there too, and leave out the payload.
 */
const volatile bool scripted_clock;

/* Without it the verifier skips the call for an IPsec state, which it would refuse. */
const volatile bool kernel_has_ipsec;

/* The flows that acnsd should start to follow: 2 * place + direction. */
struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 16);
} listings SEC(".maps");

/* Where acnsd cannot trust a mapping, it takes them from here, and the ring only wakes it. */
const volatile bool listings_are_queued;

struct {
	__uint(type, BPF_MAP_TYPE_QUEUE);
	__uint(value_size, sizeof(__u32));
	__uint(max_entries, 1);
} queued_listings SEC(".maps");

INLINE bool announce(__u32 id)
{
	__u32 first;

	if (!listings_are_queued)
		return !bpf_ringbuf_output(&listings, &id, sizeof(id), 0);
	if (bpf_map_push_elem(&queued_listings, &id, 0))
		return false;
	/* Behind another it will be found anyway. The kernel's own test for that needs the mapping. */
	if (!bpf_map_peek_elem(&queued_listings, &first) && first == id)
		bpf_ringbuf_output(&listings, &id, sizeof(id), BPF_RB_FORCE_WAKEUP);
	return true;
}

/* If the ring is full, the flow's next packet tries again. */
INLINE void list(struct flow *f, __u32 id, __u32 payload)
{
	if (f->unlisted == LISTED)
		return;
	f->unlisted = min(f->unlisted + (payload + LIST_UNIT - 1) / LIST_UNIT, LIST_FROM);
	if (f->unlisted == LIST_FROM && announce(id))
		f->unlisted = LISTED;
}

INLINE struct key key_as_it_leaves(const struct key *k, enum direction dir)
{
	if (dir == DIRECTION_EGRESS)
		return *k;
	return (struct key){ k->dst, k->src, k->dst_port, k->src_port, k->protocol };
}

/* HTB looks at the priority first, and a program's own must not pick its lane. */
INLINE int in_lane(struct __sk_buff *skb, const struct side *side, __u32 lane)
{
	/* The word may still name a lane of the interface that the packet came by. */
	skb->cb[CLASS_WORD] = side->lane_cost ? LANES_HANDLE | lane : 0;
	if (!side->lane_cost)
		return TCX_NEXT;
	if (side->by_priority || skb->priority >> 16 == LANES_HANDLE >> 16)
		skb->priority = LANES_HANDLE | lane;
	return TCX_NEXT;
}

/* What IPsec has decrypted arrives a second time, and has been counted inside ESP. */
INLINE bool is_decrypted(struct __sk_buff *skb, const struct side *side)
{
	struct bpf_xfrm_state state;

	return kernel_has_ipsec && !side->all_decrypted && !bpf_skb_get_xfrm_state(skb, 0, &state, sizeof(state), 0);
}

INLINE int condition(struct __sk_buff *skb, enum direction dir)
{
	__u32 own = dir, other = !dir, place;
	struct side *side = bpf_map_lookup_elem(&sides, &own), *back = bpf_map_lookup_elem(&sides, &other);
	if (!side || !back || (dir == DIRECTION_INGRESS && is_decrypted(skb, side)))
		return TCX_NEXT;

	duration_t clock = scripted_clock ? (__u64)skb->cb[0] << 32 | skb->cb[1] : bpf_ktime_get_ns();
	tick_t now = TICKS(clock);
	struct header h = { .network_at = side->header_len };
	if (!find_network(skb, &h.network_at) || !decode(skb, &h))
		return in_lane(skb, side, skb->protocol == bpf_htons(ETH_P_ARP) && lane_has_room(side, skb->len, 1, now) ? EXPRESS_LANE : BULK_LANE);

	if (scripted_clock && skb->cb[2])
		h.length = skb->cb[2];

	struct key key = key_as_it_leaves(&h.key, dir);
	__u32 hash = hash_of(&key), ousted = 0, size = opaque(wire_size(skb, &h, side->mtu, &side->framing));
	struct connection *c = find_connection(&key, hash, dir, clock, &place, &ousted);
	if (ousted)
		*untracked_at(side, ousted) = *untracked_at(back, ousted) = now;
	if (!c) {
		side->untracked++;
		side->unlisted += size;
		*untracked_at(side, hash) = now;
		return in_lane(skb, side, BULK_LANE);
	}

	/* A SYN renews the entry, so what orders the lanes is read before. */
	struct flow *f = &c->flows[dir];
	tick_t gap = now - f->seen_at, queued_at = f->bytes ? f->queued_at : *untracked_at(side, hash);
	struct segment s = {};
	bool rewritten = false;
	if (h.segment && read_segment(skb, &h, side->mtu, &s)) {
		__s32 window = steer(c, dir, &h, &s, side, back, clock);
		rewritten = window != s.window;
		if (window == THINNED) {
			side->thinned++;
			if (!s.payload)
				return TCX_DROP;
			window = repeat_ack(skb, c, dir, &h, &s);
		}
		if (window != s.window)
			side->lowered++;
		write_window(skb, &h, s.window, window);
	}
	share_headers(skb, &h, &c->key, rewritten);

	__u32 payload = h.length - h.header_len;
	struct arrival a = { .size = size, .now = now, .gap = gap, .tcp = h.key.protocol == IPPROTO_TCP };
	a.small = opaque((skb->gso_size ? framing_size(&side->framing, h.header_len + skb->gso_size) : size) <= SMALL_PACKET) & 1;
	a.ack = opaque(h.segment && !payload) & 1;
	a.l4s = opaque(h.bits.ecn == ECT1) & 1;
	if (c->seen != LONG_TICKS(clock))
		c->seen = LONG_TICKS(clock);
	if (c->packets < PROVEN_AFTER)
		c->packets++;
	f->bytes += size;
	f->seen_at = now;
	f->queued_at = queued_at;
	f->dscp = h.dscp;
	__u32 reach = opaque(replay_window(skb, &h));
	a.tunnel = opaque(reach != 0) & 1;
	a.may_overtake = opaque(reach && count_segments(f, side, skb->gso_segs ?: 1, now) <= reach) & 1;
	/* Until acnsd has given a flow an order, it does not read the flow's own count. */
	if (!f->window)
		side->unlisted += size;
	list(f, 2 * place + dir, payload);
	if (f->police_cost && payload && leased(side, now) && is_policed(f, &a)) {
		f->lane_debt = MAX_LANE_DEBT;
		side->policed++;
		return TCX_DROP;
	}
	a.light = opaque(side->lane_cost && is_light(f, side, &a)) & 1;
	bool signalled = leased(side, now) && is_signalled(f, &a);
	if (signalled && h.bits.ecn && chance_of(f) < OVERLOAD) {
		side->marked++;
		set_ce(skb, &h);
		signalled = false;
	}
	__u32 lane = signalled ? NO_LANE : pick_lane(f, side, &a);
	if (lane == NO_LANE) {
		side->dropped++;
		side->dropped_bytes += size;
		return TCX_DROP;
	}
	return in_lane(skb, side, lane);
}

SEC("tcx/egress")
int acns_cond_out(struct __sk_buff *skb)
{
	return condition(skb, DIRECTION_EGRESS);
}

SEC("tcx/ingress")
int acns_cond_in(struct __sk_buff *skb)
{
	return condition(skb, DIRECTION_INGRESS);
}
