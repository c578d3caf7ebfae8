package shim

import (
	"errors"
	"fmt"
	"math"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"acns/internal/sys/shortage"
)

// attachment is the shim on one interface.
type attachment struct{ in, out link.Link }

// Without the egress program nothing is asked, so it comes last and goes first.
func (a attachment) close() error { return errors.Join(a.out.Close(), a.in.Close()) }

// Attach puts the shim on an interface, or leaves it there. Its packets have an
// Ethernet header, or else none. The shim runs before other tcx programs in both
// directions, since one that ends the chain would hide packets from it.
func (s *Shim) Attach(index int, ethernet bool) error {
	if a, ok := s.attached[index]; ok {
		if a.holds() {
			return nil
		}
		delete(s.attached, index)
		if err := a.close(); err != nil {
			return err
		}
	}

	in, out := s.objects.AcnsIpIn, s.objects.AcnsIpOut
	if ethernet {
		in, out = s.objects.AcnsEthIn, s.objects.AcnsEthOut
	}
	var a attachment
	var err error
	a.in, err = attachFirst(index, in, ebpf.AttachTCXIngress)
	if err != nil {
		return fmt.Errorf("ingress: %w", err)
	}
	a.out, err = attachFirst(index, out, ebpf.AttachTCXEgress)
	if err != nil {
		return errors.Join(fmt.Errorf("egress: %w", err), a.in.Close())
	}
	s.attached[index] = a
	return nil
}

func attachFirst(index int, program *ebpf.Program, hook ebpf.AttachType) (link.Link, error) {
	if err := shortage.Room(1); err != nil {
		return nil, err
	}
	return link.AttachTCX(link.TCXOptions{Interface: index, Program: program, Attach: hook, Anchor: link.Head()})
}

// holds reports whether both programs are still in place. They are not if the
// interface was deleted and another took its index.
func (a attachment) holds() bool {
	for _, l := range []link.Link{a.in, a.out} {
		if info, err := l.Info(); err != nil || info.TCX() == nil || info.TCX().Ifindex == 0 {
			return false
		}
	}
	return true
}

// Detach takes the shim off an interface, which may be gone already. With the
// last interface, every connection goes back to plain ECN.
func (s *Shim) Detach(index int) error {
	a, ok := s.attached[index]
	if !ok {
		return nil
	}
	delete(s.attached, index)
	err := a.close()
	if len(s.attached) == 0 {
		err = errors.Join(err, s.forgetAll())
	}
	return err
}

// Attached reports whether the shim is on any interface.
func (s *Shim) Attached() bool { return len(s.attached) > 0 }

// ProbeAttach attaches to an index that no interface has: only a kernel with tcx
// gets as far as looking for it.
func (s *Shim) ProbeAttach() error {
	l, err := attachFirst(math.MaxInt32, s.objects.AcnsEthIn, ebpf.AttachTCXIngress)
	switch {
	case err == nil:
		return l.Close()
	case errors.Is(err, unix.ENODEV):
		return nil
	}
	return err
}
