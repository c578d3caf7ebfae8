package bench

import (
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"sync/atomic"

	"golang.org/x/sync/errgroup"
)

// tour visits every flow in turn, again and again, in a shuffled order, so that
// a large table gets no help from the processor's caches.
type tour struct {
	sockets  []io.Closer
	received atomic.Uint64
	stopping atomic.Bool
	group    errgroup.Group
}

// stop is one visit to a flow. Laps count from zero.
type stop struct{ flow, lap uint32 }

// startTour calls visit with sprayBatch stops at a time, and returns once so many
// laps are done. The tour closes the sockets when it is stopped.
func startTour(ctx context.Context, flows int, laps uint32, visit func([]stop) error, sockets ...io.Closer) (load, error) {
	t := &tour{sockets: sockets}
	ended, toured := make(chan struct{}), make(chan struct{})
	t.group.Go(func() error {
		defer close(ended)
		order, stops := rand.Perm(flows), make([]stop, sprayBatch)
		next, lap := 0, uint32(0)
		for !t.stopping.Load() {
			for i := range stops {
				stops[i] = stop{flow: uint32(order[next]), lap: lap}
				if next = (next + 1) % flows; next > 0 {
					continue
				}
				if lap++; lap == laps {
					close(toured)
				}
			}
			if err := visit(stops); err != nil {
				return err
			}
			t.received.Add(sprayBatch * echoSize)
		}
		return nil
	})
	select {
	case <-toured:
		return t, nil
	case <-ended:
	case <-ctx.Done():
	}
	return nil, errors.Join(context.Cause(ctx), t.stop())
}

func (t *tour) progress() (progress, error) { return progress{bytes: t.received.Load()}, nil }

func (t *tour) stop() error {
	t.stopping.Store(true)
	errs := []error{t.group.Wait()}
	for _, s := range t.sockets {
		errs = append(errs, s.Close())
	}
	return errors.Join(errs...)
}
