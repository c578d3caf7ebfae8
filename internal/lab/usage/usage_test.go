package usage

import (
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/cilium/ebpf"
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
