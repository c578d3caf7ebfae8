package usage

import (
	"os"
	"sync"
	"time"

	"github.com/prometheus/procfs"
)

const (
	// StarvationPeriod is how long a reading of Starvation stands, since each
	// reads a file of every process.
	StarvationPeriod = 250 * time.Millisecond

	tick         = 10 * time.Millisecond // USER_HZ is 100 wherever Go runs
	kernelThread = 0x00200000            // PF_KTHREAD
)

var starvation struct {
	sync.Mutex
	readAt time.Time
	last   census
	total  time.Duration
}

// Starvation returns how much of each processor's time, on average, has gone to
// the hypervisor and to strangers since the first call. A stranger is a process
// that is neither this one's descendant nor its ancestor. Nor is a kernel thread
// one: those carry the tests' packets and tear down their namespaces. What /proc
// does not show counts as zero.
func Starvation() time.Duration {
	s := &starvation
	s.Lock()
	defer s.Unlock()
	if time.Since(s.readAt) < StarvationPeriod {
		return s.total
	}
	s.readAt = time.Now()
	if now, err := takeCensus(procfs.DefaultMountPoint, os.Getpid(), s.last); err == nil {
		s.total += now.takenSince(s.last)
		s.last = now
	}
	return s.total
}

// census is who had used the processors by some moment.
type census struct {
	processors int
	steal      time.Duration
	strangers  map[identity]time.Duration // with the children that they have reaped
	family     map[identity]bool
}

// identity tells a process from an earlier one with its id.
type identity struct {
	pid     int
	started uint64
}

// takeCensus reads a proc file system. An orphan stays in the family if the last
// census found it there.
func takeCensus(root string, self int, last census) (census, error) {
	fs, err := procfs.NewFS(root)
	if err != nil {
		return census{}, err
	}
	machine, err := fs.Stat()
	if err != nil {
		return census{}, err
	}
	procs, err := fs.AllProcs()
	if err != nil {
		return census{}, err
	}
	all := processTree{}
	for _, p := range procs {
		if stat, err := p.Stat(); err == nil && stat.Flags&kernelThread == 0 { // it may have ended since
			all[p.PID] = stat
		}
	}
	c := census{
		processors: len(machine.CPU), steal: time.Duration(machine.CPUTotal.Steal * float64(time.Second)),
		strangers: map[identity]time.Duration{}, family: map[identity]bool{},
	}
	for pid, stat := range all {
		if id := (identity{pid, stat.Starttime}); last.family[id] || all.descends(pid, self) || all.descends(self, pid) {
			c.family[id] = true
		} else {
			c.strangers[id] = (time.Duration(stat.UTime+stat.STime) + time.Duration(stat.CUTime+stat.CSTime)) * tick
		}
	}
	return c, nil
}

// takenSince returns what each processor lost between two censuses. A stranger
// that ends hands its time to its parent, so the sum over all of them is right
// even for compilers that no census met. It falls only when the parent is of the
// family, and such a step counts as zero.
func (c census) takenSince(last census) time.Duration {
	if last.processors == 0 || c.processors == 0 {
		return 0
	}
	var used time.Duration
	for _, d := range c.strangers {
		used += d
	}
	for _, d := range last.strangers {
		used -= d
	}
	return (max(0, used) + max(0, c.steal-last.steal)) / time.Duration(c.processors)
}

type processTree map[int]procfs.ProcStat

// descends reports whether a process is another or its descendant.
func (t processTree) descends(pid, from int) bool {
	// The bound ends a loop, which ids that were reused during the census can make.
	for steps := 0; pid != from && pid != 0 && steps < len(t); steps++ {
		pid = t[pid].PPID
	}
	return pid == from
}
