// Package wake runs a function when a descriptor or a timer calls for it, by waking one thread.
//
// Go's own timers wake three: one for the timer, one that looks for further work, and the
// runtime's monitor. A system call that blocks keeps the monitor polling for 10 ms. At
// hundreds of times a second, either costs a small router more than the work itself.
package wake

import (
	"errors"
	"os"
	"time"
)

// Watch is a descriptor and the goroutine that waits for it.
type Watch struct {
	file *os.File
	done chan struct{}
}

// OnReadable takes over fd, which must not block. It calls f at once, and then whenever
// more has become readable.
func OnReadable(fd int, f func()) (*Watch, error) {
	w := &Watch{file: os.NewFile(uintptr(fd), "watched"), done: make(chan struct{})}
	conn, err := w.file.SyscallConn()
	if err == nil {
		err = w.file.SetReadDeadline(time.Time{}) // which fails unless Go's poller has taken fd
	}
	if err != nil {
		return nil, errors.Join(err, w.file.Close())
	}
	go func() {
		defer close(w.done)
		// One endless read, since each new one would forget what came in between. Close ends it.
		_ = conn.Read(func(uintptr) bool {
			f()
			return false
		})
	}()
	return w, nil
}

// Close closes the descriptor, and returns once the last call has.
func (w *Watch) Close() error {
	err := w.file.Close()
	<-w.done
	return err
}
