package tcx

import (
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// query is the part of union bpf_attr for BPF_PROG_QUERY.
type query struct {
	index, hook uint32
	_           [6]uint64
	revision    uint64
}

// Revision returns a number that changes whenever a program comes to an interface's hooks
// or leaves them. It is zero if the kernel cannot say. Unlike the library, it allocates nothing.
func Revision(index int) (sum uint64) {
	for _, hook := range [...]ebpf.AttachType{ebpf.AttachTCXIngress, ebpf.AttachTCXEgress} {
		q := query{index: uint32(index), hook: uint32(hook)}
		if _, _, errno := unix.Syscall(unix.SYS_BPF, unix.BPF_PROG_QUERY, uintptr(unsafe.Pointer(&q)), unsafe.Sizeof(q)); errno == 0 {
			sum = sum<<32 + q.revision
		}
	}
	return sum
}
