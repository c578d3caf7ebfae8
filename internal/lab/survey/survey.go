// Package survey runs the simulator over many households, and sets a simulated run
// beside one of the real kernel.
package survey

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"acns/internal/lab/sim"
)

// NewSimulator is sim.New, but says so if privilege is what it lacks.
func NewSimulator() (*sim.Simulator, error) {
	s, err := sim.New()
	// Without privilege, a probe of the kernel may fail as if a feature were missing.
	if errors.Is(err, os.ErrPermission) || err != nil && os.Geteuid() != 0 {
		return nil, errors.New("the simulator needs root (CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN) to load the router's BPF programs: run this with sudo")
	}
	return s, err
}

// Verdict is how the household of a seed fared.
type Verdict struct {
	Seed     uint64
	Hardship sim.Hardship
	Gist     string        // of the household
	Findings []sim.Finding // the worst first
}

// Failed reports whether any check did.
func (v Verdict) Failed() bool { return slices.ContainsFunc(v.Findings, sim.Finding.Failed) }

// Strain is that of the worst finding.
func (v Verdict) Strain() float64 {
	if len(v.Findings) == 0 {
		return 0
	}
	return v.Findings[0].Strain
}

// Run simulates and judges the households of some seeds, so many at once. It calls
// progress after each, one call at a time. The verdicts come worst first, in an order
// that the seeds alone decide. With an error they are those that were reached.
func Run(ctx context.Context, seeds []uint64, draw func(seed uint64) sim.Household, parallel int, progress func(done, all, failed int)) ([]Verdict, error) {
	var (
		taken    atomic.Int64
		mu       sync.Mutex
		verdicts []Verdict
		failed   int
	)
	add := func(v Verdict) {
		mu.Lock()
		defer mu.Unlock()
		if verdicts = append(verdicts, v); v.Failed() {
			failed++
		}
		progress(len(verdicts), len(seeds), failed)
	}
	workers, ctx := errgroup.WithContext(ctx)
	for range min(parallel, len(seeds)) {
		workers.Go(func() error {
			s, err := NewSimulator()
			if err != nil {
				return err
			}
			defer s.Close()
			for i := taken.Add(1); i <= int64(len(seeds)); i = taken.Add(1) {
				seed := seeds[i-1]
				h := draw(seed)
				run, err := s.Watch(ctx, h, nil)
				if err != nil {
					return fmt.Errorf("household %d: %w", seed, err)
				}
				add(Verdict{seed, h.Hardship(), h.Describe(), run.Judge()})
			}
			return nil
		})
	}
	err := workers.Wait()
	slices.SortFunc(verdicts, func(a, b Verdict) int {
		return cmp.Or(cmp.Compare(b.Strain(), a.Strain()), cmp.Compare(a.Seed, b.Seed))
	})
	return verdicts, err
}
