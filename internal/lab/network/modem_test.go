package network

import (
	"slices"
	"testing"
	"time"

	"acns/internal/lab/capacity"
)

// queueWith returns a queue whose modem carries one of playQueue's frames in 2 ms.
func queueWith(m Modem, delay time.Duration) *delayQueue {
	if m.Capacity.Steps == nil {
		m.Capacity = capacity.Steady(500_000)
	}
	return &delayQueue{Direction: Direction{Delay: delay}, modem: newModemQueue(m)}
}

func TestModemQueuesWhatComesTooFast(t *testing.T) {
	for _, afterDelay := range []bool{false, true} {
		l := queueWith(Modem{Buffer: 1 << 20, AfterDelay: afterDelay}, 10*ms)
		for i, at := range playQueue(t, l, 10, ms, 0, 0) {
			if want := 10*ms + time.Duration(i+1)*2*ms; at != want {
				t.Fatalf("frame %d left at %v, want %v", i, at, want)
			}
		}
		if s := l.modem.samples[len(l.modem.samples)-3]; s.Frames != 10 || s.Wait != 9*ms {
			t.Errorf("the tick in which the frames came has %+v", s)
		}
	}
}

func TestModemDropsWhatItsBufferCannotHold(t *testing.T) {
	q := newModemQueue(Modem{Capacity: capacity.Steady(500_000), Buffer: 3000})
	var passed []bool
	for _, at := range []time.Duration{0, 0, 0, 0, 2 * ms, 2 * ms} {
		_, ok := q.cross(at, 1000)
		passed = append(passed, ok)
	}
	if s := q.samples[0]; !slices.Equal(passed, []bool{true, true, true, false, true, false}) || s.Drops != 2 || s.Carried != 4000 {
		t.Errorf("passed %v, and counted %+v", passed, s)
	}
}

func TestAPolicingModemPassesFramesAtOnceOrNever(t *testing.T) {
	q := newModemQueue(Modem{Capacity: capacity.Steady(500_000), Buffer: 3000, Polices: true})
	var left []time.Duration
	for _, at := range []time.Duration{0, 0, 0, 0, 2 * ms, 2 * ms} {
		if end, ok := q.cross(at, 1000); ok {
			left = append(left, end)
		}
	}
	if s := q.samples[0]; !slices.Equal(left, []time.Duration{0, 0, 0, 2 * ms}) || s.Drops != 2 || s.Wait != 0 {
		t.Errorf("the frames left at %v, and it counted %+v", left, s)
	}
}

func TestFramesMayWaitForABucketsTokens(t *testing.T) {
	q := newModemQueue(Modem{Capacity: capacity.Steady(500_000), Buffer: 2000, Polices: true, Waiting: 2000})
	var left []time.Duration
	for _, at := range []time.Duration{0, 0, 0, 0, 0, 2 * ms, 20 * ms} {
		if end, ok := q.cross(at, 1000); ok {
			left = append(left, end)
		}
	}
	if s := q.samples[0]; !slices.Equal(left, []time.Duration{0, 0, 2 * ms, 4 * ms, 6 * ms, 20 * ms}) || s.Drops != 1 || s.Wait != 4*ms {
		t.Errorf("the frames left at %v, and it counted %+v", left, s)
	}
}

func TestModemHoldsFramesThroughAnOutageAndDeliversInBursts(t *testing.T) {
	outage := capacity.Schedule{Steps: []capacity.Step{{Rate: 500_000}, {At: 3 * ms}, {At: 50 * ms, Rate: 500_000}}}
	got := playQueue(t, queueWith(Modem{Capacity: outage, Buffer: 1 << 20, Bursts: 10 * ms}, 0), 3, ms, 0, 0)
	if want := []time.Duration{10 * ms, 60 * ms, 60 * ms}; !slices.Equal(got, want) {
		t.Errorf("the frames left at %v, want %v", got, want)
	}
}

func TestFramingsCountFramesAsTheirLinksDo(t *testing.T) {
	for framing, want := range map[Framing][2]int{"": {54, 1514}, DOCSIS: {64, 1518}, PPPoEPTM: {72, 1554}, PPPoEATM: {106, 1749}} {
		if got := [2]int{framing.Size(54), framing.Size(1514)}; got != want {
			t.Errorf("%q: a bare ACK and a full frame cost %v, want %v", framing, got, want)
		}
	}
}

// playQueue fails on any reordering.
func TestJitterMakesBurstsWithinItsBound(t *testing.T) {
	left := playQueue(t, &delayQueue{Direction: Direction{Jitter: 20 * ms}}, 1000, ms, 0, 0)
	for i, at := range left {
		if wait := at - time.Duration(i)*ms; wait < 0 || wait > 20*ms {
			t.Fatalf("frame %d waited %v", i, wait)
		}
	}
	if bursts := len(slices.Compact(left)); bursts < 50 || bursts > 200 {
		t.Errorf("a second's frames left in %d bursts", bursts)
	}
}

func TestDelayChangesWithoutReordering(t *testing.T) {
	l := &delayQueue{Direction: Direction{Delay: 10 * ms, DelayChanges: []DelayChange{{20 * ms, 30 * ms}, {40 * ms, 5 * ms}}}}
	left := playQueue(t, l, 100, ms, 0, 0)
	if got, want := []time.Duration{left[19], left[20], left[40], left[99]}, []time.Duration{29 * ms, 50 * ms, 69 * ms, 104 * ms}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}
