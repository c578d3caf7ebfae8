package router

import (
	"testing"
	"time"

	"acns/internal/router/dataplane"
	"acns/internal/router/loop"
)

// observedGovernor says when it is given a reading.
type observedGovernor struct {
	dataplane.Governor
	observed chan struct{}
}

func (g observedGovernor) Observe(func() dataplane.Reading) { g.observed <- struct{}{} }

// A flow that begins before the dataplane knows that it may waive has to wait for a lull.
func TestAChangeOfWaiversBringsAReadingAtOnce(t *testing.T) {
	g := observedGovernor{observed: make(chan struct{}, 1)}
	s, err := startSampler(g, func() {})
	if err != nil {
		t.Fatal(err)
	}
	defer s.close()
	for _, o := range []loop.QueueOrders{{Waives: true}, {Waives: true, Judges: true}, {Judges: true}} {
		s.Order(o)
		select {
		case <-g.observed:
		case <-time.After(standByInterval / 2):
			t.Fatalf("no reading follows Waives %t and Judges %t", o.Waives, o.Judges)
		}
	}
}
