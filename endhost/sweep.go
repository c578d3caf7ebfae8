package endhost

import (
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"acns/endhost/internal/shim"
)

// Sweep removes the entries that have sent nothing for idle and have no socket.
// The shim removes a connection that it sees close; this is for those that time
// out, and should be called every few seconds.
func (h *Host) Sweep(idle time.Duration) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	var now unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_MONOTONIC, &now); err != nil {
		return fmt.Errorf("read the clock: %w", err)
	}
	// The clock is read first, so a socket opened after this list is not idle.
	sockets, err := listSockets()
	if err != nil {
		return err
	}
	index := indexSockets(sockets)
	return h.shim.ForgetIf(func(e shim.Entry) bool {
		_, open := index.find(e)
		return !open && time.Duration(now.Nano())-e.SentAt > idle
	})
}
