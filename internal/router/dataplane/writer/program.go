package writer

//go:generate ../../../../scripts/bpf2go -target bpfel,bpfeb -no-global-types -output-stem writer bpf bpf/writer.c

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"acns/config"
	"acns/internal/router/dataplane/packet"
	"acns/internal/router/dataplane/packet/packettest"
	"acns/internal/router/qdisc"
	"acns/internal/router/ruleset"
	"acns/internal/sys/shortage"
	"acns/internal/sys/tcx"
	"acns/protocol"
)

const ethernetLen = 14

// program is the BPF method: bpf/writer.c, loaded for each length of a
// link-layer header.
type program map[int]*ebpf.Program

// ProveBPF reports whether a BPF program may be attached here, and its writes
// take effect.
func ProveBPF() error {
	p, err := loadProgram(Marks(config.DefaultRouter().MarkMask))
	if err != nil {
		return err
	}
	return p.close()
}

func loadProgram(marks Marks) (program, error) {
	p := program{}
	err := p.load(marks, 0)
	if err == nil {
		err = p.load(marks, ethernetLen)
	}
	if err == nil {
		err = p.prove(marks)
	}
	switch {
	case err == nil:
		return p, nil
	case errors.Is(err, unix.EPERM), errors.Is(err, unix.EACCES):
		err = unix.EPERM // the library adds a guess that misleads
	}
	return nil, errors.Join(err, p.close())
}

func (p program) load(marks Marks, headerLen int) error {
	spec, err := loadBpf()
	if err != nil {
		return err
	}
	var parts bpfSpecs
	if err := spec.Assign(&parts); err != nil {
		return err
	}
	if err := errors.Join(
		parts.MarkMask.Set(uint32(marks)), parts.MarkCe.Set(marks.CE()), parts.MarkFallback.Set(marks.Fallback()),
		parts.LinkHeaderLen.Set(uint32(headerLen)), shortage.RoomFor(spec),
	); err != nil {
		return err
	}
	var loaded bpfPrograms
	if err := spec.LoadAndAssign(&loaded, nil); err != nil {
		return err
	}
	p[headerLen] = loaded.AcnsWrite
	return nil
}

// prove has the kernel run the program on packets that belong to no device.
func (p program) prove(marks Marks) error {
	// No device has index zero, and only a kernel with tcx gets as far as saying so.
	if _, err := p.attach(qdisc.Link{}); !errors.Is(err, unix.ENODEV) {
		return err
	}
	request := protocol.Data{ECN: protocol.ECT0, CMT: true}
	for _, ipv6 := range []bool{false, true} {
		for mark, command := range map[uint32]protocol.Command{marks.CE(): protocol.Freeze, marks.Fallback(): protocol.Fallback} {
			in := sampleFrame(ipv6, request)
			run := ebpf.RunOptions{Data: in, DataOut: make([]byte, len(in)), Context: [3]uint32{2: mark}} // __sk_buff, up to its mark
			if _, err := p[ethernetLen].Run(&run); err != nil {
				return err
			}
			if !bytes.Equal(run.DataOut, sampleFrame(ipv6, request.Raise(command))) {
				return fmt.Errorf("the kernel did not write a %v", command)
			}
		}
	}
	return nil
}

func sampleFrame(ipv6 bool, bits protocol.Data) []byte {
	kind, end := uint16(unix.ETH_P_IP), netip.AddrPortFrom(loopback(ipv6), 9)
	if ipv6 {
		kind = unix.ETH_P_IPV6
	}
	segment := packettest.Spec{Src: end, Dst: end, Protocol: packet.TCP, Flags: protocol.ACK, Bits: bits, Payload: 100}
	return append(append(make([]byte, ethernetLen-2), ruleset.Half(kind)...), segment.Bytes()...)
}

// attach puts the program first, so that others see packets as they will leave.
func (p program) attach(l qdisc.Link) (attachment, error) {
	attached, err := link.AttachTCX(link.TCXOptions{Interface: l.Index, Program: p[l.HeaderLen], Attach: ebpf.AttachTCXEgress, Anchor: link.Head()})
	return tcxLink{attached}, err
}

func (p program) close() (err error) {
	for _, code := range p {
		err = errors.Join(err, code.Close())
	}
	return err
}

type tcxLink struct{ link.Link }

func (l tcxLink) Intact() bool { return tcx.Device(l.Link) != 0 }
