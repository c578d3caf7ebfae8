package usage

import (
	"errors"
	"os"
	"os/exec"
	"runtime"
	"sync"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func self(t *testing.T) Process {
	t.Helper()
	p, err := Of(os.Getpid())
	must(t, err)
	return p
}

func TestOfSeesMemoryAndDescriptors(t *testing.T) {
	const size = 64 << 20
	before := self(t)
	memory, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON|unix.MAP_POPULATE)
	must(t, err)
	f, err := os.Open(os.DevNull)
	must(t, err)
	defer f.Close()
	after := self(t)
	must(t, unix.Munmap(memory))
	if after.HeapBytes < before.HeapBytes+size/2 || after.Descriptors != before.Descriptors+1 {
		t.Errorf("from %+v to %+v", before, after)
	}
}

func TestOfCountsAMapOnce(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("this test needs root, to create a BPF map")
	}
	m, err := ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.Hash, KeySize: 4, ValueSize: 4, MaxEntries: 1000})
	must(t, err)
	defer m.Close()
	again, err := m.Clone()
	must(t, err)
	defer again.Close()
	for key := range uint32(7) {
		must(t, m.Put(key, key))
	}
	if p := self(t); p.BPFEntries != 7 || p.BPFBytes < 8000 {
		t.Errorf("got %+v", p)
	}
}

func TestWakeupsAreThoseOfAllThreads(t *testing.T) {
	const threads, naps = 4, 50
	before, err := Wakeups(os.Getpid())
	must(t, err)
	var sleepers sync.WaitGroup
	for range threads {
		sleepers.Go(func() {
			runtime.LockOSThread()
			defer runtime.UnlockOSThread()
			for range naps {
				_ = unix.Nanosleep(new(unix.NsecToTimespec(1e6)), nil) // a signal wakes it too
			}
		})
	}
	sleepers.Wait()
	if after, err := Wakeups(os.Getpid()); err != nil || after < before+threads*naps*9/10 {
		t.Errorf("from %d to %d, with error %v", before, after, err)
	}
}

func TestSpinnerRunsOnlyWhileItMeasures(t *testing.T) {
	m, err := NewSpareMeter(t.Context())
	must(t, err)
	defer func() { must(t, m.Close()) }()
	pid := m.spinner.Process.Pid
	if attr, err := unix.SchedGetAttr(pid, 0); err != nil || attr.Policy != unix.SCHED_IDLE || m.lap <= 0 {
		t.Errorf("the spinner has %+v and laps of %s, with error %v", attr, m.lap, err)
	}
	await := func(what string, done func() bool) {
		for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(time.Millisecond) {
			if time.Now().After(deadline) {
				t.Fatalf("the spinner did not %s", what)
			}
		}
	}
	failure := errors.New("the load broke")
	busy, err := m.Busy(func() error {
		before := laps(m.counter).Load()
		await("run", func() bool { return laps(m.counter).Load() != before })
		return failure
	})
	if busy >= 1 || !errors.Is(err, failure) {
		t.Errorf("got %g busy, and error %v", busy, err)
	}
	proc, err := procfs.NewProc(pid)
	must(t, err)
	await("stop", func() bool {
		stat, err := proc.Stat()
		return err == nil && stat.State == "T"
	})
}

func TestCPUIsThatOfTheNamedProcess(t *testing.T) {
	sleeper := exec.CommandContext(t.Context(), "sleep", "60")
	must(t, sleeper.Start())
	const work = 100 * time.Millisecond
	for deadline := time.Now().Add(30 * time.Second); ; {
		own, err := CPU(os.Getpid())
		must(t, err)
		if own > work {
			break
		}
		if time.Now().After(deadline) {
			t.Fatalf("spinning took only %s", own)
		}
	}
	if other, err := CPU(sleeper.Process.Pid); err != nil || other >= work {
		t.Errorf("sleeping took %s, with error %v", other, err)
	}
	must(t, sleeper.Process.Kill())
	_ = sleeper.Wait()
	if _, err := Of(sleeper.Process.Pid); err == nil {
		t.Error("a process that has ended was read")
	}
}
