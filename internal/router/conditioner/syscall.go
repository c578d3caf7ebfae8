package conditioner

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// The library's own calls allocate when they fail, take several times as long as a
// program does, and wake Go's scheduler. So the frequent ones are made here.

// bpfCall is the bpf system call, for commands that do not block. The kernel finds their
// data by the addresses in attr, so it must lie on the heap, and be kept alive.
type bpfCall func(command uintptr, attr unsafe.Pointer, size uintptr) unix.Errno

func callKernel(command uintptr, attr unsafe.Pointer, size uintptr) unix.Errno {
	_, _, errno := unix.RawSyscall(unix.SYS_BPF, command, uintptr(attr), size)
	return errno
}

func addressOf[T any](data *T) uint64 { return uint64(uintptr(unsafe.Pointer(data))) }

// lookup is the part of union bpf_attr for BPF_MAP_LOOKUP_ELEM and its kin.
type lookup struct {
	table, _   uint32
	key, value uint64
}

// testRun is the part for BPF_PROG_TEST_RUN.
type testRun struct {
	program, verdict, sizeIn, sizeOut uint32
	in, out                           uint64
	_                                 [2]uint32
	contextSizeIn, contextSizeOut     uint32
	contextIn, contextOut             uint64
}
