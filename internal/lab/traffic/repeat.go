package traffic

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"
)

// Fetch is one finished transfer of a Repeater.
type Fetch struct {
	Ended   time.Time
	Elapsed time.Duration // from the first SYN to the last byte
}

// Repeater is a client that does a sized transfer again and again, each time on
// a new connection.
type Repeater struct {
	cancel context.CancelFunc
	done   chan struct{}
	err    error // valid once done is closed

	mu       sync.Mutex
	current  *Transfer // nil between two
	received int64     // by the transfers before the current one
	counts   Info      // likewise; it holds only counters
	fetches  []Fetch
}

// StartRepeating starts the first transfer. The end of ctx stops the client.
func StartRepeating(ctx context.Context, cfg TCP) (*Repeater, error) {
	ctx, cancel := context.WithCancel(ctx)
	first, err := StartTCP(ctx, cfg)
	if err != nil {
		cancel()
		return nil, err
	}
	cfg.Port = first.Port()
	r := &Repeater{cancel: cancel, done: make(chan struct{}), current: first}
	go func() {
		defer close(r.done)
		for t := first; r.err == nil; {
			if r.err = r.await(t); r.err == nil {
				r.err = sleep(ctx, cfg.Pause)
			}
			if r.err == nil {
				t, r.err = StartTCP(ctx, cfg)
				r.mu.Lock()
				r.current = t
				r.mu.Unlock()
			}
		}
	}()
	return r, nil
}

// await waits for a transfer to end, and adds it to the totals.
func (r *Repeater) await(t *Transfer) error {
	elapsed, err := t.Wait()
	info := t.Info()
	r.mu.Lock()
	defer r.mu.Unlock()
	r.current = nil
	r.received += t.Received()
	r.counts.Sent += info.Sent
	r.counts.Retransmits += info.Retransmits
	if err == nil {
		r.fetches = append(r.fetches, Fetch{Ended: time.Now(), Elapsed: elapsed})
	}
	return err
}

// Received returns the bytes of all transfers so far.
func (r *Repeater) Received() int64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.current == nil {
		return r.received
	}
	return r.received + r.current.Received()
}

// Info returns the state of the current connection, with the counters of all.
func (r *Repeater) Info() Info {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.current == nil {
		return r.counts
	}
	info := r.current.Info()
	info.Sent += r.counts.Sent
	info.Retransmits += r.counts.Retransmits
	return info
}

// Fetches returns the transfers that have finished.
func (r *Repeater) Fetches() []Fetch {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.fetches)
}

// Done is closed when the client has stopped or failed.
func (r *Repeater) Done() <-chan struct{} { return r.done }

// Close stops the client. It returns an error if a transfer had failed.
func (r *Repeater) Close() error {
	r.cancel()
	if <-r.done; errors.Is(r.err, context.Canceled) {
		return nil
	}
	return r.err
}
