// Package soak runs both daemons for a long time under connection churn, and
// says whether what they hold stays level.
package soak

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"acns/config"
	"acns/internal/lab/daemon"
	"acns/internal/lab/network"
	"acns/internal/lab/usage"
	"acns/internal/status/control"
)

// Version is the version of Result's JSON.
const Version = 1

const (
	linkRate = "10mbit"
	// maxChurn is about what the link carries.
	maxChurn = 100
	// samples is how many readings a run takes, however long it is.
	samples = 120
	// minInterval is the least time between two of them.
	minInterval = 250 * time.Millisecond
	// maxMissed readings in a row end a soak. Fewer may be a machine that stalled.
	maxMissed = 3
)

// Options describe a soak.
type Options struct {
	Duration  time.Duration
	Dataplane config.Dataplane
	Churn     int // connections a second
	Progress  io.Writer
}

// DefaultOptions returns a soak of 20 minutes.
func DefaultOptions() Options {
	return Options{Duration: 20 * time.Minute, Dataplane: config.NFQueue, Churn: 30, Progress: io.Discard}
}

func (o Options) validate() error {
	switch least := minSamples * minInterval; {
	case o.Duration < least:
		return fmt.Errorf("a soak of %s: it must last at least %s", o.Duration, least)
	case o.Churn < 1 || o.Churn > maxChurn:
		return fmt.Errorf("%d connections a second: the link carries from 1 to %d", o.Churn, maxChurn)
	case o.Dataplane != config.NFQueue && o.Dataplane != config.EBPF:
		return fmt.Errorf("there is no dataplane %q: there are %s and %s", o.Dataplane, config.NFQueue, config.EBPF)
	}
	return nil
}

// Result is what a soak saw.
type Result struct {
	Version   int              `json:"version"`
	Machine   string           `json:"machine"`
	Dataplane config.Dataplane `json:"dataplane"`
	Seconds   float64          `json:"duration_s"`
	Traffic   Traffic          `json:"traffic"`
	TimeS     []float64        `json:"time_s"`
	Daemons   []Series         `json:"daemons"`
	Trends    []Trend          `json:"trends"`
	// Missed says why readings failed, or found a daemon unwell.
	Missed []string `json:"missed,omitempty"`
}

// Series is one daemon's readings, one for each of Result.TimeS.
type Series struct {
	Name     string    `json:"name"`
	Readings []Reading `json:"readings"`
}

// Verdict returns nil if everything stayed level and no transfer failed.
func (r Result) Verdict() error {
	var errs []error
	for _, t := range r.Trends {
		if !t.Flat {
			errs = append(errs, fmt.Errorf("%s: %s grew from %.0f to %.0f", t.Daemon, t.Quantity, t.Early, t.Late))
		}
	}
	if r.Traffic.Failed > 0 {
		errs = append(errs, fmt.Errorf("%d transfers failed, the first with: %s", r.Traffic.Failed, r.Traffic.FirstFailure))
	}
	if r.Traffic.Completed == 0 {
		errs = append(errs, errors.New("no transfer was completed"))
	}
	if len(r.Trends) == 0 {
		errs = append(errs, errors.New("too few readings to judge"))
	}
	return errors.Join(errs...)
}

// subject is a daemon under watch.
type subject struct {
	*daemon.Daemon
	name string
	// tracked asks as an operator's tools do, so that the answering is soaked too.
	tracked func(context.Context, control.Client) (int, error)
}

// Run soaks the daemons. With an error it returns what it had seen until then.
func Run(ctx context.Context, o Options) (res Result, err error) {
	if err := o.validate(); err != nil {
		return Result{}, err
	}
	res = Result{Version: Version, Machine: usage.Machine(), Dataplane: o.Dataplane}
	path, err := network.NewPath(network.PathConfig{})
	if err != nil {
		return res, err
	}
	defer func() { err = errors.Join(err, path.Close()) }()
	subjects, err := startDaemons(ctx, path, o.Dataplane)
	for _, s := range subjects {
		defer func() { err = errors.Join(err, s.Close()) }()
		res.Daemons = append(res.Daemons, Series{Name: s.name})
	}
	if err != nil {
		return res, err
	}

	c := startChurn(ctx, path, o.Churn)
	err = watch(ctx, o, subjects, c, &res)
	res.Traffic = c.stop()
	if len(res.TimeS) >= minSamples {
		for _, d := range res.Daemons {
			res.Trends = append(res.Trends, judge(d.Name, d.Readings)...)
		}
	}
	return res, err
}

// startDaemons returns those that it started, with an error too.
func startDaemons(ctx context.Context, path *network.Path, dataplane config.Dataplane) ([]subject, error) {
	routerConfig := fmt.Sprintf("bottlenecks:\n  - interface: %s\n    rate: %s\n    download: %[2]s\ndataplane: %s",
		network.WAN, linkRate, dataplane)
	var subjects []subject
	for _, d := range []struct {
		name, program, config string
		ns                    *network.Namespace
		tracked               func(context.Context, control.Client) (int, error)
	}{
		{daemon.Router, daemon.Router, routerConfig, path.Router.Namespace, flows},
		{"client's agent", daemon.Agent, "", path.Client.Namespace, connections},
		{"server's agent", daemon.Agent, "", path.Server.Namespace, connections},
	} {
		binary, err := daemon.Find(d.program)
		if err != nil {
			return subjects, err
		}
		started, err := daemon.Start(ctx, d.ns, binary, d.config)
		if err != nil {
			return subjects, err
		}
		subjects = append(subjects, subject{started, d.name, d.tracked})
	}
	return subjects, nil
}

// listed is how many flows or connections each reading asks for.
const listed = 20

func flows(ctx context.Context, c control.Client) (int, error) {
	if _, err := c.Flows(ctx, listed); err != nil {
		return 0, err
	}
	s, err := c.Router(ctx)
	n := 0
	for _, b := range s.Bottlenecks {
		if n += b.Flows; b.Problem != "" {
			return 0, fmt.Errorf("%s is not governed: %s", b.Name, b.Problem)
		}
	}
	return n, err
}

func connections(ctx context.Context, c control.Client) (int, error) {
	if _, err := c.Connections(ctx, listed); err != nil {
		return 0, err
	}
	s, err := c.Host(ctx)
	if s.Problem != "" {
		return 0, errors.New(s.Problem)
	}
	return s.Connections, err
}

func watch(ctx context.Context, o Options, subjects []subject, c *churn, res *Result) error {
	count := int(min(samples, o.Duration/minInterval))
	began, inARow := time.Now(), 0
	for n := 1; n <= count; n++ {
		select {
		case <-time.After(time.Until(began.Add(o.Duration / time.Duration(count) * time.Duration(n)))):
		case <-ctx.Done():
			return context.Cause(ctx)
		}
		readings, err := read(ctx, subjects)
		if err != nil {
			res.Missed = append(res.Missed, fmt.Sprintf("at %s: %v", time.Since(began).Round(time.Second), err))
			if inARow++; inARow == maxMissed {
				return err
			}
			continue
		}
		inARow = 0
		res.Seconds = time.Since(began).Seconds()
		res.TimeS = append(res.TimeS, res.Seconds)
		for i, r := range readings {
			res.Daemons[i].Readings = append(res.Daemons[i].Readings, r)
		}
		if n%max(1, count/20) == 0 {
			writeProgress(o.Progress, time.Since(began), c.count(), res.Daemons)
		}
	}
	return nil
}

func read(ctx context.Context, subjects []subject) ([]Reading, error) {
	readings := make([]Reading, len(subjects))
	for i, s := range subjects {
		var err error
		if readings[i].Process, err = usage.Of(s.PID()); err == nil {
			readings[i].Tracked, err = s.tracked(ctx, control.Client{Path: s.Control})
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %w", s.name, err)
		}
	}
	return readings, nil
}
