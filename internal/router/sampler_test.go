package router

import (
	"testing"
	"time"

	"acns/internal/router/dataplane"
	"acns/internal/router/loop"
)

// hookedGovernor calls a function in the middle of each reading.
type hookedGovernor struct {
	dataplane.Governor
	during func()
}

func (g hookedGovernor) Observe(func() dataplane.Reading) { g.during() }

// A flow that begins before the dataplane knows that it may waive has to wait for a lull.
func TestAChangeOfWaiversBringsAReadingAtOnce(t *testing.T) {
	observed := make(chan struct{}, 1)
	s, err := startSampler(hookedGovernor{during: func() { observed <- struct{}{} }}, func() {})
	if err != nil {
		t.Fatal(err)
	}
	defer s.close()
	for _, o := range []loop.QueueOrders{{Waives: true}, {Waives: true, Judges: true}, {Judges: true}} {
		s.Order(o)
		select {
		case <-observed:
		case <-time.After(standByInterval / 2):
			t.Fatalf("no reading follows Waives %t and Judges %t", o.Waives, o.Judges)
		}
	}
}

func TestAChangeOfWaiversDuringAReadingBringsAnother(t *testing.T) {
	began, resume := make(chan struct{}, 2), make(chan struct{})
	s, err := startSampler(hookedGovernor{during: func() { began <- struct{}{}; <-resume }}, func() {})
	if err != nil {
		t.Fatal(err)
	}
	defer s.close()
	s.Order(loop.QueueOrders{Waives: true})
	<-began
	s.Order(loop.QueueOrders{})
	close(resume)
	select {
	case <-began:
	case <-time.After(standByInterval / 2):
		t.Fatal("no reading follows")
	}
}
