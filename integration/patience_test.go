package integration

import (
	"testing"
	"time"

	"github.com/prometheus/procfs"
)

// starvation returns how long this machine's programs have waited for a
// processor, or for the hypervisor. What the kernel does not tell counts as zero.
func starvation() (d time.Duration) {
	fs, err := procfs.NewDefaultFS()
	if err != nil {
		return 0
	}
	if stat, err := fs.Stat(); err == nil {
		d += time.Duration(stat.CPUTotal.Steal * float64(time.Second))
	}
	if pressure, err := fs.PSIStatsForResource("cpu"); err == nil && pressure.Some != nil {
		d += time.Duration(pressure.Some.Total) * time.Microsecond
	}
	return d
}

// expiry returns a function that reports whether the timeout has run out. Time
// in which the machine was starved does not count, up to a bound.
func expiry(timeout time.Duration) (expired func() bool) {
	start, starved := time.Now(), starvation()
	return func() bool {
		excess := time.Since(start) - timeout
		return excess > 0 && excess > min(starvation()-starved, 30*time.Second)
	}
}

// eventually fails the test unless ok comes true in time.
func eventually(t testing.TB, timeout time.Duration, what string, ok func() bool) {
	t.Helper()
	for expired := expiry(timeout); !ok(); time.Sleep(20 * time.Millisecond) {
		if expired() {
			t.Fatalf("not within %v: %s", timeout, what)
		}
	}
}
