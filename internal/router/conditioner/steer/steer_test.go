package steer_test

import (
	"fmt"
	"math"
	"testing"
	"time"

	"acns/internal/router/conditioner/steer"
	"acns/marker"
)

// expect runs n until a time. The link must be full, with a short queue.
func expect(t *testing.T, n *network, until, mostDelay time.Duration) {
	t.Helper()
	if use, delay, _ := n.run(until); use < 0.97 || delay > mostDelay {
		t.Errorf("until %v: %.1f%% used at a median of %v, want 97%% and %v", until, 100*use, delay, mostDelay)
	}
}

// expectParts holds the senders' parts of the link against wanted ones.
func expectParts(t *testing.T, n *network, parts ...float64) {
	t.Helper()
	for i, s := range n.senders {
		if want := parts[i%len(parts)]; math.Abs(s.received/want-1) > 0.12 {
			t.Errorf("flow %d got %.3f of the link, want %.3f", i, s.received, want)
		}
	}
}

func TestEqualFlowsFillTheLinkWithAShortQueue(t *testing.T) {
	for _, c := range []struct {
		rate  float64
		rtt   time.Duration
		flows int
		unit  uint32
	}{{50, 30 * ms, 1, 128}, {50, 30 * ms, 32, 1024}, {50, 30 * ms, 16, 4096}, {10, 200 * ms, 4, 128}, {200, 2 * ms, 4, 1024}, {100, 40 * ms, 4, 16384}} {
		for _, noTimestamps := range []bool{false, true} {
			t.Run(fmt.Sprint(c, noTimestamps), func(t *testing.T) {
				n := &network{rate: c.rate * mbit}
				for range c.flows {
					n.add(&sender{rtt: c.rtt, unit: c.unit, noTimestamps: noTimestamps}, 1)
				}
				n.run(3*second + 15*c.rtt)
				expect(t, n, 10*second, 5*ms)
				expectParts(t, n, 1/float64(c.flows))
			})
		}
	}
}

func TestRatesFollowStakesWhateverTheRoundTrip(t *testing.T) {
	n := &network{rate: 50 * mbit}
	n.add(&sender{rtt: 10 * ms}, 0.13)
	n.add(&sender{rtt: 100 * ms}, 0.35)
	n.add(&sender{rtt: 30 * ms}, 0.52)
	n.run(3 * second)
	expect(t, n, 8*second, 4*ms)
	expectParts(t, n, 0.13, 0.35, 0.52)
}

func TestHostsShareFirst(t *testing.T) {
	n := &network{rate: 50 * mbit}
	one, many := &steer.Host{Stake: marker.One}, &steer.Host{Stake: marker.One}
	n.add(&sender{rtt: 30 * ms}, 1).Host = one
	n.add(&sender{rtt: 30 * ms}, 1).Host = many
	n.add(&sender{rtt: 30 * ms}, 4).Host = many
	n.run(3 * second)
	expect(t, n, 8*second, 4*ms)
	expectParts(t, n, 0.5, 0.1, 0.4)
}

func TestWhatAFlowLeavesGoesToTheOthersAndComesBack(t *testing.T) {
	for _, noTimestamps := range []bool{false, true} {
		n := &network{rate: 50 * mbit}
		modest := n.add(&sender{rtt: 30 * ms, limit: 5 * mbit, noTimestamps: noTimestamps}, 1)
		n.add(&sender{rtt: 30 * ms}, 1)
		n.run(3 * second)
		expect(t, n, 20*second, 4*ms)
		expectParts(t, n, 0.1, 0.9)
		modest.limit = 0
		if _, _, peak := n.run(21 * second); peak > 20*ms {
			t.Errorf("the window that a modest flow kept made a queue of %v", peak)
		}
		expect(t, n, 23*second, 5*ms)
		expectParts(t, n, 0.5)
	}
}

func TestANewcomerGetsItsShareWithoutALongQueue(t *testing.T) {
	n := &network{rate: 50 * mbit}
	for range 3 {
		n.add(&sender{rtt: 30 * ms}, 1)
	}
	n.run(4 * second)
	n.add(&sender{rtt: 30 * ms}, 8)
	if _, _, peak := n.run(4500 * ms); peak > 10*ms {
		t.Errorf("the queue rose to %v", peak)
	}
	expect(t, n, 5*second, 4*ms)
	expectParts(t, n, 1.0/11, 1.0/11, 1.0/11, 8.0/11)
}

func TestAWindowFollowsItsPath(t *testing.T) {
	for _, noTimestamps := range []bool{false, true} {
		n := &network{rate: 50 * mbit}
		s := n.add(&sender{rtt: 30 * ms, noTimestamps: noTimestamps}, 1)
		n.run(3 * second)
		s.rtt = 90 * ms
		n.run(5 * second)
		if use, _, _ := n.run(6 * second); use < 0.95 {
			t.Errorf("without timestamps %v: %.1f%% used two seconds after the round trip tripled", noTimestamps, 100*use)
		}
		s.rtt = 30 * ms
		n.run(9 * second)
		expect(t, n, 11*second, 5*ms)
	}
}

func TestAFloodIsHeldToItsShare(t *testing.T) {
	n := &network{rate: 32 * mbit}
	flood := n.add(&sender{rtt: 30 * ms, limit: 37 * mbit, deaf: true}, 1)
	n.add(&sender{rtt: 30 * ms}, 1)
	n.run(5 * second)
	expect(t, n, 8*second, 5*ms)
	expectParts(t, n, 0.5)
	flood.limit = 5 * mbit
	if n.run(10 * second); flood.Limit != 0 {
		t.Errorf("a flow under its share is still held to %d", flood.Limit)
	}
}

func TestNoWindowIsUnderASegment(t *testing.T) {
	n := &network{rate: 1 * mbit}
	for range 20 {
		n.add(&sender{rtt: 30 * ms}, 1)
	}
	n.run(20 * second)
	for _, s := range n.senders {
		if s.Window < segment || s.Window > 2*segment {
			t.Errorf("a window of %d", s.Window)
		}
	}
	if n.Floor < 20*segment {
		t.Errorf("the floor is %d", n.Floor)
	}
}

func TestALearnedRateDoesNotHoldAFlowBack(t *testing.T) {
	n := &network{rate: 10 * mbit, learned: 10 * mbit}
	n.add(&sender{rtt: 30 * ms}, 1)
	n.run(3 * second)
	n.rate = 100 * mbit
	n.run(5 * second)
	expect(t, n, 7*second, 5*ms)
}
