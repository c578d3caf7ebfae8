package conditioner

import (
	"encoding/binary"
	"net/netip"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"acns/internal/lab/packettest"
	"acns/internal/router/loop"
	"acns/internal/router/qdisc"
	"acns/protocol"
)

const (
	ownLane       = qdisc.FirstOwnLane
	wireGuardData = 4 << 24
	ipsecWindow   = 32
)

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
	r.orders.Vacant, r.orders.ByPriority, r.now = ownLane, false, r.now+2*ms
	r.sides[egress].order(r.orders)
}

func (r *ownRig) useIPsec() { r.ends[ingress] = netip.AddrPortFrom(r.ends[ingress].Addr(), 4500) }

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
	r.useIPsec() // whose large packets never count as light
	for range ipsecWindow {
		r.fill()
	}
	r.tell(loop.FlowOrder{Lane: ownLane, Hurry: true})
	r.want("a light packet in a hurry", 200, 0)
	r.want("a large packet", 1400, ownLane)
	r.want("the next small one", 200, ownLane)
}

func TestAHurryDoesNotCostATunnelsCallTheExpressLane(t *testing.T) {
	r := newOwnRig(t)
	r.first = wireGuardData
	r.fill()
	r.tell(loop.FlowOrder{Lane: ownLane, Hurry: true})
	r.want("a large packet", 1400, ownLane)
	r.want("the next small one", 200, qdisc.ExpressLane)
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
	r := newOwnRig(t)
	r.fill()
	r.want("a plain flow's small packet", 200, ownLane)
	r = newOwnRig(t)
	r.first = wireGuardData
	r.fill()
	r.want("a tunnel's small packet", 200, qdisc.ExpressLane)
	r.want("the next large one", 1400, ownLane)
}

// tunnelCall sends 100 packets of a call, 22 ms apart, and after each 39 others of some
// size. It returns how many of the call's went express.
func (r *ownRig) tunnelCall(between int) (express int) {
	for range 100 {
		if lane, _ := r.send(500); lane == qdisc.ExpressLane {
			express++
		}
		r.drain()
		for range 39 {
			r.send(between)
		}
	}
	return express
}

func TestDropsInATunnelSpareItsCall(t *testing.T) {
	r := newOwnRig(t)
	r.first = wireGuardData
	r.fill()
	r.tell(loop.FlowOrder{Lane: ownLane, Chance: 1})
	if got := r.tunnelCall(1400); got != 100 {
		t.Errorf("%d of 100 packets went express", got)
	}
}

func TestATunnelsACKsLeaveRoomForItsCall(t *testing.T) {
	// With 100 bytes they make 2.2 Mbit/s in all, and with 160 more than a tunnel's 2.5.
	for ack, light := range map[int]bool{100: true, 160: false} {
		r := newOwnRig(t)
		r.first = wireGuardData
		r.fill()
		if got := r.tunnelCall(ack); (got == 100) != light {
			t.Errorf("beside ACKs of %d bytes, %d of 100 packets went express", ack, got)
		}
	}
}

// The lane holds few packets, but each waits while many small ones come.
func TestOvertakingStaysWithinIPsecsReplayWindow(t *testing.T) {
	type waiting struct {
		number int
		since  time.Duration
	}
	for _, wait := range []time.Duration{10 * ms, 60 * ms, 200 * ms} {
		r := newOwnRig(t)
		r.useIPsec()
		var lane []waiting
		overtook := 0
		for n := range 2000 {
			r.now += ms
			for len(lane) > 0 && r.now-lane[0].since > wait {
				lane = lane[1:]
			}
			r.orders.Drained[ownLane] = r.now - wait
			r.sides[egress].order(r.orders)
			payload := 60
			if n%5 == 0 {
				payload = 1400
			}
			switch took, _ := r.send(payload); {
			case took == ownLane:
				lane = append(lane, waiting{n, r.now})
			case len(lane) > 0 && n-lane[0].number >= ipsecWindow:
				t.Fatalf("after a wait of %v, packet %d arrives before %d", wait, n, lane[0].number)
			case len(lane) > 0:
				overtook++
			}
		}
		if wait == 10*ms && overtook < 1500 {
			t.Errorf("%d of 1600 small packets passed a short lane", overtook)
		}
	}
}

func TestMergedDatagramsAreJudgedByTheSizeOfEach(t *testing.T) {
	r := newOwnRig(t)
	r.first = wireGuardData
	r.fill()
	r.segmentSize = 200
	r.want("six small packets", 1200, qdisc.ExpressLane)
	r.segmentSize = 1200
	r.want("two large ones", 2400, ownLane)
}

func TestAChanceMarksOrDropsItsPartOfThePackets(t *testing.T) {
	for _, c := range []struct {
		ecn             protocol.ECN
		chance          float64
		payload         int
		marked, dropped int
	}{
		{0, 0.04, 1400, 0, 40}, {protocol.ECT0, 0.04, 1400, 40, 0}, {protocol.ECT0, 0.36, 1400, 0, 360}, {0, 0.36, 20, 0, 0},
		{protocol.ECT1, 0.04, 1400, 400, 0}, {protocol.ECT1, 0.36, 1400, 0, 360},
	} {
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

func TestAFloodOfSmallPacketsIsNotSpared(t *testing.T) {
	r := newOwnRig(t)
	r.fill()
	r.tell(loop.FlowOrder{Lane: ownLane, Chance: 0.36})
	dropped := 0
	for range 1000 {
		if lane, _ := r.send(500); lane == 0 {
			dropped++
		}
	}
	if dropped < 300 || dropped > 360 {
		t.Errorf("%d of 1000 were dropped", dropped)
	}
}

func TestAPacketKeepsItsPriorityWhereTheShaperHasAFilter(t *testing.T) {
	r := newOwnRig(t)
	r.priority = 6
	if r.fill(); r.left.Priority != 6 {
		t.Errorf("it left with the priority %#x", r.left.Priority)
	}
	r.orders.ByPriority = true
	r.sides[egress].order(r.orders)
	if r.fill(); r.left.Priority != lanesHandle|uint32(ownLane) {
		t.Errorf("without a filter, it left with the priority %#x", r.left.Priority)
	}
}
