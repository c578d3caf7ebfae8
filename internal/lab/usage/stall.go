package usage

import (
	"time"

	"github.com/prometheus/procfs"
)

// stallPeriod is the time between two readings of a watch. A hypervisor that takes
// a tenth of a processor in small bites takes no more than a tick of it.
const stallPeriod = 10 * tick

// WatchStalls watches until the returned function is called. That returns the most
// that a hypervisor took from one processor within a stallPeriod, to the nearest
// 10 ms. What /proc does not show counts as zero.
func WatchStalls() (longest func() time.Duration) {
	return watchStalls(procfs.DefaultMountPoint)
}

func watchStalls(root string) (longest func() time.Duration) {
	last, stop, result := readSteal(root), make(chan struct{}), make(chan time.Duration)
	go func() {
		var stall time.Duration
		for watching := true; watching; {
			select {
			case <-stop:
				watching = false
			case <-time.After(stallPeriod):
			}
			now := readSteal(root)
			for processor, before := range last {
				stall = max(stall, now[processor]-before)
			}
			last = now
		}
		result <- stall
	}()
	return func() time.Duration {
		close(stop)
		return <-result
	}
}

// readSteal returns what each processor has lost to a hypervisor. The kernel adds
// a stall to that at once, when the processor runs again.
func readSteal(root string) map[int64]time.Duration {
	fs, err := procfs.NewFS(root)
	if err != nil {
		return nil
	}
	machine, err := fs.Stat()
	if err != nil {
		return nil
	}
	steal := map[int64]time.Duration{}
	for id, processor := range machine.CPU {
		steal[id] = time.Duration(processor.Steal * float64(time.Second)).Round(tick)
	}
	return steal
}
