package marker

import (
	"testing"
	"time"
)

// call is 50 packets a second of 200 bytes, with their headers and a tunnel's.
func call() *source { return &source{rate: 50 * 322, size: 322, age: old} }

func crowdOf(n int, s source) []*source {
	all := make([]*source, n)
	for i := range all {
		each := s
		each.rate += each.rate * Rate(i) / Rate(n) // so that they neither march in step nor want the same
		all[i] = &each
	}
	return all
}

func TestACallIsNeverDroppedInACrowd(t *testing.T) {
	for _, rate := range []Rate{mbit / 3, mbit, 10 * mbit} {
		l := newLink(DefaultParams())
		l.queue = Queue{Rate: rate, Limit: 72_000, Backlog: 72_000}
		voice := call()
		l.run(20*time.Second, append(crowdOf(100, source{rate: rate / 50}), voice)...)
		if voice.fraction(Pass) != 1 || voice.flow.Report(l.now).Held {
			t.Errorf("at %d bytes a second the call got %v, and is %+v", rate, voice.got, voice.flow.Report(l.now))
		}
	}
}

func TestACrowdThatOverfillsTheBufferSharesIt(t *testing.T) {
	for name, s := range map[string]source{"plain": {}, "ACNS": {bits: request}, "steered": {steered: true}} {
		l := newLink(DefaultParams())
		l.fifo, l.queue = true, Queue{Rate: mbit, Limit: 72_000}
		s.rate = mbit / 400
		slow := crowdOf(50, s)
		s.rate = mbit / 30
		all := append(crowdOf(50, s), append(slow, call())...)
		l.run(30*time.Second, all...)
		l.run(30*time.Second, all...)
		var lost, sent float64
		for _, s := range slow {
			lost, sent = lost+float64(s.got[Drop]), sent+float64(s.passed)/fullPacket
		}
		near(t, name+": the loss of the flows under their share", lost/(lost+sent), 0, 0.02)
	}
}

func TestATunnelIsSlowedByItsLargePackets(t *testing.T) {
	l := newLink(DefaultParams())
	l.fifo = true
	bulk, outside, voice := &source{rate: 15 * mbit, age: old}, &source{rate: 15 * mbit, age: old}, call()
	voice.tunnel = bulk
	for range 5 {
		l.run(time.Second, bulk, outside, voice)
		near(t, "the call passed", voice.fraction(Pass), 1, 0)
	}
	near(t, "the tunnel's Mbit/s", float64(bulk.passed+voice.passed)/float64(mbit), 5, 0.3)
}

func TestAFloodOfSmallPacketsIsStillHeld(t *testing.T) {
	for _, flows := range []int{1, 20} {
		l := newLink(DefaultParams())
		l.fifo = true
		fair := &source{rate: 10 * mbit / Rate(flows+1) * 9 / 10, age: old}
		all := append(crowdOf(flows, source{rate: 20 * mbit / Rate(flows), size: 200}), fair)
		l.run(5*time.Second, all...)
		l.run(2*time.Second, all...)
		near(t, "the flow under its share passed", fair.fraction(Pass), 1, 0.02)
		if delay := l.drained - l.now; delay > 10*ms || !all[0].flow.Report(l.now).Held {
			t.Errorf("%d flows leave a queue of %v, and the first is %+v", flows, delay, all[0].flow.Report(l.now))
		}
	}
}
