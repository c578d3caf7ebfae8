package writer

//go:generate ../../../../scripts/bpf2go -target bpfel,bpfeb -no-global-types -output-stem writer bpf bpf/writer.c

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"acns/config"
	"acns/internal/router/dataplane/packet"
	"acns/internal/router/qdisc"
	"acns/internal/router/ruleset"
	"acns/internal/sys/aligned"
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
	err := cmp.Or(p.load(marks, 0), p.load(marks, ethernetLen))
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
	if err := aligned.Collection(spec).LoadAndAssign(&loaded, nil); err != nil {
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
	for _, in := range sampleRequests() {
		for mark, command := range map[uint32]protocol.Command{marks.CE(): protocol.Freeze, marks.Fallback(): protocol.Fallback} {
			run := ebpf.RunOptions{Data: in, DataOut: make([]byte, len(in)), Context: [3]uint32{2: mark}} // __sk_buff, up to its mark
			if _, err := p[ethernetLen].Run(&run); err != nil {
				return err
			}
			if h := packet.NewDecoder().Decode(run.DataOut[ethernetLen:], 0); h == nil || h.Bits != request.Raise(command) {
				return fmt.Errorf("the kernel did not write a %v", command)
			}
		}
	}
	return nil
}

// sampleRequests returns a frame of each version of IP, with just the fields that
// make a TCP segment, and the bits of a request.
func sampleRequests() [][]byte {
	const ect0, tcpOffset = byte(protocol.ECT0), 5 << 4
	frame := func(kind uint16, ip []byte, flags protocol.TCPFlags) []byte {
		return slices.Concat(make([]byte, ethernetLen-2), ruleset.Half(kind), ip, []byte{12: tcpOffset | byte(flags>>8), byte(flags), 19: 0})
	}
	return [][]byte{
		frame(unix.ETH_P_IP, []byte{0x45, ect0, 6: byte(protocol.IPv4CMT >> 8), 9: packet.TCP, ipv4Len - 1: 0}, protocol.ACK),
		frame(unix.ETH_P_IPV6, []byte{0x60, ect0 << 4, 6: packet.TCP, ipv6Len - 1: 0}, protocol.ACK|protocol.IPv6CMT),
	}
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
