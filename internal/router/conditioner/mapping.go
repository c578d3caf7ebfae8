package conditioner

import (
	"fmt"
	"sync/atomic"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"acns/internal/sys/shortage"
)

// Some processors, such as the MIPS 24K and 74K of Atheros routers, pick a cache line by
// more bits of the virtual address than a page has. Two addresses of one byte then agree only
// if those bits do. For a BPF array they never do: its values begin one page after an
// aligned address in the kernel, and the kernel accepts only an aligned one for the mapping.
// A ring's pages lie anywhere. So each side would keep its own copy, and overwrite the other's.

// mapper maps a BPF array into memory, which unix.Munmap frees.
type mapper func(*ebpf.Map) ([]byte, error)

func mapShared(m *ebpf.Map) ([]byte, error) {
	memory, err := unix.Mmap(m.FD(), 0, int(m.MaxEntries()*m.ValueSize()), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, fmt.Errorf("map a BPF table into memory: %w", err)
	}
	return memory, nil
}

// isCoherent reports whether the kernel and this process see each other's writes to a
// mapped array. It tries one of its own, since a failed trial leaves stale lines behind.
func isCoherent(mmap mapper) (bool, error) {
	if err := shortage.Room(1); err != nil {
		return false, err
	}
	m, err := ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.Array, KeySize: wordSize, ValueSize: wordSize, MaxEntries: 1, Flags: unix.BPF_F_MMAPABLE})
	if err != nil {
		return false, err
	}
	defer m.Close()
	memory, err := mmap(m)
	if err != nil {
		return false, err
	}
	defer unix.Munmap(memory) //nolint:errcheck // fails only for what is not mapped
	return agree(mappedWord{(*uint32)(unsafe.Pointer(&memory[0]))}, kernelWord{m})
}

// view is one way to a word.
type view interface {
	read() (uint32, error)
	write(uint32) error
}

// agree reports whether each of two views shows at once what is written to the other.
func agree(a, b view) (bool, error) {
	// A write crosses by chance if both lines are evicted just then. Were that as likely
	// as not, 32 in each direction would still not all cross.
	const writes = 2 * 32
	for value := uint32(1); value <= writes; value++ {
		if err := a.write(value); err != nil {
			return false, err
		}
		if seen, err := b.read(); err != nil || seen != value {
			return false, err
		}
		a, b = b, a
	}
	return true, nil
}

type mappedWord struct{ *uint32 }

func (w mappedWord) read() (uint32, error) { return atomic.LoadUint32(w.uint32), nil }

func (w mappedWord) write(value uint32) error {
	atomic.StoreUint32(w.uint32, value)
	return nil
}

type kernelWord struct{ array *ebpf.Map }

func (w kernelWord) read() (value uint32, err error) {
	err = w.array.Lookup(uint32(0), &value)
	return value, err
}

func (w kernelWord) write(value uint32) error { return w.array.Put(uint32(0), value) }
