package network

import (
	"errors"
	"fmt"
	"runtime"
	"sync"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Line carries frames between two TAP devices in user space, for kernels
// without netem and for meddling. One real-time thread serves both directions.
type Line struct {
	taps  [2]int
	stop  int // an eventfd
	lanes [2]lane
	done  chan struct{}
	err   error // valid once done is closed
	close func() error
}

// LineStats says how faithful a Line was.
type LineStats struct {
	WorstStall time.Duration // the longest that the line's thread overslept
	Overflows  uint64        // frames lost because the line was full
}

// NewLine creates ports a and b as TAP devices, joins them and brings them up.
func NewLine(a, b Port, ab, ba Direction) (*Line, error) {
	l := &Line{taps: [2]int{-1, -1}, stop: -1, done: make(chan struct{})}
	l.lanes[0].Direction, l.lanes[1].Direction = ab, ba
	err := inOrder(
		func() (err error) { l.stop, err = unix.Eventfd(0, unix.EFD_CLOEXEC); return err },
		func() error { return a.NS.Do(func() error { return openTAP(a.Name, &l.taps[0]) }) },
		func() error { return b.NS.Do(func() error { return openTAP(b.Name, &l.taps[1]) }) },
		func() error { return bringUp(a, b) },
	)
	if err != nil {
		return nil, errors.Join(err, l.closeFiles())
	}
	addProcs(1)
	l.close = sync.OnceValue(func() error {
		if _, err := unix.Write(l.stop, []byte{1, 0, 0, 0, 0, 0, 0, 1}); err != nil {
			return err
		}
		<-l.done
		addProcs(-1)
		return errors.Join(l.err, l.closeFiles())
	})
	go func() {
		defer close(l.done)
		runtime.LockOSThread() // for good: the thread's priority ends with it
		hurry()
		l.err = l.carry()
	}()
	return l, nil
}

func openTAP(name string, fd *int) (err error) {
	if *fd, err = unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0); err != nil {
		return fmt.Errorf("the delay line needs /dev/net/tun: %w", err)
	}
	req, err := unix.NewIfreq(name)
	if err != nil {
		return err
	}
	req.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI)
	if err := unix.IoctlIfreq(*fd, unix.TUNSETIFF, req); err != nil {
		return fmt.Errorf("create TAP device %s: %w", name, err)
	}
	link, err := netlink.LinkByName(name)
	if err != nil {
		return err
	}
	// The device's ring must outlast a stall of the thread.
	if err := netlink.LinkSetTxQLen(link, 1<<14); err != nil {
		return err
	}
	// The machine's default qdisc might be one that paces or drops.
	root := netlink.QdiscAttrs{LinkIndex: link.Attrs().Index, Parent: netlink.HANDLE_ROOT}
	return netlink.QdiscReplace(&netlink.GenericQdisc{QdiscAttrs: root, QdiscType: "noqueue"})
}

var procsMu sync.Mutex

// addProcs keeps one of the Go scheduler's processors for each line, so that a
// line that wakes never waits for a goroutine to yield.
func addProcs(n int) {
	procsMu.Lock()
	defer procsMu.Unlock()
	runtime.GOMAXPROCS(runtime.GOMAXPROCS(0) + n)
}

// hurry asks for punctual wake-ups. Containers often refuse real-time
// scheduling; the line then works with more jitter.
func hurry() {
	_ = unix.Prctl(unix.PR_SET_TIMERSLACK, 1, 0, 0, 0)
	attr := unix.SchedAttr{Policy: unix.SCHED_FIFO, Priority: 10, Flags: unix.SCHED_FLAG_RESET_ON_FORK}
	if unix.SchedSetAttr(0, &attr, 0) != nil {
		_ = unix.Setpriority(unix.PRIO_PROCESS, unix.Gettid(), -20)
	}
}

// batch bounds the frames moved one way before the other way has its turn.
const batch = 16

func (l *Line) carry() error {
	start := time.Now()
	buf := make([]byte, 1<<16)
	fds := []unix.PollFd{
		{Fd: int32(l.taps[0]), Events: unix.POLLIN},
		{Fd: int32(l.taps[1]), Events: unix.POLLIN},
		{Fd: int32(l.stop), Events: unix.POLLIN},
	}
	var timeout unix.Timespec
	for {
		timeout = unix.NsecToTimespec(int64(l.sleep(time.Since(start))))
		if _, err := unix.Ppoll(fds, &timeout, nil); errors.Is(err, unix.EINTR) {
			continue
		} else if err != nil {
			return fmt.Errorf("delay line: %w", err)
		}
		if fds[2].Revents != 0 {
			return nil
		}
		for i := range l.lanes {
			lane := &l.lanes[i]
			for n := 0; n < batch && fds[i].Revents != 0; n++ {
				size, err := unix.Read(l.taps[i], buf)
				if errors.Is(err, unix.EBADFD) {
					fds[i].Fd = -1 // the device was deleted
				}
				if err != nil {
					break
				}
				lane.admit(time.Since(start), buf[:size])
			}
			for range batch {
				data := lane.release(time.Since(start))
				if data == nil {
					break
				}
				_, _ = unix.Write(l.taps[1-i], data) // a port that is down loses the frame
			}
		}
	}
}

// sleep returns the time until the next frame is due.
func (l *Line) sleep(now time.Duration) time.Duration {
	wait := time.Minute
	for i := range l.lanes {
		if at, ok := l.lanes[i].next(); ok {
			wait = min(wait, max(0, at-now))
		}
	}
	return wait
}

func (l *Line) closeFiles() error {
	var errs []error
	for _, fd := range []int{l.taps[0], l.taps[1], l.stop} {
		if fd >= 0 {
			errs = append(errs, unix.Close(fd))
		}
	}
	return errors.Join(errs...)
}

// Close stops the line and removes its devices.
func (l *Line) Close() error { return l.close() }

// Stats waits until the line is closed, and reports on its whole life.
func (l *Line) Stats() LineStats {
	<-l.done
	return l.lanes[0].stats.merge(l.lanes[1].stats)
}

func (s LineStats) merge(t LineStats) LineStats {
	return LineStats{WorstStall: max(s.WorstStall, t.WorstStall), Overflows: s.Overflows + t.Overflows}
}
