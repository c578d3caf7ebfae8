package network

import (
	"errors"
	"fmt"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// batch bounds the frames moved one way before the other way has its turn.
const batch = 16

// carrier is the loop that moves a DelayLine's frames, both ways.
type carrier struct {
	taps   [2]int
	polls  [3]unix.PollFd // the devices, and a pipe: a byte begins the run, and its end stops the loop
	queues [2]delayQueue
	// alone says that the process does nothing else. The loop then sleeps
	// without telling Go's scheduler, which saves waking its other threads.
	alone bool
}

func newCarrier(a, b, stop int, directions [2]Direction) (*carrier, error) {
	c := &carrier{taps: [2]int{a, b}}
	for i, fd := range []int{a, b, stop} {
		c.polls[i] = unix.PollFd{Fd: int32(fd), Events: unix.POLLIN}
	}
	for i, d := range directions {
		if c.queues[i].Direction = d; d.Modem != nil {
			c.queues[i].modem = newModemQueue(*d.Modem)
		}
	}
	return c, errors.Join(unix.SetNonblock(a, true), unix.SetNonblock(b, true))
}

func (c *carrier) run() (DelayLineStats, error) {
	start := time.Now()
	buf := make([]byte, 1<<16)
	for {
		if err := c.sleep(time.Since(start)); errors.Is(err, unix.EINTR) {
			continue
		} else if err != nil {
			return DelayLineStats{}, fmt.Errorf("delay line: %w", err)
		}
		if c.polls[2].Revents != 0 {
			if n, _ := transfer(unix.SYS_READ, int(c.polls[2].Fd), buf); n <= 0 {
				return c.stats(), nil
			}
			c.queues[0].begin(time.Since(start))
			c.queues[1].begin(time.Since(start))
		}
		for i := range c.queues {
			queue := &c.queues[i]
			for n := 0; n < batch && c.polls[i].Revents != 0; n++ {
				size, errno := transfer(unix.SYS_READ, c.taps[i], buf)
				if errno == unix.EBADFD {
					c.polls[i].Fd = -1 // the device was deleted
				}
				if errno != 0 {
					break
				}
				queue.admit(time.Since(start), buf[:size])
			}
			for range batch {
				data := queue.release(time.Since(start))
				if data == nil {
					break
				}
				_, _ = transfer(unix.SYS_WRITE, c.taps[1-i], data) // a port that is down loses the frame
			}
		}
	}
}

func (c *carrier) stats() DelayLineStats {
	stats := c.queues[0].stats.merge(c.queues[1].stats)
	for i := range c.queues {
		if modem := c.queues[i].modem; modem != nil {
			stats.Modems[i] = modem.samples
		}
	}
	return stats
}

// transfer reads or writes a frame. That never blocks, so Go's scheduler need
// not hear of it.
func transfer(call uintptr, fd int, buf []byte) (int, unix.Errno) {
	n, _, errno := unix.RawSyscall(call, uintptr(fd), uintptr(unsafe.Pointer(unsafe.SliceData(buf))), uintptr(len(buf)))
	return int(n), errno
}

// sleep waits until a frame arrives or is due.
func (c *carrier) sleep(now time.Duration) error {
	wait := time.Minute
	for i := range c.queues {
		if at, ok := c.queues[i].next(); ok {
			wait = min(wait, max(0, at-now))
		}
	}
	timeout := unix.NsecToTimespec(int64(wait))
	if !c.alone {
		_, err := unix.Ppoll(c.polls[:], &timeout, nil)
		return err
	}
	_, _, errno := unix.RawSyscall6(unix.SYS_PPOLL,
		uintptr(unsafe.Pointer(&c.polls[0])), uintptr(len(c.polls)), uintptr(unsafe.Pointer(&timeout)), 0, 0, 0)
	if errno != 0 {
		return errno
	}
	return nil
}
