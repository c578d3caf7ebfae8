package network

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// DelayLine carries frames between two TAP devices in user space, for kernels
// without netem and for what netem cannot do.
type DelayLine struct {
	// files are the two devices and the read end of stop, in a carrier's order.
	files []*os.File
	stop  *os.File // a byte begins the run, and closing it ends the carrier
	stats DelayLineStats
	close func() error
}

// DelayLineStats says how faithful a DelayLine was.
type DelayLineStats struct {
	WorstStall time.Duration // the longest that the line overslept
	Overflows  uint64        // frames lost because the line was full
	// Modems holds a sample for each tick since Begin: from a to b, and back.
	Modems [2][]ModemSample
}

// merge leaves out the modems, whose samples do not add up.
func (s DelayLineStats) merge(t DelayLineStats) DelayLineStats {
	return DelayLineStats{WorstStall: max(s.WorstStall, t.WorstStall), Overflows: s.Overflows + t.Overflows}
}

// NewDelayLine creates ports a and b as TAP devices, joins them and brings them up.
// A line that meddles runs in this process, where its Meddlers are. Any other
// gets a process of its own, and keeps better time.
func NewDelayLine(a, b Port, ab, ba Direction) (*DelayLine, error) {
	l := &DelayLine{}
	start := startProcess
	if ab.Meddle != nil || ba.Meddle != nil {
		start = startThread
	}
	var wait func() (DelayLineStats, error)
	err := inOrder(
		func() error { return a.NS.Do(func() error { return l.openTAP(a.Name) }) },
		func() error { return b.NS.Do(func() error { return l.openTAP(b.Name) }) },
		func() error { return bringUp(a, b) },
		l.openStop,
		func() (err error) { wait, err = start(l.files, [2]Direction{ab, ba}); return err },
	)
	if err != nil {
		_ = l.stop.Close() // may be nil
		return nil, errors.Join(err, l.closeFiles())
	}
	l.close = sync.OnceValue(func() (err error) {
		if err = l.stop.Close(); err == nil {
			l.stats, err = wait()
		}
		return errors.Join(err, l.closeFiles())
	})
	return l, nil
}

func (l *DelayLine) openStop() error {
	r, w, err := os.Pipe()
	if err == nil {
		l.files, l.stop = append(l.files, r), w
	}
	return err
}

func (l *DelayLine) openTAP(name string) error {
	// Opened blocking, the file stays out of Go's poller, which every frame
	// would wake. The carrier makes it non-blocking.
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return fmt.Errorf("the delay line needs /dev/net/tun: %w", err)
	}
	l.files = append(l.files, os.NewFile(uintptr(fd), name))
	req, err := unix.NewIfreq(name)
	if err != nil {
		return err
	}
	req.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI)
	if err := unix.IoctlIfreq(fd, unix.TUNSETIFF, req); err != nil {
		return fmt.Errorf("create TAP device %s: %w", name, err)
	}
	link, err := netlink.LinkByName(name)
	if err != nil {
		return err
	}
	// The device's ring must outlast a stall of the carrier.
	if err := netlink.LinkSetTxQLen(link, 1<<14); err != nil {
		return err
	}
	// The machine's default qdisc might be one that paces or drops.
	root := netlink.QdiscAttrs{LinkIndex: link.Attrs().Index, Parent: netlink.HANDLE_ROOT}
	return netlink.QdiscReplace(&netlink.GenericQdisc{QdiscAttrs: root, QdiscType: "noqueue"})
}

func (l *DelayLine) closeFiles() error {
	var errs []error
	for _, f := range l.files {
		errs = append(errs, f.Close())
	}
	return errors.Join(errs...)
}

// Begin makes now the zero of the Directions' schedules.
func (l *DelayLine) Begin() error {
	_, err := l.stop.Write([]byte{0})
	return err
}

// Close stops the line and removes its devices.
func (l *DelayLine) Close() error { return l.close() }

// Stats reports on the line's whole life, after Close.
func (l *DelayLine) Stats() DelayLineStats { return l.stats }
