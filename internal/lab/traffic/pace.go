package traffic

import (
	"context"
	"io"
	"time"

	"acns/marker"
)

// writeEvery is how often a program with a rate has more to send, as a live encoder has.
const writeEvery = 20 * time.Millisecond

// pacedWriter keeps to a rate. What a slow path holds up, it makes up for later.
type pacedWriter struct {
	ctx     context.Context
	to      io.Writer
	rate    marker.Rate
	began   time.Time
	written int64
}

func (w *pacedWriter) Write(data []byte) (done int, err error) {
	for done < len(data) && err == nil {
		age := time.Since(w.began)
		due := int64(age.Truncate(writeEvery).Seconds()*float64(w.rate)) - w.written
		if due <= 0 {
			err = sleep(w.ctx, writeEvery-age%writeEvery)
			continue
		}
		var n int
		n, err = w.to.Write(data[done:][:min(due, int64(len(data)-done))])
		done, w.written = done+n, w.written+int64(n)
	}
	return done, err
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return ctx.Err()
}
