// Package tcx asks the kernel about tcx, the hook by which BPF programs see an
// interface's packets from Linux 6.6 on.
package tcx

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"
)

// Probe fails if the kernel has no tcx, or this process may not ask. It loads
// nothing, so an old kernel's verifier is spared a program that it could not use.
func Probe() error {
	const loopback = 1
	_, err := link.QueryPrograms(link.QueryOptions{Target: loopback, Attach: ebpf.AttachTCXEgress})
	if errors.Is(err, unix.EINVAL) {
		return fmt.Errorf("tcx: %w", ebpf.ErrNotSupported)
	}
	return err
}

// Device returns the index of the interface that a link's program is attached to,
// or zero if that is gone or l is nil.
func Device(l link.Link) int {
	if l == nil {
		return 0
	}
	info, err := l.Info()
	if err != nil || info.TCX() == nil {
		return 0
	}
	return int(info.TCX().Ifindex)
}
