package endhost

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"

	"acns/internal/sys/shortage"
)

// Framing is what precedes the IP header on an interface.
type Framing uint8

// The framings that the shim can read.
const (
	Ethernet Framing = iota + 1 // with or without VLAN tags
	RawIP                       // nothing, as on TUN, WireGuard and PPP
)

// attachment is the shim on one interface.
type attachment struct{ in, out link.Link }

// Without the egress program nothing is asked, so it comes last and goes first.
func (a attachment) close() error { return errors.Join(a.out.Close(), a.in.Close()) }

// Attach puts the shim on the interface with the given index, or leaves it
// there. The shim runs before other tcx programs in both directions, since one
// that ends the chain would hide packets from it.
func (h *Host) Attach(index int, framing Framing) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if a, ok := h.attached[index]; ok {
		if a.holds() {
			return nil
		}
		delete(h.attached, index)
		if err := a.close(); err != nil {
			return err
		}
	}

	var in, out *ebpf.Program
	switch framing {
	case Ethernet:
		in, out = h.shim.AcnsEthIn, h.shim.AcnsEthOut
	case RawIP:
		in, out = h.shim.AcnsIpIn, h.shim.AcnsIpOut
	default:
		return fmt.Errorf("unknown framing %d", framing)
	}
	var a attachment
	var err error
	a.in, err = attachFirst(index, in, ebpf.AttachTCXIngress)
	if err != nil {
		return explain("attach the shim to ingress", err)
	}
	a.out, err = attachFirst(index, out, ebpf.AttachTCXEgress)
	if err != nil {
		return errors.Join(explain("attach the shim to egress", err), a.in.Close())
	}
	h.attached[index] = a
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
func (h *Host) Detach(index int) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	a, ok := h.attached[index]
	if !ok {
		return nil
	}
	delete(h.attached, index)
	err := a.close()
	if len(h.attached) == 0 {
		err = errors.Join(err, h.shim.forgetAll())
	}
	return err
}
