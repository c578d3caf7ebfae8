package network

import (
	"errors"
	"io"
	"sync"
	"time"

	"acns/marker"
)

// Direction is what a wire does to the frames that travel one way.
type Direction struct {
	Delay time.Duration
	Loss  float64 // probability, 0 to 1
	// Pace, if not zero, is a rate that the frames never truly exceed. The
	// user-space line spaces out those that it finds bunched after a stall.
	Pace marker.Rate
	// Meddle, if not nil, sees each frame before it is delayed.
	Meddle Meddler `json:"-"`
	// DelayChanges replace Delay in mid-run. No frame overtakes another.
	DelayChanges []DelayChange
	// Jitter, if not zero, holds frames and delivers them in bursts, at random
	// intervals of up to this length, as Wi-Fi does.
	Jitter time.Duration
	Modem  *Modem
}

// DelayChange is a new delay from a time of the run on.
type DelayChange struct{ At, Delay time.Duration }

// DelayAt returns the wire's own delay at a time of the run.
func (d Direction) DelayAt(t time.Duration) time.Duration {
	delay := d.Delay
	for _, c := range d.DelayChanges {
		if c.At <= t {
			delay = c.Delay
		}
	}
	return delay
}

func (d Direction) plain() bool { return d.Delay == 0 && d.Loss == 0 && d.suitsNetem() }

func (d Direction) suitsNetem() bool {
	return d.Meddle == nil && d.Modem == nil && d.Jitter == 0 && len(d.DelayChanges) == 0
}

type noWire struct{}

func (noWire) Close() error { return nil }

// Wire joins two new Ethernet ports in the cheapest way that does what is
// asked: a veth pair, netem where the kernel has it, or a DelayLine.
func Wire(a, b Port, ab, ba Direction) (io.Closer, error) {
	switch {
	case ab.plain() && ba.plain():
		return noWire{}, Veth(a, b)
	case ab.suitsNetem() && ba.suitsNetem() && HasNetem():
		return netemWire(a, b, ab, ba)
	}
	return NewDelayLine(a, b, ab, ba)
}

// HasNetem reports whether the kernel can delay packets itself.
var HasNetem = sync.OnceValue(func() bool {
	ns, err := NewNamespace("probe")
	if err != nil {
		return false
	}
	return errors.Join(Port{ns, "lo"}.netem(Direction{}), ns.Close()) == nil
})

// netemWire puts netem on a bridge in a namespace of its own, which leaves the
// ends' qdiscs free and keeps the delay away from any sender's socket.
func netemWire(a, b Port, ab, ba Direction) (io.Closer, error) {
	ns, err := NewNamespace("wire")
	if err != nil {
		return nil, err
	}
	toA, toB := Port{ns, "a"}, Port{ns, "b"}
	err = inOrder(
		func() error { return Veth(a, toA) },
		func() error { return Veth(b, toB) },
		// netem would lose an aggregate whole, so it must see single frames.
		func() error {
			if ab.Loss == 0 && ba.Loss == 0 {
				return nil
			}
			return errors.Join(a.SetOffloads(false), b.SetOffloads(false))
		},
		func() error { return ns.Bridge("bridge", toA.Name, toB.Name) },
		func() error { return toB.netem(ab) },
		func() error { return toA.netem(ba) },
	)
	if err != nil {
		return nil, errors.Join(err, ns.Close())
	}
	return ns, nil
}

// inOrder runs steps until one fails.
func inOrder(steps ...func() error) error {
	for _, step := range steps {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}
