package bench

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"acns/internal/lab/usage"
	"acns/internal/status"
	"acns/internal/status/control"
)

// lineSample is one measurement on a line. Its counts are for each second.
type lineSample struct {
	busy, daemon    float64   // processors that the machine and acnsd kept busy
	wakeups         float64   // of acnsd's threads
	packets, resent float64   // across the WAN port; by the senders
	twice           float64   // what of resent the receivers had already
	flows           []float64 // each download's bytes
	roundTrip       time.Duration
	download        status.Bottleneck // as acnsd reports it at the end
}

func (s lineSample) goodput() (bytes float64) {
	for _, flow := range s.flows {
		bytes += flow
	}
	return bytes
}

func (s lineSample) mbps() float64 { return s.goodput() * 8 / 1e6 }

// lineCounters is what a lineSample is the difference of.
type lineCounters struct {
	tally
	at               time.Time
	packets, wakeups uint64
	daemonCPU        time.Duration
}

// busyMeter calls a function, and returns how many processors the machine kept
// busy meanwhile.
type busyMeter func(during func() error) (float64, error)

// tallier is downloads, in this process or in others.
type tallier interface{ tally() (tally, error) }

// measure watches downloads for a time.
func (l *line) measure(ctx context.Context, d tallier, length time.Duration, meter busyMeter) (lineSample, error) {
	before, err := l.count(d)
	if err != nil {
		return lineSample{}, err
	}
	busy, err := meter(func() error { return sleep(ctx, length) })
	if err != nil {
		return lineSample{}, err
	}
	after, err := l.count(d)
	if err != nil {
		return lineSample{}, err
	}
	s := after.since(before)
	if s.busy = busy; len(s.flows) > 0 && s.goodput() == 0 {
		return lineSample{}, errors.New("no traffic got through")
	}
	if l.acnsd != nil {
		s.download, err = l.downloadStatus(ctx) // only now, since the answer is work for acnsd
	}
	return s, err
}

func (l *line) count(d tallier) (c lineCounters, err error) {
	var errs [4]error
	c.at = time.Now()
	if l.acnsd != nil {
		c.daemonCPU, errs[0] = usage.CPU(l.acnsd.PID())
		c.wakeups, errs[1] = usage.Wakeups(l.acnsd.PID())
	}
	c.packets, errs[2] = l.packets()
	c.tally, errs[3] = d.tally()
	return c, errors.Join(errs[:]...)
}

func (c lineCounters) since(before lineCounters) lineSample {
	seconds := c.at.Sub(before.at).Seconds()
	rate := func(from, to uint64) float64 { return (float64(to) - float64(from)) / seconds }
	s := lineSample{
		daemon: (c.daemonCPU - before.daemonCPU).Seconds() / seconds, wakeups: rate(before.wakeups, c.wakeups),
		packets: rate(before.packets, c.packets), resent: rate(before.Resent, c.Resent), twice: rate(before.Twice, c.Twice),
		roundTrip: c.RoundTrips / time.Duration(max(len(c.Received), 1)),
	}
	for i, received := range c.Received {
		s.flows = append(s.flows, rate(before.Received[i], received))
	}
	return s
}

// downloadStatus fails unless acnsd governs both directions with all its means.
func (l *line) downloadStatus(ctx context.Context) (status.Bottleneck, error) {
	s, err := control.Client{Path: l.acnsd.Control}.Router(ctx)
	if err != nil {
		return status.Bottleneck{}, err
	}
	for _, b := range s.Bottlenecks {
		if why := cmp.Or(b.Problem, b.NoSteering, b.NoExpress, b.NoAuto); why != "" {
			return status.Bottleneck{}, fmt.Errorf("acnsd was not governing %s in full: %s", b.Name, why)
		}
	}
	i := slices.IndexFunc(s.Bottlenecks, func(b status.Bottleneck) bool { return b.Name == downloadName })
	if i < 0 {
		return status.Bottleneck{}, fmt.Errorf("acnsd did not report on %s", downloadName)
	}
	return s.Bottlenecks[i], nil
}
