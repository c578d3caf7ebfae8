package marker

import (
	"fmt"
	"testing"
	"time"
)

func paperParams() Params {
	p := DefaultParams()
	p.Law = Paper
	return p
}

// The weights are worked by hand from the paper's equations 1 to 5.
func TestPaperWeights(t *testing.T) {
	for _, c := range []struct {
		load     float64
		priority Priority
		age      float64
		weight   float64
		want     Action
	}{
		{0.1, 0, 1, 0.5, Normal},
		{0.195, 0, 1, 0.975, Freeze},
		{0.5, 0, 1, 2.5, Fallback},
		{0.5, 26, 0.5, 0.6848, Normal},
		{0.76, 46, 1, 0.9692, Freeze},
		{1, 0, 0.1, 0.5, Normal},
	} {
		t.Run(fmt.Sprint(c.load, c.priority, c.age), func(t *testing.T) {
			b := NewBottleneck(paperParams())
			q := Queue{Limit: 20_000, Rate: 10 * mbit}
			var oldest, f Flow
			b.Decide(time.Hour, 100*time.Second, &oldest, nil, Packet{Size: 100}, q)

			q.Backlog = uint32(c.load * float64(q.Limit))
			b.virtual = uint64(q.Backlog)
			age := time.Duration(c.age * float64(100*time.Second))
			got := b.Decide(time.Hour, age, &f, nil, Packet{Size: 100, Bits: request, Priority: c.priority}, q)
			near(t, "weight", f.Report(time.Hour).Weight.Float(), c.weight, 0.0002)
			if got != c.want {
				t.Errorf("got %v, want %v", got, c.want)
			}
		})
	}
}

func TestPaperForgetsAnOldestFlowThatLeft(t *testing.T) {
	l := newLink(paperParams())
	l.queue.Backlog = l.queue.Limit * 21 / 100
	ancient := &source{rate: 5 * mbit, bits: request, age: time.Hour}
	young := &source{rate: 5 * mbit, bits: request}
	l.run(time.Second, ancient, young)
	near(t, "normal beside an ancient flow", young.fraction(Normal), 1, 0)
	l.run(2*activeEpoch, young)
	l.run(time.Second, young)
	near(t, "fallback once it is the oldest", young.fraction(Fallback), 1, 0)
}

func TestPaperSignalsClassicFlows(t *testing.T) {
	l := newLink(paperParams())
	s := &source{rate: 10 * mbit, bits: ect, age: old}
	l.queue.Backlog = l.queue.Limit * 15 / 100
	l.run(time.Second, s)
	near(t, "passed below the threshold", s.fraction(Pass), 1, 0)
	l.queue.Backlog = l.queue.Limit * 21 / 100
	l.run(time.Second, s)
	near(t, "marks in a second", float64(s.got[Mark]), 10, 2)
}
