package usage

import (
	"time"

	"github.com/prometheus/procfs"
)

// Starvation returns how long this machine's programs have waited for a
// processor, or for the hypervisor. What the kernel does not tell counts as zero.
func Starvation() (d time.Duration) {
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
