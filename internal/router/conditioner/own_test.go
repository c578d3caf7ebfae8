package conditioner

import (
	"encoding/binary"
	"testing"

	"golang.org/x/sys/unix"

	"acns/internal/lab/packettest"
	"acns/internal/router/loop"
	"acns/internal/router/qdisc"
	"acns/protocol"
)

const ownLane = qdisc.FirstOwnLane

// ownRig sends one flow of datagrams, into lanes that drain only when the test says so.
type ownRig struct {
	*rig
	ends   pair
	orders loop.Orders
	first  uint32 // of the payload
	ecn    protocol.ECN
}

func newOwnRig(t *testing.T) *ownRig {
	t.Helper()
	r := &ownRig{rig: newRig(t, 64), ends: pairOf(0, false)}
	r.drain()
	return r
}

func (r *ownRig) drain() {
	r.orders = lanesDrainedAt(r.now + ms/2)
	r.orders.Vacant, r.orders.Classified, r.now = ownLane, true, r.now+2*ms
	r.sides[egress].order(r.orders)
}

func (r *ownRig) tell(o loop.FlowOrder) { r.entry(r.ends).Flows[egress].order(o) }

// send returns the packet's lane, or zero if it is dropped, and whether it is marked.
func (r *ownRig) send(payload int) (lane qdisc.Lane, marked bool) {
	const payloadAt = 20 + 8
	ip := packettest.Spec{Src: r.ends[egress], Dst: r.ends[ingress], Protocol: unix.IPPROTO_UDP, Payload: payload}.Bytes()
	ip[1] = byte(r.ecn)
	binary.BigEndian.PutUint32(ip[payloadAt:], r.first)
	r.now += ms / 2
	out, _ := r.run(egress, ip)
	if out == nil {
		return 0, false
	}
	return qdisc.Lane(r.left.CB[classWord]), protocol.ECN(out[1]) == protocol.CE
}

func (r *ownRig) want(what string, payload int, want qdisc.Lane) {
	r.Helper()
	if got, _ := r.send(payload); got != want {
		r.Fatalf("%s took lane %d, want %d", what, got, want)
	}
}

// fill makes the flow heavy.
func (r *ownRig) fill() {
	r.Helper()
	r.send(1400)
	r.want("a heavy flow", 1400, ownLane)
}

func TestAFlowMovesOnlyOnceItsOldLaneHasDrained(t *testing.T) {
	r := newOwnRig(t)
	r.fill()
	r.tell(loop.FlowOrder{Lane: ownLane + 1})
	r.want("a packet behind others", 1400, ownLane)
	r.tell(loop.FlowOrder{Lane: ownLane + 1, Hurry: true})
	r.want("a packet in a hurry", 1400, 0)
	r.drain()
	r.want("a packet behind none", 1400, ownLane+1)
}

func TestAPacketThatIsNotLightCallsAHurryOff(t *testing.T) {
	r := newOwnRig(t)
	r.first = 4 << 24 // WireGuard's, whose large packets never count as light
	r.fill()
	r.orders.Each[ownLane].Waiting = 2000
	r.sides[egress].order(r.orders)
	r.tell(loop.FlowOrder{Lane: ownLane, Hurry: true})
	r.want("a light packet in a hurry", 200, 0)
	r.want("a large packet", 1400, ownLane)
	r.want("the next small one", 200, ownLane)
}

func TestFlowsLeaveTheirOwnLanesWhenOrdersLapse(t *testing.T) {
	r := newOwnRig(t)
	r.fill()
	r.tell(loop.FlowOrder{Lane: ownLane, Chance: 1})
	r.hung, r.now = true, r.now+2*lease
	r.send(1400) // after such a pause it is light
	r.want("a packet without acnsd", 1400, qdisc.BulkLane)
}

func TestOnlyATunnelsSmallPacketsOvertake(t *testing.T) {
	const wireGuardData = 4 << 24
	r := newOwnRig(t)
	r.fill()
	r.want("a plain flow's small packet", 200, ownLane)
	r = newOwnRig(t)
	r.first = wireGuardData
	r.fill()
	r.want("a tunnel's small packet", 200, qdisc.ExpressLane)
	r.want("the next large one", 1400, ownLane)
	r.orders.Each[ownLane].Waiting = 2000
	r.sides[egress].order(r.orders)
	r.want("one that would pass the replay window", 200, ownLane)
}

func TestAChanceMarksOrDropsItsPartOfTheLargePackets(t *testing.T) {
	for _, c := range []struct {
		ecn             protocol.ECN
		chance          float64
		payload         int
		marked, dropped int
	}{{0, 0.04, 1400, 0, 40}, {protocol.ECT0, 0.04, 1400, 40, 0}, {protocol.ECT0, 0.36, 1400, 0, 360}, {0, 0.5, 200, 0, 0}} {
		r := newOwnRig(t)
		r.fill()
		r.tell(loop.FlowOrder{Lane: ownLane, Chance: c.chance})
		var marked, dropped int
		for r.ecn = c.ecn; r.entry(r.ends).Flows[egress].Bytes < uint32(2*1442+1000*(c.payload+42)); {
			if lane, ce := r.send(c.payload); ce {
				marked++
			} else if lane == 0 {
				dropped++
			}
		}
		if marked != c.marked || dropped != c.dropped {
			t.Errorf("%+v: %d of 1000 were marked, and %d dropped", c, marked, dropped)
		}
	}
}

func TestAPacketKeepsItsPriorityWhereTheShaperHasAFilter(t *testing.T) {
	r := newOwnRig(t)
	r.priority = 6
	if r.fill(); r.left.Priority != 6 {
		t.Errorf("it left with the priority %#x", r.left.Priority)
	}
	r.orders.Classified = false
	r.sides[egress].order(r.orders)
	if r.fill(); r.left.Priority != lanesHandle|uint32(ownLane) {
		t.Errorf("without a filter, it left with the priority %#x", r.left.Priority)
	}
}
