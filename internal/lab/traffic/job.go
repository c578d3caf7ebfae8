package traffic

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"acns/internal/lab/media"
)

// job is the life of one transfer, whatever its protocol.
type job struct {
	received atomic.Int64
	cancel   context.CancelFunc
	done     chan struct{}
	began    time.Time
	err      error         // valid once done is closed
	elapsed  time.Duration // likewise
}

// start calls run in the background. The end of ctx aborts it.
func (j *job) start(ctx context.Context, run func(context.Context) error) {
	ctx, j.cancel = context.WithCancel(ctx)
	j.done, j.began = make(chan struct{}), time.Now()
	go func() {
		defer close(j.done)
		defer j.cancel()
		j.err = run(ctx)
		if j.err != nil && ctx.Err() != nil && !errors.Is(j.err, ErrCorrupt) {
			j.err = ctx.Err()
		}
	}()
}

// since waits for the job to end, and returns the part of its life from a time on.
func (j *job) since(from time.Time) media.Span {
	<-j.done
	return media.Span{From: max(0, from.Sub(j.began)), To: j.elapsed}
}

// accept checks the next bytes that have arrived, and counts them.
func (j *job) accept(data []byte) error {
	err := verify(j.Received(), data)
	if err == nil {
		j.received.Add(int64(len(data)))
	}
	return err
}

// Received returns how many bytes have arrived and were right.
func (j *job) Received() int64 { return j.received.Load() }

// Done is closed when the transfer has ended, for whatever reason.
func (j *job) Done() <-chan struct{} { return j.done }

// Wait waits for the transfer to end. It returns the time from the first packet
// to the last byte, or an error unless all that was sent arrived intact.
func (j *job) Wait() (time.Duration, error) {
	<-j.done
	return j.elapsed, j.err
}

// Close aborts the transfer. It returns an error if the transfer had failed.
func (j *job) Close() error {
	j.cancel()
	if _, err := j.Wait(); !errors.Is(err, context.Canceled) {
		return err
	}
	return nil
}
