package tcx

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"acns/internal/sys/shortage"
)

// Attachment keeps a program on one hook of an interface, nearest to the wire. There
// packets have the ACNS bits of an agent on the same machine. The zero Attachment
// has no program.
type Attachment struct {
	link  link.Link // nil while detached
	index int
	hook  ebpf.AttachType
}

// Keep puts p on the interface with the given index, or with zero on none. While
// nothing changes it is cheap. It reports whether something else had removed p.
func (a *Attachment) Keep(p *ebpf.Program, index int, hook ebpf.AttachType) (repaired bool, err error) {
	known := a.link != nil && index == a.index && hook == a.hook
	if known && Device(a.link) == index {
		return false, nil
	}
	if err := a.Detach(); err != nil || index == 0 {
		return false, err
	}
	if err := shortage.Room(1); err != nil {
		return false, err
	}
	anchor := link.Tail()
	if hook == ebpf.AttachTCXIngress {
		anchor = link.Head()
	}
	l, err := link.AttachTCX(link.TCXOptions{Interface: index, Program: p, Attach: hook, Anchor: anchor})
	if err != nil {
		return false, err
	}
	*a = Attachment{l, index, hook}
	return known, nil
}

// Replace puts p in the place of the program that is attached, with no packet unseen.
func (a *Attachment) Replace(p *ebpf.Program) error {
	if a.link == nil {
		return nil
	}
	// A link that has lost its device is for Keep to mend.
	if err := a.link.Update(p); err != nil && !errors.Is(err, unix.ENOLINK) {
		return fmt.Errorf("replace the BPF program: %w", err)
	}
	return nil
}

// Detach takes the program off its interface.
func (a *Attachment) Detach() error {
	l := a.link
	if a.link = nil; l == nil {
		return nil
	}
	if err := l.Close(); err != nil {
		return fmt.Errorf("detach the BPF program: %w", err)
	}
	return nil
}
