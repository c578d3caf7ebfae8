package loop

import (
	"testing"
	"time"

	"acns/internal/router/qdisc"
	"acns/internal/status"
	"acns/marker"
)

func TestOnlyACallThatCanGetOutOfALongLaneIsHurried(t *testing.T) {
	for name, c := range map[string]struct {
		rate                marker.Rate
		lanes, unread, want bool
	}{
		"a call":                                {10_000, true, false, true},
		"a tunnel whose small packets are few":  {5 * mbit, true, false, false},
		"a call while the queue cannot be read": {10_000, true, true, false},
		"a call in a shaper with one FIFO":      {10_000, false, false, false},
	} {
		k := newFakeKernel(Upload, quiet)
		f := k.send(c.rate, 0)
		k.lanes, k.delay, f.light, f.lane = c.lanes, 200*time.Millisecond, true, qdisc.BulkLane
		if c.rate > twoCalls {
			f.lane = qdisc.FirstOwnLane
		}
		k.run(time.Second)
		k.unread = c.unread
		if k.run(time.Second); f.order.Hurry != c.want {
			t.Errorf("%s: the order is %+v", name, f.order)
		}
	}
}

func TestNeitherAnACNSFlowNorThePaperLawLosesPacketsToAHurry(t *testing.T) {
	for _, law := range []marker.Law{marker.Share, marker.Paper} {
		k := newFakeKernel(Upload, quiet)
		f := k.send(10_000, 0)
		k.law, k.lanes, k.delay, f.light, f.lane, f.acns = law, true, 200*time.Millisecond, true, qdisc.BulkLane, law == marker.Share
		k.configure()
		if k.run(2 * time.Second); f.order.Hurry {
			t.Errorf("under the %v law its order is %+v", law, f.order)
		}
	}
}

func TestATunnelsSmallPacketsMayHaveHalfAShareUpToAQuarterOfTheLink(t *testing.T) {
	sample := qdisc.Sample{Rate: 16 * mbit}
	for share, want := range map[marker.Rate]marker.Rate{16 * mbit: 4 * mbit, 4 * mbit: 2 * mbit, mbit / 8: twoCalls} {
		if got := new(lanes).order(&sample, share, 0).Tunnel; got != want {
			t.Errorf("with a share of %v they may have %v, want %v", share, got, want)
		}
	}
}

func TestAFlowsLaneIsNamedOnlyIfTheShaperHasLanes(t *testing.T) {
	for lanes, want := range map[bool]status.LaneName{true: status.ExpressLane, false: ""} {
		k := newFakeKernel(Upload, quiet)
		f := k.send(10_000, 0)
		k.lanes, f.lane = lanes, qdisc.ExpressLane
		k.run(time.Second)
		flows := []status.Flow{{Source: f.connection.Wire.Source(), Destination: f.connection.Wire.Destination(), Protocol: "udp"}}
		if k.Describe(k.now, Upload, flows, []Entry{f}); flows[0].Lane != want {
			t.Errorf("with lanes %v its lane is %q", lanes, flows[0].Lane)
		}
	}
}

func TestThePoolKeepsALaneUntilItsFlowHasLeft(t *testing.T) {
	const flows = 12
	k := newFakeKernel(Upload, quiet)
	k.lanes = true
	for range flows {
		k.send(linkRate/flows, 0)
	}
	k.run(time.Second)
	last := k.flows[0]
	for _, f := range k.flows {
		if f.rate, f.lane = 0, f.order.Lane; f.lane > last.lane {
			last = f
		}
	}
	last.rate = linkRate
	if k.run(4 * shrinkAfter); last.lane < qdisc.FirstOwnLane+flows-1 || k.queue.orders.OwnLanes <= int(last.lane-qdisc.FirstOwnLane) {
		t.Fatalf("there are %d own lanes, and a flow waits in lane %d", k.queue.orders.OwnLanes, last.lane)
	}
	if last.order.Lane != last.lane || last.order.Hurry {
		t.Errorf("a flow in lane %d has the order %+v", last.lane, last.order)
	}
	last.rate = 0
	if k.run(2 * forgetAfter); k.queue.orders.OwnLanes != leastOwnLanes {
		t.Errorf("after it ended there are %d", k.queue.orders.OwnLanes)
	}
}

func TestThePaperLawTakesFlowsOutOfTheirOwnLanes(t *testing.T) {
	k := newFakeKernel(Upload, quiet)
	f := k.send(linkRate, 0)
	k.lanes, k.delay, f.lane = true, 50*time.Millisecond, qdisc.FirstOwnLane
	k.run(time.Second)
	k.law = marker.Paper
	k.configure()
	if k.run(time.Second); f.order.Lane != 0 || !f.order.Hurry || k.conditioner.Vacant != 0 {
		t.Errorf("its order is %+v, and the vacant lane %d", f.order, k.conditioner.Vacant)
	}
}

func TestAShaperWithoutLanesLeavesPrioritiesAlone(t *testing.T) {
	k := newFakeKernel(Upload, quiet)
	for _, k.lanes = range []bool{false, true} {
		if k.run(time.Second); k.conditioner.ByPriority != k.lanes {
			t.Errorf("with lanes: %v, and no filter, the orders are %+v", k.lanes, k.conditioner)
		}
	}
}

func TestALongLaneCostsBBRLittleAndAFloodMuch(t *testing.T) {
	for _, c := range []struct {
		delay       time.Duration
		least, most float64
	}{{15 * time.Millisecond, 0, 0}, {60 * time.Millisecond, 0.001, 0.005}, {250 * time.Millisecond, 0.5, 1}} {
		k := newFakeKernel(Upload, quiet)
		f := k.send(2*linkRate, 0)
		k.lanes, k.delay, f.lane = true, c.delay, qdisc.FirstOwnLane
		if k.run(time.Second); f.order.Chance < c.least || f.order.Chance > c.most {
			t.Errorf("at %v the chance is %.4f, want %v to %v", c.delay, f.order.Chance, c.least, c.most)
		}
	}
}

func TestAShareOfAFasterLinkIsNoClaimOnASlowerOne(t *testing.T) {
	k := newFakeKernel(Download, quiet)
	k.lanes, k.rate = true, 1000*linkRate
	k.configure()
	k.send(linkRate, 0)
	k.run(5 * time.Second)
	k.rate = linkRate
	k.configure()
	late := k.send(linkRate, 0)
	if k.run(time.Second); k.orderOf(late).Share < linkRate*45/100 {
		t.Errorf("the second of two flows has %v of %v", k.orderOf(late).Share, linkRate)
	}
}

func TestACallThatCannotSlowDownToItsShareKeepsItsRate(t *testing.T) {
	const crowd, least = 200, 150_000 / 8
	k := newFakeKernel(Upload, quiet)
	k.lanes = true
	for range crowd {
		k.send(linkRate/crowd, 0).connection.Segment = fullSegment
	}
	call := k.send(least, 0)
	// Each lane holds 5 kB, which is 0.8 s of the call's share.
	call.lane, k.delay = qdisc.FirstOwnLane, 4*time.Millisecond
	if k.run(3 * time.Second); k.orderOf(call).Share < least {
		t.Errorf("it sends %v, and has a share of %v", call.rate, k.orderOf(call).Share)
	}
}

func TestALaneGetsItsWholeShareWhileItHasPackets(t *testing.T) {
	k := newFakeKernel(Upload, quiet)
	k.lanes = true
	call, bulk := k.send(linkRate/4, 0), k.send(linkRate, 0)
	call.lane, bulk.lane = qdisc.FirstOwnLane, qdisc.FirstOwnLane+1
	k.run(3 * time.Second)
	services := &k.queue.orders.Services
	if a, b := services[call.lane].Weight, services[bulk.lane].Weight; a < b*95/100 || a > b*105/100 {
		t.Errorf("two flows with equal stakes have the weights %v and %v", a, b)
	}
}

func TestADownloadsLaneDoesNotBorrowWhatAnOpeningWindowHasCalledFor(t *testing.T) {
	for dir, want := range []bool{Upload: false, Download: true} {
		k := newFakeKernel(Direction(dir), quiet)
		k.lanes = true
		quic := k.send(linkRate, 0)
		quic.lane = qdisc.FirstOwnLane
		if k.run(3 * time.Second); k.queue.orders.Services[quic.lane].Ceiling != 0 {
			t.Errorf("alone, its lane has the service %+v", k.queue.orders.Services[quic.lane])
		}
		tcp := k.send(linkRate/100, 0)
		tcp.connection.Segment, tcp.connection.Born, tcp.connection.SenderSide = fullSegment, k.now, 50*time.Millisecond
		k.run(50 * time.Millisecond)
		if got := k.queue.orders.Services[quic.lane]; (got.Ceiling != 0 && got.Ceiling < linkRate) != want {
			t.Errorf("direction %d: beside a newcomer, its lane has the service %+v", dir, got)
		}
	}
}

func TestACallKeepsItsRateInACrowd(t *testing.T) {
	const crowd, rate = 400, 80_000 / 8
	k := newFakeKernel(Upload, quiet)
	for range crowd {
		k.send(linkRate/crowd, 0)
	}
	call := k.send(rate, 0)
	call.light = true
	if k.run(3 * time.Second); k.orderOf(call).Share < rate*95/100 {
		t.Errorf("it sends %v, and has a share of %v", call.rate, k.orderOf(call).Share)
	}
}
