package conditioner

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"acns/internal/router/loop"
	"acns/marker"
)

const (
	linkRate = 20 * mbit
	callSize = 200
	callGap  = 20 * ms
	// The express lane's rate, and that of a light flow.
	laneRate, lightRate = linkRate / 2, linkRate / 16
	turn                = 4 * ms
)

func lanesDrainedAt(at time.Duration) loop.Orders {
	drained := (*[laneLimit]time.Duration)(slices.Repeat([]time.Duration{at}, laneLimit))
	return loop.Orders{Lanes: loop.Lanes{Express: laneRate, Small: lightRate, Large: lightRate, Tunnel: 2 * lightRate, Drained: drained, ByPriority: true}}
}

// sending is one packet of a numbered flow.
type sending struct {
	at         time.Duration
	flow, size int
}

func stream(flow, size int, from, until, gap time.Duration) (packets []sending) {
	for at := from; at < until; at += gap {
		packets = append(packets, sending{at, flow, size})
	}
	return packets
}

// shaper is a model of the two FIFOs, with acnsd reading them.
type shaper struct {
	*rig
	unread        func(at time.Duration) bool // acnsd has no reading, and so picks no lanes
	express, bulk []sending
	freeAt        time.Duration // when the link can take a packet
	left          map[int]time.Duration
	expressBytes  map[int]int
}

// play sends packets at their times from now, and fails if a flow is reordered.
func (s *shaper) play(packets []sending) {
	s.left, s.expressBytes = map[int]time.Duration{}, map[int]int{}
	slices.SortStableFunc(packets, func(a, b sending) int { return cmp.Compare(a.at, b.at) })
	start, readAt := s.now, time.Duration(0)
	for _, p := range packets {
		for ; readAt <= p.at; readAt += turn {
			s.drain(readAt)
			oldest := readAt
			if len(s.bulk) > 0 {
				oldest = s.bulk[0].at
			}
			orders := lanesDrainedAt(start + oldest - ms)
			if s.unread != nil && s.unread(readAt) {
				orders = loop.Orders{}
			}
			s.sides[egress].order(orders)
		}
		s.drain(p.at)
		s.now = start + p.at
		if _, express := s.datagram(pairOf(p.flow, false), egress, p.size); express && s.sides[egress].LaneCost != 0 {
			s.express = append(s.express, p)
			s.expressBytes[p.flow] += p.size
		} else {
			s.bulk = append(s.bulk, p)
		}
	}
	s.drain(time.Hour)
}

func (s *shaper) drain(until time.Duration) {
	for s.freeAt < until {
		var p sending
		switch {
		case len(s.express) > 0:
			p, s.express = s.express[0], s.express[1:]
		case len(s.bulk) > 0:
			p, s.bulk = s.bulk[0], s.bulk[1:]
		default:
			s.freeAt = until
			return
		}
		if p.at < s.left[p.flow] {
			s.Fatalf("%+v left after its flow's packet of %v", p, s.left[p.flow])
		}
		s.left[p.flow] = p.at
		s.freeAt += timeFor(p.size, linkRate)
	}
}

func timeFor(size int, rate marker.Rate) time.Duration {
	return time.Duration(size) * time.Second / time.Duration(rate)
}

func TestLanesReorderNoFlow(t *testing.T) {
	const span = 3 * time.Second
	for seed := range uint64(12) {
		random := rand.New(rand.NewPCG(seed, 0))
		within := func(d time.Duration) time.Duration { return time.Duration(random.Int64N(int64(d))) }
		// Half of the runs have more flows than places.
		s := &shaper{rig: newRig(t, []int{64, 1024}[seed%2])}
		s.now = tickWrap - within(span)
		if seed%3 == 0 {
			s.unread = func(at time.Duration) bool { return at/(100*ms)%3 == 0 }
		}
		var packets []sending
		for at := time.Duration(0); at < span; at += 200*ms + within(200*ms) {
			packets = append(packets, stream(0, 1500, at, at+10*ms, ms/10)...)
		}
		for flow := 1; flow < 100; flow++ {
			for at := within(span / 4); at < span; at += within(span / 2) {
				gap := time.Duration(1+random.IntN(1<<random.IntN(8))) * ms / 4
				packets = append(packets, stream(flow, 64+random.IntN(1<<(6+random.IntN(5))), at, at+10*gap, gap)...)
			}
		}
		s.play(packets)
		if len(s.expressBytes) < 30 || s.expressBytes[0] > 50_000 {
			t.Errorf("seed %d: %d flows went express, and %d bytes of the heavy one", seed, len(s.expressBytes), s.expressBytes[0])
		}
	}
}

// heavy returns a flow that fills the link, behind 50 ms of queue.
func heavy(flow int, from, until time.Duration) []sending {
	return append(stream(flow, 1500, from, from+ms, ms/80), stream(flow, 1500, from+ms, until, timeFor(1500, linkRate))...)
}

func TestACrowdOfLightFlowsGetsABoundedShareAndSparesACall(t *testing.T) {
	const crowd, span = 10_000, 3 * time.Second
	for _, maxFlows := range []int{1024, 1 << 17} {
		s, random := &shaper{rig: newRig(t, maxFlows)}, rand.New(rand.NewPCG(1, 0))
		call := stream(0, callSize, 10*ms, span, callGap)
		packets := slices.Concat(call, heavy(1, 100*ms, span))
		for flow := range crowd {
			for range 4 {
				packets = append(packets, sending{200*ms + time.Duration(random.Int64N(int64(span-200*ms))), 2 + flow, callSize})
			}
		}
		s.play(packets)
		total := 0
		for _, n := range s.expressBytes {
			total += n
		}
		if most := int(1.01 * span.Seconds() * float64(laneRate)); total > most {
			t.Errorf("with max_flows %d, %d bytes went express, want at most %d", maxFlows, total, most)
		}
		if got := s.expressBytes[0] / callSize; got != len(call) {
			t.Errorf("with max_flows %d, %d of the call's %d packets went express", maxFlows, got, len(call))
		}
	}
}

// A call that enters a long bulk queue always has a packet there, and never returns.
func TestACallStaysExpressForHours(t *testing.T) {
	r := newRig(t, 64)
	for at, end := r.now, r.now+2*tickWrap; at < end; at += 400 * ms {
		r.now = at
		r.sides[egress].order(lanesDrainedAt(at - 450*ms))
		if _, express := r.datagram(pairOf(0, false), egress, callSize); !express {
			t.Fatalf("it left the lane after %v", at-time.Hour)
		}
	}
}

func TestThePolicerHoldsLargePacketsAndSparesSmallOnes(t *testing.T) {
	const limit, span = 2 * mbit, 2 * time.Second
	r, tunnel := newRig(t, 64), pairOf(0, false)
	r.datagram(tunnel, ingress, callSize)
	r.entry(tunnel).Flows[ingress].PoliceCost = costOf(limit)
	flood := func() (bytes int) {
		for i := range int(span / ms) {
			r.now += ms
			if passed, _ := r.datagram(tunnel, ingress, 1400); passed {
				bytes += 1400
			}
			if i%20 == 0 {
				if passed, _ := r.datagram(tunnel, ingress, callSize); !passed {
					t.Fatalf("a small packet was dropped after %d ms", i)
				}
				bytes += callSize
			}
		}
		return bytes
	}
	if got := timeFor(flood(), limit); got < span*98/100 || got > span*102/100 {
		t.Errorf("in %v it passed what takes %v at the limit", span, got)
	}
	policed := r.sides[ingress].Policed
	r.hung, r.now = true, r.now+lease+ms
	if flood(); policed == 0 || r.sides[ingress].Policed != policed {
		t.Errorf("%d packets were dropped, and %d by the time that acnsd had hung", policed, r.sides[ingress].Policed)
	}
}

func TestAFlowWithoutAPlaceSendsNoOtherToTheBulkLane(t *testing.T) {
	s := &shaper{rig: newRig(t, 1024)}
	homeless := 1000
	for ; s.sides[egress].Untracked == 0; homeless++ {
		s.datagram(pairOf(homeless, false), egress, callSize)
	}
	homeless--
	const queries = 100
	packets := heavy(homeless, 0, 200*ms)
	for i := range queries {
		packets = append(packets, sending{time.Duration(i+1) * ms, i, 80})
	}
	s.play(packets)
	// A few find no place themselves.
	if s.entry(pairOf(homeless, false)) != nil || len(s.expressBytes) < queries*9/10 {
		t.Errorf("%d of %d new flows went express", len(s.expressBytes), queries)
	}
}

func TestAFlowThatLostItsPlaceDoesNotOvertakeItself(t *testing.T) {
	r, stream := newRig(t, ways), pairOf(0, false)
	r.datagram(stream, ingress, callSize) // into the bulk lane, which does not drain
	r.sides[ingress].order(lanesDrainedAt(r.now - ms))
	for n := range ways {
		r.now += ms
		r.datagram(pairOf(1+n, false), egress, callSize)
	}
	if r.entry(stream) != nil {
		t.Fatal("it has kept its place")
	}
	r.now += 300 * ms
	if _, express := r.datagram(stream, ingress, callSize); express || r.entry(stream) == nil {
		t.Errorf("express: %v, with the place %+v", express, r.entry(stream))
	}
}
