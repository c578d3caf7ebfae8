// Package usage reads what a process and the machine consume.
package usage

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/cilium/ebpf"
	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

// Process is what one process holds.
type Process struct {
	// HeapBytes is its resident anonymous memory. The pages of its executable
	// are left out: they come and go with the page cache.
	HeapBytes   uint64 `json:"heap_bytes"`
	Descriptors int    `json:"descriptors"`
	Threads     int    `json:"threads"`
	// BPFBytes is the kernel's memory in the BPF maps that it or its programs
	// hold, and BPFEntries the entries of those that are hash tables.
	BPFBytes   uint64 `json:"bpf_bytes"`
	BPFEntries int    `json:"bpf_entries"`
}

// Of reads the process with the given id. It needs root if that has BPF maps.
func Of(pid int) (Process, error) {
	proc, err := procfs.NewProc(pid)
	if err != nil {
		return Process{}, err
	}
	status, err := proc.NewStatus()
	if err != nil {
		return Process{}, err
	}
	stat, err := proc.Stat()
	if err != nil {
		return Process{}, err
	}
	if stat.State == "Z" {
		return Process{}, fmt.Errorf("process %d has ended", pid)
	}
	dir := fmt.Sprintf("/proc/%d/fdinfo", pid)
	descriptors, err := os.ReadDir(dir)
	if err != nil {
		return Process{}, err
	}
	p := Process{HeapBytes: status.RssAnon, Descriptors: len(descriptors), Threads: stat.NumThreads}
	maps := map[ebpf.MapID]bool{} // a set, as a map may be held in several ways
	for _, d := range descriptors {
		info, _ := os.ReadFile(filepath.Join(dir, d.Name())) // it may have been closed since
		ids, err := mapsBehind(string(info))
		if err != nil {
			return Process{}, err
		}
		for _, id := range ids {
			maps[id] = true
		}
	}
	for id := range maps {
		bytes, entries, err := measureMap(id)
		if err != nil {
			return Process{}, fmt.Errorf("BPF map %d: %w", id, err)
		}
		p.BPFBytes += bytes
		p.BPFEntries += entries
	}
	return p, nil
}

// mapsBehind returns the maps that a descriptor keeps alive: itself, or those of
// the program that it is or attaches.
func mapsBehind(fdinfo string) ([]ebpf.MapID, error) {
	if id, ok := field(fdinfo, "map_id"); ok && strings.Contains(fdinfo, "map_type:") {
		return []ebpf.MapID{ebpf.MapID(id)}, nil
	}
	id, ok := field(fdinfo, "prog_id")
	if !ok {
		return nil, nil
	}
	program, err := ebpf.NewProgramFromID(ebpf.ProgramID(id))
	if errors.Is(err, os.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, fmt.Errorf("BPF program %d: %w", id, err)
	}
	defer program.Close()
	info, err := program.Info()
	if err != nil {
		return nil, fmt.Errorf("BPF program %d: %w", id, err)
	}
	ids, _ := info.MapIDs() // every kernel that runs the daemons tells them
	return ids, nil
}

// field returns the number on the line "name: number".
func field(text, name string) (uint64, bool) {
	for line := range strings.Lines(text) {
		if value, ok := strings.CutPrefix(line, name+":"); ok {
			n, err := strconv.ParseUint(strings.TrimSpace(value), 10, 64)
			return n, err == nil
		}
	}
	return 0, false
}

func measureMap(id ebpf.MapID) (bytes uint64, entries int, err error) {
	m, err := ebpf.NewMapFromID(id)
	if errors.Is(err, os.ErrNotExist) {
		return 0, 0, nil
	} else if err != nil {
		return 0, 0, err
	}
	defer m.Close()
	info, err := m.Info()
	if err != nil {
		return 0, 0, err
	}
	bytes, _ = info.Memlock() // zero if the kernel does not say
	entries, err = countEntries(m)
	return bytes, entries, err
}

func countEntries(m *ebpf.Map) (int, error) {
	if t := m.Type(); t != ebpf.Hash && t != ebpf.LRUHash && t != ebpf.PerCPUHash && t != ebpf.LRUCPUHash {
		return 0, nil
	}
	// A walk starts over when its key is deleted under it, hence the set and
	// the bound.
	keys := map[string]struct{}{}
	key, err := m.NextKeyBytes(nil)
	for steps := 0; key != nil && err == nil && steps < 2*int(m.MaxEntries()); steps++ {
		keys[string(key)] = struct{}{}
		key, err = m.NextKeyBytes(key)
	}
	return len(keys), err
}

// CPU returns the processor time that all threads of a process have used.
func CPU(pid int) (time.Duration, error) {
	// The id that clock_getcpuclockid(3) gives: the scheduler's exact account,
	// where /proc has only ticks.
	const schedulerClock = 2
	var t unix.Timespec
	if err := unix.ClockGettime(int32(^pid<<3|schedulerClock), &t); err != nil {
		return 0, fmt.Errorf("processor time of process %d: %w", pid, err)
	}
	return time.Duration(t.Nano()), nil
}

// Wakeups returns how often the threads of a process have gone to sleep, and so
// had to be woken. Only living threads count.
func Wakeups(pid int) (uint64, error) {
	threads, err := procfs.AllThreads(pid)
	if err != nil {
		return 0, fmt.Errorf("threads of process %d: %w", pid, err)
	}
	var sum uint64
	for _, thread := range threads {
		status, err := thread.NewStatus()
		if err != nil && !errors.Is(err, os.ErrNotExist) && !errors.Is(err, unix.ESRCH) {
			return 0, err
		}
		sum += status.VoluntaryCtxtSwitches
	}
	return sum, nil
}

// MachineCPU returns the time that all processors together have been busy.
func MachineCPU() (time.Duration, error) {
	fs, err := procfs.NewDefaultFS()
	if err != nil {
		return 0, err
	}
	stat, err := fs.Stat()
	if err != nil {
		return 0, err
	}
	c := stat.CPUTotal
	return time.Duration((c.User + c.Nice + c.System + c.IRQ + c.SoftIRQ) * float64(time.Second)), nil
}
