// Package lab runs scenarios: it builds each case's network, starts the real
// daemons, sends the traffic and measures what happens.
package lab

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"
	"golang.org/x/sys/unix"

	"acns/internal/lab/daemon"
	"acns/internal/lab/network"
	"acns/internal/lab/result"
	"acns/internal/lab/scenario"
	"acns/marker"
)

// Options change how scenarios are run. The zero value is ready to use.
type Options struct {
	// Parallel is how many slow cases may run at once; zero is one. A case
	// faster than 20 Mbit/s always runs alone.
	Parallel int
	// FindBinary returns the path of a daemon; nil is daemon.Find.
	FindBinary func(name string) (string, error)
	// PcapDir, if set, gets the headers that pass each case's bottleneck.
	PcapDir string
	// Progress, if set, is called ten times a second by each running case, from
	// that case's goroutine.
	Progress func(Progress)
}

// Progress is the state of a running case.
type Progress struct {
	Scenario, Case    string
	Elapsed, Duration time.Duration
	GoodputMbps       float64 // over the last second
	RTT               time.Duration
}

// slowRate is the fastest link that costs too little CPU to disturb another.
const slowRate marker.Rate = 2_500_000

// Check says at once why scenarios could not run here, rather than minutes in:
// for want of privilege, or of the daemons that they need.
func Check(scenarios ...*scenario.Scenario) error {
	ns, err := network.NewNamespace("check")
	if err != nil {
		return err
	}
	err = ns.Close()
	for _, s := range scenarios {
		for _, c := range s.Cases {
			if err == nil && c.Queue == scenario.ACNS {
				_, err = daemon.Find(daemon.Router)
			}
			if err == nil && slices.ContainsFunc(c.Hosts(), func(h scenario.Host) bool { return h.Agent != "" }) {
				_, err = daemon.Find(daemon.Agent)
			}
		}
	}
	return err
}

// Run runs a scenario's cases and judges its targets.
func Run(ctx context.Context, s *scenario.Scenario, opts Options) (r *result.Result, err error) {
	RunAll(ctx, []*scenario.Scenario{s}, opts, func(done *result.Result, failure error) { r, err = done, failure })
	return r, err
}

// RunAll runs scenarios and calls done for each, in order, with its result or
// with the reason why it has none.
func RunAll(ctx context.Context, scenarios []*scenario.Scenario, opts Options, done func(*result.Result, error)) {
	if opts.FindBinary == nil {
		opts.FindBinary = daemon.Find
	}
	width := int64(max(1, opts.Parallel))
	slots := semaphore.NewWeighted(width)
	started := make(chan func() (*result.Result, error), len(scenarios))
	go func() {
		defer close(started)
		for _, s := range scenarios {
			started <- startScenario(ctx, s, opts, slots, width)
		}
	}()
	for wait := range started {
		done(wait())
	}
}

// startScenario starts each case when there is room for it.
func startScenario(ctx context.Context, s *scenario.Scenario, opts Options, slots *semaphore.Weighted, width int64) (wait func() (*result.Result, error)) {
	r := &result.Result{
		Version: result.Version, Scenario: s.Name, Description: s.Description,
		Started: time.Now().UTC().Truncate(time.Second), Machine: ThisMachine(), Cases: make([]result.Case, len(s.Cases)),
	}
	ctx, fail := context.WithCancelCause(ctx)
	var running sync.WaitGroup
	for i, c := range s.Cases {
		need := int64(1)
		if c.PeakRate() > slowRate {
			need = width
		}
		if slots.Acquire(ctx, need) != nil {
			break
		}
		running.Go(func() {
			defer slots.Release(need)
			var err error
			if r.Cases[i], err = runCase(ctx, s.Name, c, opts); errors.Is(err, network.ErrNotRoot) {
				fail(err)
			} else if err != nil {
				fail(fmt.Errorf("%s, case %s: %w", s.Name, c.Name, err))
			}
		})
	}
	return func() (*result.Result, error) {
		running.Wait()
		defer fail(nil)
		if err := context.Cause(ctx); err != nil {
			return nil, err
		}
		r.Targets = s.Judge(r)
		return r, nil
	}
}

func runCase(ctx context.Context, name string, c scenario.Case, opts Options) (result.Case, error) {
	if err := c.Validate(); err != nil {
		return result.Case{}, err
	}
	bed, err := newTestbed(ctx, c, opts.FindBinary)
	if err != nil {
		return result.Case{}, err
	}
	rec, err := record(ctx, name, bed, opts)
	if err = errors.Join(err, bed.close()); err != nil {
		return result.Case{}, err
	}
	rec.delayLine = bed.path.DelayLineStats()
	return rec.summarize(c), nil
}

// ThisMachine describes the machine that the lab runs on.
func ThisMachine() result.Machine {
	m := result.Machine{CPU: runtime.GOARCH, Cores: runtime.NumCPU(), DelayLine: "user-space"}
	if network.HasNetem() {
		m.DelayLine = "netem"
	}
	var uname unix.Utsname
	if unix.Uname(&uname) == nil {
		m.Kernel = unix.ByteSliceToString(uname.Release[:])
	}
	cpuinfo, _ := os.ReadFile("/proc/cpuinfo") // without it the architecture will do
	for line := range strings.Lines(string(cpuinfo)) {
		if key, model, ok := strings.Cut(line, ":"); ok && strings.TrimSpace(key) == "model name" {
			m.CPU = strings.TrimSpace(model)
			break
		}
	}
	return m
}
