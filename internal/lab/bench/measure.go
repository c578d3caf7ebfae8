package bench

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"acns/internal/lab/daemon"
	"acns/internal/lab/usage"
	"acns/internal/status"
	"acns/internal/status/control"
	"acns/marker"
)

// load is traffic that runs until it is stopped.
type load interface {
	// progress returns its counters since it started.
	progress() (progress, error)
	// stop returns an error if the traffic had failed.
	stop() error
}

type starter func(context.Context) (load, error)

type progress struct {
	bytes       uint64 // of payload, received
	retransmits uint64
	roundTrips  []time.Duration
}

// counters is everything that a sample is the difference of.
type counters struct {
	progress
	at      time.Time
	packets uint64 // through the shaper; an aggregate is one
	// machineCPU is the whole machine's. ownCPU is this process's and acnsd's,
	// which includes the forwarding done in their system calls.
	machineCPU, ownCPU, daemonCPU time.Duration
	router                        status.Bottleneck
}

// sample is one measurement.
type sample struct {
	seconds                       float64
	bytes, packets, retransmits   float64
	machineCPU, ownCPU, daemonCPU time.Duration
	roundTrips                    []time.Duration
	seen                          float64 // packets that acnsd counted
	tracked                       int     // flows in its table
	notSteered                    string  // why one of its busiest flows is not; empty if all are
	memory                        float64 // its bytes, BPF maps included
}

func (s sample) gbps() float64        { return s.bytes * 8 / 1e9 / s.seconds }
func (s sample) kpps() float64        { return s.packets / 1e3 / s.seconds }
func (s sample) nsPerPacket() float64 { return float64(s.ownCPU) / s.packets }

func (s sample) brief(c Case) string {
	switch c {
	case Latency:
		return fmt.Sprintf("%.0f µs", s.roundTrip(50))
	case Flows, steeredFlows:
		return fmt.Sprintf("%.0f ns", s.nsPerPacket())
	default:
		return fmt.Sprintf("%.2f Gbit/s", s.gbps())
	}
}

// measure runs a load for d, after a warm-up. The router is nil without acnsd.
func (r *rig) measure(ctx context.Context, d time.Duration, start starter, router *daemon.Daemon) (s sample, err error) {
	l, err := start(ctx)
	if err != nil {
		return sample{}, err
	}
	defer func() { err = errors.Join(err, l.stop()) }()
	var ends [2]counters
	for i, wait := range []time.Duration{d / 5, d} {
		if err := sleep(ctx, wait); err != nil {
			return sample{}, err
		}
		if ends[i], err = r.count(ctx, l, router); err != nil {
			return sample{}, err
		}
	}
	if s = between(ends[0], ends[1]); s.bytes == 0 || s.packets == 0 {
		return sample{}, errors.New("no traffic got through")
	}
	if router == nil {
		return s, nil
	}
	if problem := ends[1].router.Problem; problem != "" {
		return sample{}, fmt.Errorf("acnsd was not governing the link: %s", problem)
	}
	held, err := usage.Of(router.PID())
	if err != nil {
		return sample{}, err
	}
	s.memory = float64(held.HeapBytes + held.BPFBytes)
	s.notSteered, err = whyNotSteered(ctx, router) // last, since the answer costs acnsd memory
	return s, err
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func whyNotSteered(ctx context.Context, router *daemon.Daemon) (string, error) {
	flows, err := control.Client{Path: router.Control}.Flows(ctx, streamCount)
	if len(flows) == 0 {
		return "acnsd lists no flow", err
	}
	for _, f := range flows {
		if f.Mode != marker.Steered.String() {
			return cmp.Or(f.NotSteered, "steering is off"), nil
		}
	}
	return "", nil
}

func between(a, b counters) sample {
	return sample{
		seconds: b.at.Sub(a.at).Seconds(),
		bytes:   float64(b.bytes - a.bytes), packets: float64(b.packets - a.packets),
		retransmits: float64(b.retransmits - a.retransmits), roundTrips: b.roundTrips[len(a.roundTrips):],
		machineCPU: b.machineCPU - a.machineCPU, ownCPU: b.ownCPU - a.ownCPU, daemonCPU: b.daemonCPU - a.daemonCPU,
		seen: float64(b.router.Packets - a.router.Packets), tracked: b.router.Flows,
	}
}

func (r *rig) count(ctx context.Context, l load, router *daemon.Daemon) (c counters, err error) {
	var errs [5]error
	if router != nil {
		s, err := control.Client{Path: router.Control}.Router(ctx)
		if err != nil || len(s.Bottlenecks) != 1 {
			return counters{}, errors.Join(errors.New("acnsd did not report on its one bottleneck"), err)
		}
		c.router = s.Bottlenecks[0]
		c.daemonCPU, errs[0] = usage.CPU(router.PID())
	}
	c.packets, errs[1] = r.forwarded()
	c.at = time.Now()
	c.progress, errs[2] = l.progress()
	c.ownCPU, errs[3] = usage.CPU(os.Getpid())
	c.ownCPU += c.daemonCPU
	c.machineCPU, errs[4] = usage.MachineCPU()
	return c, errors.Join(errs[:]...)
}
