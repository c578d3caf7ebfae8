package lab

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"time"

	"acns/internal/lab/capture"
	"acns/internal/lab/network"
	"acns/internal/lab/result"
	"acns/internal/lab/scenario"
	"acns/internal/lab/traffic"
	"acns/internal/status/control"
)

// interval is the resolution of the series.
const interval = 100 * time.Millisecond

// recording is the raw outcome of a case.
type recording struct {
	sources  []*source
	times    []time.Duration   // the ends of the intervals
	commands []result.Commands // acnsd's totals at those times
	warm     int               // intervals within the warm-up
	// The qdiscs' drops at the end of the warm-up, and of the run.
	warmDrops, drops uint64
	delays           []capture.Sample // At counts from the start of the traffic
	probeDelays      []float64        // in milliseconds, after the warm-up
	invalidDrops     uint64
	unfollowed       uint64                           // the most that an acnsd has counted
	routerRates      map[scenario.Direction][]float64 // acnsd's, in Mbit/s
	agentEvents      map[string]uint64
	delayLine        network.DelayLineStats
	warnings         []string
}

// recorder plays a case's traffic on its testbed.
type recorder struct {
	recording
	*testbed
	start    time.Time
	progress func(Progress)
	earlier  result.Commands // the totals of the acnsd before a restart
}

func record(ctx context.Context, name string, bed *testbed, opts Options) (_ *recording, err error) {
	r := &recorder{testbed: bed, recording: recording{sources: bed.plannedSources(), routerRates: map[scenario.Direction][]float64{}}}
	if opts.Progress != nil {
		r.progress = func(p Progress) {
			p.Scenario = name
			opts.Progress(p)
		}
	}
	if opts.PcapDir != "" {
		c, startErr := capture.Start(bed.egress(bed.path.Router))
		if startErr != nil {
			return nil, startErr
		}
		defer func() {
			packets, incomplete := c.Stop()
			if incomplete != nil {
				r.warn("%v", incomplete)
			}
			err = errors.Join(err, capture.WritePcap(filepath.Join(opts.PcapDir, name+"."+bed.Name+".pcap"), packets))
		}()
	}
	meter, err := capture.StartMeter(r.meterConfig())
	if err != nil {
		return nil, err
	}
	playErr := r.play(ctx)
	samples, missed, err := meter.Stop()
	if err = errors.Join(playErr, err); err != nil {
		return nil, err
	}
	for i := range samples {
		samples[i].At -= r.start.Sub(meter.Started())
		samples[i].Delay = max(0, samples[i].Delay-r.meteredPath(samples[i]))
	}
	r.delays = samples
	if missed > uint64(len(samples))/100 {
		r.warn("the delay of %d packets could not be measured, against %d samples", missed, len(samples))
	}
	return &r.recording, nil
}

func (r *recorder) meterConfig() capture.MeterConfig {
	const wanted = 1 << 20 // samples
	packets := float64(r.PeakRate()) * r.Duration.Seconds() / frameBytes
	cfg := capture.MeterConfig{
		Near: r.path.Router.LAN(), Far: r.path.ISP.WAN(),
		Downloads: map[uint16]bool{}, Stride: 1 + int(packets/wanted),
	}
	if r.HasModem() {
		cfg.Far, cfg.AtServer = r.path.Server.Port(), true
	} else {
		cfg.Downloads[probePort] = r.Link.Download
	}
	for i, s := range r.sources {
		if !s.tunnelled {
			cfg.Downloads[uint16(firstPort+i)] = s.Direction == string(scenario.Download)
		}
	}
	return cfg
}

// meteredPath returns the part of a sample that is the delay of the empty path.
// The meter spans some only where it must, to take in a modem.
func (r *recorder) meteredPath(s capture.Sample) time.Duration {
	switch {
	case !r.HasModem():
		return 0
	case r.sources[s.Port-firstPort].Direction == string(scenario.Download):
		return r.path.Down.DelayAt(s.At - s.Delay)
	}
	return r.path.Up.DelayAt(s.At - r.path.Up.DelayAt(s.At))
}

func (r *recording) warn(format string, args ...any) {
	if w := fmt.Sprintf(format, args...); !slices.Contains(r.warnings, w) {
		r.warnings = append(r.warnings, w)
	}
}

// event is something to do at a time of the run.
type event struct {
	at time.Duration
	do func() error
}

func (r *recorder) now() time.Duration { return time.Since(r.start) }

func (r *recorder) schedule(ctx context.Context) []event {
	var events []event
	for at := interval; at <= r.Duration; at += interval {
		events = append(events, event{at, func() error { return r.sample(ctx, at) }})
	}
	for _, c := range r.Link.Changes {
		if c.Rate > 0 {
			events = append(events, event{c.At, func() error { return r.setRate(c.Rate) }})
		}
	}
	if r.Restart > 0 {
		events = append(events, event{r.Restart, func() error { return r.restartRouters(ctx) }})
	}
	for _, s := range r.sources {
		events = append(events, event{s.start, func() error { return s.begin(ctx) }})
		if s.stop != 0 && s.stop < r.Duration {
			events = append(events, event{s.stop, func() error { return s.end(r.now()) }})
		}
	}
	slices.SortStableFunc(events, func(a, b event) int { return cmp.Compare(a.at, b.at) })
	return events
}

func (r *recorder) play(ctx context.Context) (err error) {
	if !r.HasModem() { // a line's scenario brings its own call
		probe, err := traffic.StartUDP(ctx, r.probe(r.Link.RateAt(0)))
		if err != nil {
			return err
		}
		defer probe.Close()
	}
	for _, s := range r.sources {
		if err := s.prepare(); err != nil {
			return err
		}
	}
	if err := r.path.Begin(); err != nil {
		return err
	}
	r.start = time.Now()
	defer func() { err = cmp.Or(err, r.endSources(ctx)) }()
	defer r.pauseRouters()()
	for _, e := range r.schedule(ctx) {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(e.at - r.now()):
		}
		if err := e.do(); err != nil {
			return err
		}
		if len(r.times) > r.warm && !slices.ContainsFunc(r.sources, func(s *source) bool { return s.ended == 0 }) {
			break // all traffic is over, and idle time would dilute the figures
		}
	}
	if r.drops, err = r.queueDrops(); err != nil {
		return err
	}
	if r.Link.Firewall {
		if r.invalidDrops, err = r.path.Router.InvalidDrops(); err != nil {
			return err
		}
	}
	return r.readAgents(ctx)
}

func (r *recorder) endSources(ctx context.Context) error {
	var first error
	now := r.now()
	for _, s := range r.sources {
		first = cmp.Or(first, s.end(now))
	}
	fullQueue := time.Duration(r.Link.Buffer) * time.Second / time.Duration(r.Link.RateAt(r.Duration))
	if r.HasModem() {
		fullQueue = time.Second + 2*r.Modem.Buffer + r.FarServer.Buffer // the capacity may be below its mean
		for d, rate := range r.meanRates {
			fullQueue += 2 * time.Duration(r.Modem.Channel(d).Buffer) * time.Second / time.Duration(rate)
		}
	}
	deadline := time.Now().Add(r.Link.RTT + fullQueue + 200*time.Millisecond)
	for _, s := range r.sources {
		s.settle(ctx, deadline)
		r.collect(s)
	}
	return first
}

// collect takes the times that a stream, a repeating client or a program has kept.
func (r *recorder) collect(s *source) {
	warm := r.start.Add(r.startOf(r.warm))
	s.collectProgram(warm)
	if s.udp != nil {
		for _, a := range s.udp.Arrivals(warm) {
			added := a.Delay - r.pathDelay(s.host, scenario.Direction(s.Direction), a.Sent.Sub(r.start))
			s.addedDelays = append(s.addedDelays, milliseconds(max(0, added)))
		}
	}
	if client, ok := s.transfer.(*traffic.Repeater); ok {
		for _, took := range client.FetchTimes(warm) {
			s.completions = append(s.completions, milliseconds(took))
		}
		s.CompletionMS = result.Round(result.Mean(s.completions))
	}
}

// sample closes the interval that is due to end at the given time.
func (r *recorder) sample(ctx context.Context, due time.Duration) (err error) {
	now := r.now()
	if now > due+interval/2 && due+interval <= r.Duration {
		return nil // far behind: the next interval takes this one in
	}
	r.times = append(r.times, now)
	for _, s := range r.sources {
		if err := s.sample(now); err != nil {
			return err
		}
		if due <= r.Warmup {
			s.endWarmup()
		} else if s.ended == 0 && s.info.RTT > 0 {
			own := s.info.RTT - r.pathDelay(s.host, scenario.Upload, now) - r.pathDelay(s.host, scenario.Download, now)
			s.ownDelays = append(s.ownDelays, milliseconds(max(0, own)))
		}
	}
	if due <= r.Warmup {
		r.warm = len(r.times)
		if r.warmDrops, err = r.queueDrops(); err != nil {
			return err
		}
	}
	if r.progress != nil {
		r.progress(r.snapshot(due))
	}
	return r.readRouters(ctx)
}

func (r *recorder) snapshot(due time.Duration) Progress {
	p := Progress{Case: r.Name, Elapsed: due, Duration: r.Duration}
	last := len(r.times) - 1
	first := max(0, last+1-int(time.Second/interval))
	for _, s := range r.sources {
		p.GoodputMbps += r.mbps(s, first, last)
		if s.Kind == result.Bulk {
			p.RTT = max(p.RTT, time.Duration(s.Series.RTTMS[last]*float64(time.Millisecond)))
		}
	}
	return p
}

func (r *recorder) readRouters(ctx context.Context) error {
	if len(r.routers) == 0 {
		return nil
	}
	sum := r.earlier
	rates := map[scenario.Direction]float64{}
	for _, d := range r.routers {
		status, err := control.Client{Path: d.Control}.Router(ctx)
		if err != nil {
			return fmt.Errorf("read acnsd's status: %w", err)
		}
		for _, b := range status.Bottlenecks {
			if b.Name == network.WAN {
				rates[scenario.Upload] = float64(b.RateBPS) / 1e6
			} else {
				rates[scenario.Download] = float64(b.RateBPS) / 1e6
			}
			r.unfollowed = max(r.unfollowed, b.Unfollowed)
			sum.Normal += b.Normal
			sum.Freeze += b.Freeze
			sum.Fallback += b.Fallback
			sum.Marked += b.Marked
			sum.Dropped += b.Dropped
			if b.Problem != "" {
				r.warn("acnsd did not govern %s: %s", b.Name, b.Problem)
			}
			if b.Overruns > 0 {
				r.warn("acnsd fell behind on %s, and packets passed unseen", b.Name)
			}
		}
	}
	r.commands = append(r.commands, sum)
	for _, d := range []scenario.Direction{scenario.Upload, scenario.Download} {
		r.routerRates[d] = append(r.routerRates[d], rates[d])
	}
	return nil
}

func (r *recorder) readAgents(ctx context.Context) error {
	r.agentEvents = map[string]uint64{}
	for _, d := range r.agents {
		status, err := control.Client{Path: d.Control}.Host(ctx)
		if err != nil {
			return fmt.Errorf("read acns-agent's status: %w", err)
		}
		if status.Problem != "" {
			r.warn("the agent on %s: %s", d.NS.Name(), status.Problem)
		}
		for name, n := range status.Events {
			if n > 0 {
				r.agentEvents[name] += n
			}
		}
	}
	return nil
}
