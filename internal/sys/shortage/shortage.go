// Package shortage tells a lack of descriptors or memory from a lack of kernel
// features, which has quite another remedy.
package shortage

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// working is how many descriptors cilium/ebpf may hold for a moment, beside the
// objects it creates: type information, and its probes of the kernel.
const working = 8

// Room fails unless the process can open n more BPF objects. Call it before
// creating them: cilium/ebpf reads any failure of its probes as a feature that
// the kernel lacks, drops the cause, and believes so until the process ends.
func Room(n int) error {
	for range n + working {
		fd, err := unix.Eventfd(0, unix.EFD_CLOEXEC)
		if Is(err) {
			return fmt.Errorf("reserve file descriptors: %w", err)
		} else if err != nil {
			return nil // a sandbox may forbid eventfd, which says nothing about room
		}
		defer unix.Close(fd)
	}
	return nil
}

// RoomFor is Room for all of spec. A program keeps its types as a second object.
func RoomFor(spec *ebpf.CollectionSpec) error { return Room(len(spec.Maps) + 2*len(spec.Programs)) }

// Is reports whether err comes from a shortage.
func Is(err error) bool { return Remedy(err, "") != "" }

// Remedy says how to end the shortage behind err. For any other error it
// returns otherwise.
func Remedy(err error, otherwise string) string {
	switch {
	case errors.Is(err, unix.EMFILE):
		return "raise the limit on open files (ulimit -n, or LimitNOFILE under systemd)"
	case errors.Is(err, unix.ENFILE):
		return "raise the sysctl fs.file-max"
	case errors.Is(err, unix.ENOMEM):
		return "free some memory, or configure smaller tables"
	}
	return otherwise
}
