package wake

import (
	"fmt"
	"sync"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Alarm calls a function, on a goroutine of its own, when the time that was last set has
// passed. It is safe for concurrent use, also from that function, which must not call Close.
//
// Its system calls cannot block, and are hidden from Go's scheduler.
type Alarm struct {
	watch *Watch

	mu     sync.Mutex
	fd     int
	closed bool
}

// NewAlarm returns an Alarm that is not set.
func NewAlarm(ring func()) (*Alarm, error) {
	fd, err := unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_NONBLOCK|unix.TFD_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("create a timer: %w", err)
	}
	watch, err := OnReadable(fd, func() {
		var expiries uint64
		if _, _, errno := unix.RawSyscall(unix.SYS_READ, uintptr(fd), uintptr(unsafe.Pointer(&expiries)), unsafe.Sizeof(expiries)); errno == 0 {
			ring()
		}
	})
	if err != nil {
		return nil, fmt.Errorf("wait for a timer: %w", err)
	}
	return &Alarm{watch: watch, fd: fd}, nil
}

// Set replaces any time that was set before. After Close it does nothing.
func (a *Alarm) Set(after time.Duration) { a.set(max(after, 1), 0) } // zero would mean never

// Repeat is Set for a time that comes again and again.
func (a *Alarm) Repeat(every time.Duration) { a.set(every, every) }

func (a *Alarm) set(after, every time.Duration) {
	when := unix.ItimerSpec{Value: unix.NsecToTimespec(int64(after)), Interval: unix.NsecToTimespec(int64(every))}
	a.mu.Lock()
	defer a.mu.Unlock()
	if !a.closed {
		_, _, _ = unix.RawSyscall6(unix.SYS_TIMERFD_SETTIME, uintptr(a.fd), 0, uintptr(unsafe.Pointer(&when)), 0, 0, 0) // fails only for bad arguments
	}
}

// Close returns once the last call has.
func (a *Alarm) Close() error {
	a.mu.Lock()
	a.closed = true
	a.mu.Unlock()
	return a.watch.Close()
}
