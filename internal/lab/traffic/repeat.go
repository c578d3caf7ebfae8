package traffic

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"
)

// fetch is one finished turn of a Repeater.
type fetch struct {
	ended   time.Time
	elapsed time.Duration // from the first SYN to the last byte
}

// Repeater is a client that does a sized transfer again and again, each time on
// a new connection.
type Repeater struct {
	cancel context.CancelFunc
	done   chan struct{}
	err    error         // valid once done is closed
	cutOff time.Duration // likewise; the time that an unfinished last fetch had

	mu       sync.Mutex
	current  []*Transfer // empty between two fetches
	received int64       // by the transfers before the current ones
	counts   Info        // likewise; it holds only counters
	fetches  []fetch
}

// StartRepeating starts the first transfer. The end of ctx stops the client.
func StartRepeating(ctx context.Context, cfg TCP) (*Repeater, error) {
	return startRepeating(ctx, cfg, []int64{cfg.Size})
}

// startRepeating starts a client each of whose fetches is a transfer of every size at once.
func startRepeating(ctx context.Context, cfg TCP, sizes []int64) (*Repeater, error) {
	r := &Repeater{done: make(chan struct{})}
	ctx, r.cancel = context.WithCancel(ctx)
	if err := r.begin(ctx, &cfg, sizes); err != nil {
		return nil, err
	}
	go func() {
		defer close(r.done)
		for r.err == nil {
			if r.err = r.await(); r.err == nil {
				r.err = sleep(ctx, cfg.Pause)
			}
			if r.err == nil {
				r.err = r.begin(ctx, &cfg, sizes)
			}
		}
	}()
	return r, nil
}

// begin starts the transfers of a fetch. The first has the port of cfg, which keeps it for
// the next fetch. If one cannot start, the client is stopped.
func (r *Repeater) begin(ctx context.Context, cfg *TCP, sizes []int64) error {
	var started []*Transfer
	for i, size := range sizes {
		one := *cfg
		if one.Size = size; i > 0 {
			one.Port = 0
		}
		t, err := StartTCP(ctx, one)
		if err != nil {
			r.cancel()
			for _, t := range started {
				<-t.Done()
			}
			return err
		}
		started = append(started, t)
	}
	cfg.Port = started[0].Port()
	r.mu.Lock()
	defer r.mu.Unlock()
	r.current = started
	return nil
}

// await waits for the transfers of a fetch to end, and adds them to the totals.
func (r *Repeater) await() (err error) {
	began := r.current[0].began
	lastByte := began
	for _, t := range r.current { // only this goroutine changes it
		elapsed, failure := t.Wait()
		if err == nil || errors.Is(failure, ErrCorrupt) {
			err = failure
		}
		if ended := t.began.Add(elapsed); ended.After(lastByte) {
			lastByte = ended
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if err == nil {
		r.fetches = append(r.fetches, fetch{lastByte, lastByte.Sub(began)})
	} else {
		r.cutOff = time.Since(began)
	}
	for _, t := range r.current {
		r.received, r.counts = r.received+t.Received(), r.counts.plusCounts(t.Info())
	}
	r.current = nil
	return err
}

// Received returns the bytes of all transfers so far.
func (r *Repeater) Received() int64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	sum := r.received
	for _, t := range r.current {
		sum += t.Received()
	}
	return sum
}

// Info returns the state of the current fetch's first connection, with the counters of all.
func (r *Repeater) Info() Info {
	r.mu.Lock()
	defer r.mu.Unlock()
	info := r.counts
	for _, t := range slices.Backward(r.current) {
		info = t.Info().plusCounts(info)
	}
	return info
}

// FetchTimes waits for the client to stop, and returns how long the fetches took that
// ended after a time. The one that the stop cut off counts with the time it had, if that
// is more than the mean of the others: a fetch that hangs must not pass for a quick one.
func (r *Repeater) FetchTimes(after time.Time) (times []time.Duration) {
	<-r.done
	var sum time.Duration
	for _, f := range r.fetches {
		if f.ended.After(after) {
			times, sum = append(times, f.elapsed), sum+f.elapsed
		}
	}
	if r.cutOff > sum/time.Duration(max(1, len(times))) {
		times = append(times, r.cutOff)
	}
	return times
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
