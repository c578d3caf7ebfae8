package writer

import (
	"errors"
	"fmt"
	"math/bits"
	"slices"

	"golang.org/x/sys/unix"

	"acns/internal/router/qdisc"
)

// pedit is the tc method: filters on the mark, whose actions edit the packet.
// They find TCP only right behind IPv6's fixed header, and leave a fallback
// for any other packet unwritten.
type pedit struct{ marks Marks }

const (
	ipv4Len, ipv6Len = 20, 40
	// The filters' priorities. They come late, since low ones are the user's.
	peditPriority = 0xac5e
	trialPriority = 0xac5f
)

func (f field) word(value uint16) qdisc.Word {
	offset := f.offset
	if f.inTCP {
		offset += ipv6Len
	}
	shift := 16 - 8*(offset%4)
	return qdisc.Word{Offset: offset &^ 3, Mask: uint32(f.bits) << shift, Value: uint32(value) << shift}
}

func version(ipv6 bool) qdisc.Word {
	if ipv6 {
		return qdisc.Word{Mask: 0xf << 28, Value: 6 << 28}
	}
	return qdisc.Word{Mask: 0xf << 28, Value: 4 << 28}
}

func (p pedit) edits(ipv6 bool) (edits []qdisc.Edit) {
	ecn, cmt := ecnField(ipv6), cmtField(ipv6)
	request := []qdisc.Word{cmt.word(cmt.bits)}
	if ipv6 {
		request = append(request, qdisc.Word{Offset: 4, Mask: 0xff00, Value: unix.IPPROTO_TCP << 8})
	}
	// Either bit makes a packet ECN-capable.
	low := uint16(1) << bits.TrailingZeros16(ecn.bits)
	for _, ect := range []uint16{low, 2 * low} {
		capable := []qdisc.Word{version(ipv6), field{bits: ect}.word(ect)}
		edits = append(edits,
			qdisc.Edit{Mark: p.marks.CE(), Match: capable, Set: []qdisc.Word{ecn.word(ecn.bits)}},
			qdisc.Edit{Mark: p.marks.Fallback(), Match: slices.Concat(capable, request), Set: []qdisc.Word{cmt.word(0), ecn.word(ecn.bits)}, InTCP: ipv6},
		)
	}
	for i := range edits {
		edits[i].MarkMask, edits[i].ClearMark = uint32(p.marks), true
	}
	return edits
}

func (p pedit) attach(link qdisc.Link) (attachment, error) {
	return qdisc.AddEdits(link, peditPriority, slices.Concat(p.edits(false), p.edits(true)))
}

func (pedit) close() error { return nil }

// Clean removes the filters that a crashed run has left.
func Clean() error { return qdisc.RemoveEdits(peditPriority, trialPriority) }

// try turns a trial's SYN into a request on loopback's egress, and
// looks whether the method's own edits make a fallback of it.
func (p pedit) try(t *trial) (Ability, error) {
	lo, err := qdisc.LinkByIndex(loopbackIndex)
	if err != nil {
		return Drops, err
	}
	tcpAt := uint32(ipv4Len)
	if t.ipv6 {
		tcpAt = ipv6Len
	}
	ecn, cmt := ecnField(t.ipv6), cmtField(t.ipv6)
	ours := []qdisc.Word{version(t.ipv6), {Offset: tcpAt, Mask: 1<<32 - 1, Value: uint32(t.port)<<16 | uint32(t.port)}}
	ect0 := ecn.bits & (ecn.bits << 1)
	f, err := qdisc.AddEdits(lo, trialPriority, slices.Concat(
		[]qdisc.Edit{{Match: ours, Set: []qdisc.Word{ecn.word(ect0), cmt.word(cmt.bits)}}},
		p.edits(t.ipv6),
		[]qdisc.Edit{{Match: slices.Concat(ours, []qdisc.Word{ecn.word(ecn.bits), cmt.word(0)}), Drop: true}},
	))
	if errors.Is(err, unix.ENOENT) {
		return Drops, fmt.Errorf("the kernel lacks a filter or an action: %w", unix.ENOENT)
	} else if err != nil {
		return Drops, err
	}
	if err = unix.SetsockoptInt(t.fd, unix.SOL_SOCKET, unix.SO_MARK, int(int32(p.marks.Fallback()))); err == nil {
		err = t.send()
	}
	ability := Drops
	if f.Dropped() {
		ability = Commands
	}
	return ability, errors.Join(err, f.Close())
}
