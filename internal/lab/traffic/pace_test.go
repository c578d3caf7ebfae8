package traffic

import (
	"bytes"
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"
)

func TestAPacedWriterKeepsToItsRate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), 2*time.Second+writeEvery/2)
		defer cancel()
		var got bytes.Buffer
		sent, err := writeStream(&pacedWriter{ctx: ctx, to: &got, rate: 50_000, began: time.Now()}, 0, func() bool { return false })
		if sent != 100_000 || !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("2 s at 50 kB/s wrote %d bytes, and ended with %v", sent, err)
		}
		if err := errors.Join(verify(0, got.Next(chunk)), verify(chunk, got.Bytes())); err != nil {
			t.Error(err)
		}
	})
}
