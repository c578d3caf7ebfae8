package nfqueue

import (
	"time"

	"golang.org/x/sys/unix"
)

const (
	// From busyPackets in busyWindow (16,000 a second), waking for each packet
	// costs more than the packets do.
	busyWindow  = 2 * time.Millisecond
	busyPackets = 32
	// gatherFor is the delay that buys larger batches. The kernel adds up to
	// 50 µs of slack.
	gatherFor = 100 * time.Microsecond
)

// pace tells a busy worker from one that sees packets now and then. The first
// lets packets gather between batches, as a network card does between
// interrupts. The second answers each at once.
type pace struct {
	since   time.Duration
	packets int
	busy    bool
}

// observe counts a batch, and reports whether the worker is busy.
func (p *pace) observe(now time.Duration, packets int) bool {
	p.packets += packets
	if elapsed := now - p.since; elapsed >= busyWindow {
		p.busy = time.Duration(p.packets)*busyWindow >= busyPackets*elapsed
		p.since, p.packets = now, 0
	}
	return p.busy
}

// gather sleeps in the kernel, since Go's timers are far too coarse.
func gather() {
	t := unix.NsecToTimespec(int64(gatherFor))
	_ = unix.Nanosleep(&t, nil) // a signal only shortens it
}
