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

// Framing is what precedes the IP header on an interface.
type Framing uint8

// The framings.
const (
	Unreadable Framing = iota
	Ethernet
	RawIP
)

// attachment is the shim on one interface.
type attachment struct {
	links    []link.Link // egress, then ingress
	excluded bool
	framing  Framing
}

// Without the egress program nothing is asked, so it comes last and goes first.
func (a attachment) close() (err error) {
	for _, l := range a.links {
		err = errors.Join(err, l.Close())
	}
	return err
}

// Attach puts the shim on an interface, or leaves it there. The shim runs before
// other tcx programs in both directions, since one that ends the chain would
// hide packets from it.
func (s *Shim) Attach(index int, framing Framing) error {
	in, out := s.objects.AcnsIpIn, s.objects.AcnsIpOut
	if framing == Ethernet {
		in, out = s.objects.AcnsEthIn, s.objects.AcnsEthOut
	}
	return s.attach(index, attachment{framing: framing}, in, out)
}

// Exclude lists an interface as left out. Unless it is Unreadable, it also gets
// the programs that keep borrowed ECN off it.
func (s *Shim) Exclude(index int, framing Framing) error {
	in, out := s.objects.AcnsExIpIn, s.objects.AcnsExIpOut
	if framing == Ethernet {
		in, out = s.objects.AcnsExEthIn, s.objects.AcnsExEthOut
	}
	return s.attach(index, attachment{framing: framing, excluded: true}, in, out)
}

func (s *Shim) attach(index int, a attachment, in, out *ebpf.Program) error {
	if old, ok := s.attached[index]; ok && old.excluded == a.excluded && old.framing == a.framing && old.holds() {
		return nil
	}
	if err := s.remove(index, a.excluded); err != nil {
		return err
	}
	if a.framing != Unreadable {
		ingress, err := attachFirst(index, in, ebpf.AttachTCXIngress)
		if err != nil {
			return fmt.Errorf("ingress: %w", err)
		}
		egress, err := attachFirst(index, out, ebpf.AttachTCXEgress)
		if err != nil {
			return errors.Join(fmt.Errorf("egress: %w", err), ingress.Close())
		}
		a.links = []link.Link{egress, ingress}
	}
	if a.excluded {
		if err := s.objects.Excluded.Put(uint32(index), uint8(1)); err != nil {
			return errors.Join(fmt.Errorf("list it as left out: %w", err), a.close())
		}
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
	for _, l := range a.links {
		if info, err := l.Info(); err != nil || info.TCX() == nil || info.TCX().Ifindex == 0 {
			return false
		}
	}
	return true
}

// Detach takes the shim off an interface, which may be gone already. With the
// last interface, every connection goes back to plain ECN.
func (s *Shim) Detach(index int) error { return s.remove(index, true) }

func (s *Shim) remove(index int, forGood bool) error {
	a, ok := s.attached[index]
	if !ok {
		return nil
	}
	delete(s.attached, index)
	err := a.close()
	if a.excluded {
		return errors.Join(err, s.objects.Excluded.Delete(uint32(index)))
	}
	if forGood && !s.Attached() {
		err = errors.Join(err, s.forgetAll())
	}
	return err
}

// Attached reports whether the shim speaks ACNS on any interface.
func (s *Shim) Attached() bool {
	for _, a := range s.attached {
		if !a.excluded {
			return true
		}
	}
	return false
}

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
