package sim

import (
	"testing"
	"time"

	"acns/config"
	"acns/internal/lab/capacity"
	"acns/internal/lab/roottest"
	"acns/internal/router/loop"
	"acns/marker"
)

func newSimulator(t *testing.T) *Simulator {
	t.Helper()
	roottest.Require(t)
	s, err := New()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := s.Close(); err != nil {
			t.Error(err)
		}
	})
	return s
}

func simulate(t *testing.T, s *Simulator, h Household) *Run {
	t.Helper()
	run, err := s.Run(h)
	if err != nil {
		t.Fatal(err)
	}
	return run
}

// The rig's line, whose modem holds rigBuffer.
const (
	rigRate   = 10 * mbit
	rigRTT    = 40 * time.Millisecond
	rigBuffer = 200 * time.Millisecond
)

func bytesIn(d time.Duration, rate marker.Rate) uint32 { return uint32(float64(rate) * d.Seconds()) }

func download(name string, kind Kind) Flow {
	return Flow{Name: name, Kind: kind, Direction: loop.Download, RTT: rigRTT, Host: 1, Server: 1, AckDelay: 40 * time.Millisecond, Scale: 7}
}

// bareLine returns a household whose router leaves both directions alone.
func bareLine(flows ...Flow) Household {
	l := Line{Capacity: capacity.Steady(rigRate), Buffer: bytesIn(rigBuffer, rigRate)}
	return Household{Name: "rig", Duration: 20 * time.Second, Warmup: 5 * time.Second, Lines: [2]Line{l, l}, Dataplane: config.EBPF, Flows: flows}
}

func shapedLine(flows ...Flow) Household {
	h := bareLine(flows...)
	for dir := range h.Lines {
		h.Lines[dir].Shaped = rigRate * 95 / 100
	}
	return h
}
