package qdisc

import (
	"encoding/binary"
	"errors"
	"os"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"acns/internal/sys/aligned"
)

// HTB would take a packet's lane from its priority. But a VLAN device makes its 802.1p
// bits from that, after the qdisc. So the lane's class travels in the last word of the
// packet's control block, where a filter of HTB's finds it.

// ClassWord is the index of that word in the cb of a struct __sk_buff.
const ClassWord = 4

// classify gives link's lanes their filter, if they have none. It reports whether they
// have it, which takes BPF and the module cls_bpf.
func (s *Shaper) classify(link Link) bool {
	filters, err := s.conn.filters(link.Index, lanesHandle)
	if has := slices.ContainsFunc(filters, func(n node) bool { return n.Kind == "bpf" }); has || err != nil || s.lacksClassifier {
		return has
	}
	err = s.conn.addClassifier(link)
	// After any other error, such as that of a link which has just gone, the next call tries again.
	s.lacksClassifier = errors.Is(err, unix.ENOENT) || errors.Is(err, os.ErrPermission) || errors.Is(err, errors.ErrUnsupported) || errors.Is(err, ebpf.ErrNotSupported)
	if err != nil && !s.classifierFailed {
		s.log.Warn("lanes are picked by the packets' priorities, which a VLAN's egress-qos-map does not know; cls_bpf would spare those",
			"interface", link.Name, "reason", err)
	}
	s.classifierFailed = err != nil
	return err == nil
}

func (c *Conn) addClassifier(link Link) error {
	const cbAt = 48 // in struct __sk_buff
	program, err := ebpf.NewProgram(aligned.Program(&ebpf.ProgramSpec{Name: "acns_lane", Type: ebpf.SchedCLS, Instructions: asm.Instructions{
		asm.LoadMem(asm.R0, asm.R1, cbAt+4*ClassWord, asm.Word),
		asm.Mov.Reg(asm.R2, asm.R0),
		asm.RSh.Imm(asm.R2, 16),
		asm.JEq.Imm(asm.R2, int32(lanesHandle>>16), "done"),
		asm.Mov.Imm(asm.R0, 0), // no match
		asm.Return().WithSymbol("done"),
	}}))
	if err != nil {
		return err
	}
	defer program.Close()
	_, err = c.ask(unix.RTM_NEWTFILTER, netlink.Create|netlink.Excl|netlink.Acknowledge, node{
		Kind: "bpf", Parent: lanesHandle, Options: attribute(nl.TCA_BPF_FD, words(uint32(program.FD()))), index: link.Index, info: everyPacket(1),
	})
	return err
}

// everyPacket returns the info of a filter with some priority that sees all protocols.
func everyPacket(priority uint16) uint32 {
	return uint32(priority)<<16 | uint32(native.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_ALL)))
}

// Classified reports whether link's lanes had their filter when it was last shaped.
func (s *Shaper) Classified(link Link) bool { return s.classified[link.Index] }
