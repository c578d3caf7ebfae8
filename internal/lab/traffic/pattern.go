package traffic

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"sync"
)

// Every transfer sends the same endless pseudo-random stream, so a receiver
// can compare each byte as it arrives. That proves what a hash would, also for
// a transfer that is cut off, and says where the damage is.
const (
	period = 1_000_003 // a prime, so that no shift by whole segments matches
	chunk  = 64 << 10  // the most that is read or written at once
)

// ErrCorrupt says that a receiver got other bytes than were sent.
var ErrCorrupt = errors.New("the stream is corrupt")

var pattern = sync.OnceValue(func() []byte {
	b := make([]byte, period, period+chunk)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b) // never fails
	return append(b, b[:chunk]...)
})

// streamAt returns n bytes of the stream, at most chunk.
func streamAt(offset int64, n int) []byte { return pattern()[offset%period:][:n] }

// writeStream writes so many bytes of the stream, or with zero all until told to
// stop. It returns how many it wrote.
func writeStream(w io.Writer, size int64, stop func() bool) (sent int64, err error) {
	for err == nil && !stop() && (size == 0 || sent < size) {
		n := chunk
		if size > 0 {
			n = int(min(chunk, size-sent))
		}
		n, err = w.Write(streamAt(sent, n))
		sent += int64(n)
	}
	return sent, err
}

func verify(offset int64, got []byte) error {
	if !bytes.Equal(got, streamAt(offset, len(got))) {
		return fmt.Errorf("%w between bytes %d and %d", ErrCorrupt, offset, offset+int64(len(got)))
	}
	return nil
}
