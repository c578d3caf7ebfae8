// Package qdisc reads, shapes and restores the queues of network interfaces.
package qdisc

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"acns/internal/router/ruleset"
	"acns/internal/sys/nlsock"
)

// Handles and parents with a fixed meaning (linux/pkt_sched.h).
const (
	parentRoot    uint32 = 0xffffffff
	parentIngress uint32 = 0xfffffff1
	majorMask     uint32 = 0xffff0000
)

// A size table's first attribute is a struct tc_sizespec, whose second word is
// the bytes to add to each packet.
const sizeTableBase, sizeofSizeSpec = 1, 24

var (
	native       = binary.NativeEndian
	attribute    = ruleset.NewAttribute
	errTruncated = errors.New("truncated traffic control message")
)

// Stats are a queue's counters.
type Stats struct {
	Sent    uint64 // bytes that have left
	Backlog uint32 // bytes that wait
	Waiting uint32 // packets that wait
	Drops   uint32 // packets
}

// Plus returns the counters of two queues together.
func (s Stats) Plus(t Stats) Stats {
	return Stats{Sent: s.Sent + t.Sent, Backlog: s.Backlog + t.Backlog, Waiting: s.Waiting + t.Waiting, Drops: s.Drops + t.Drops}
}

// node is a qdisc, a class or a filter, as the kernel describes it. The tagged
// fields are enough to create it again.
type node struct {
	Class   bool   `json:"class,omitempty"`
	Kind    string `json:"kind"`
	Handle  uint32 `json:"handle"`
	Parent  uint32 `json:"parent"`
	Options []byte `json:"options,omitempty"`

	index     int
	info      uint32 // a filter's priority and protocol
	chain     uint32 // a filter's chain
	sizeTable bool
	lengthen  int32 // bytes that the size table adds to each packet
	holdsRate bool  // the node is where acnsd's shaper has its rate
	stats     Stats
}

// FormatHandle writes a handle as tc does.
func FormatHandle(h uint32) string {
	if h&^majorMask == 0 {
		return fmt.Sprintf("%x:", h>>16)
	}
	return fmt.Sprintf("%x:%x", h>>16, h&^majorMask)
}

// indexOf returns the interface that a message is about, without the cost of
// parsing the rest.
func indexOf(m netlink.Message) int {
	if len(m.Data) < nl.SizeofTcMsg {
		return 0
	}
	return int(native.Uint32(m.Data[4:]) & 0x7fffffff)
}

// parseNode returns a node whose Options are a part of m.
func parseNode(m netlink.Message) (node, error) {
	if len(m.Data) < nl.SizeofTcMsg {
		return node{}, errTruncated
	}
	n := node{
		Class:  m.Header.Type == unix.RTM_NEWTCLASS,
		Handle: native.Uint32(m.Data[8:]),
		Parent: native.Uint32(m.Data[12:]),
		index:  indexOf(m),
		info:   native.Uint32(m.Data[16:]),
	}
	for typ, value := range nlsock.Attributes(m.Data[nl.SizeofTcMsg:]) {
		switch typ {
		case nl.TCA_KIND:
			n.Kind = kindOf(value)
		case nl.TCA_OPTIONS:
			n.Options = value
		case nl.TCA_CHAIN:
			if len(value) != 4 {
				return node{}, errTruncated
			}
			n.chain = native.Uint32(value)
		case nl.TCA_STAB:
			n.sizeTable = true
			if spec := (node{Options: value}).option(sizeTableBase, sizeofSizeSpec); spec != nil {
				n.lengthen = int32(native.Uint32(spec[4:]))
			}
		case nl.TCA_STATS2:
			if err := n.stats.parse(value); err != nil {
				return node{}, err
			}
		}
	}
	return n, nil
}

// kindOf allocates nothing for the kinds that acnsd's shaper has.
func kindOf(value []byte) string {
	name := bytes.TrimRight(value, "\x00")
	for _, kind := range [...]string{"htb", "tbf", "bfifo", "clsact", "noqueue"} {
		if string(name) == kind {
			return kind
		}
	}
	return string(name)
}

func (s *Stats) parse(attributes []byte) error {
	for typ, b := range nlsock.Attributes(attributes) {
		switch typ {
		case nl.TCA_STATS_BASIC:
			if len(b) < 8 {
				return errTruncated
			}
			s.Sent = native.Uint64(b)
		case nl.TCA_STATS_QUEUE:
			if len(b) < 12 {
				return errTruncated
			}
			s.Waiting, s.Backlog, s.Drops = native.Uint32(b), native.Uint32(b[4:]), native.Uint32(b[8:])
		}
	}
	return nil
}

// header returns the start of a request about n, which is a struct tcmsg.
func (n node) header() (b [nl.SizeofTcMsg]byte) {
	for i, word := range [...]uint32{uint32(n.index), n.Handle, n.Parent, n.info} {
		native.PutUint32(b[4+4*i:], word)
	}
	return b
}

// encode returns the body of a request about n.
func (n node) encode(extra ...[]byte) []byte {
	header := n.header()
	parts := append([][]byte{header[:]}, extra...)
	if n.Kind != "" {
		parts = append(parts, attribute(nl.TCA_KIND, nl.ZeroTerminated(n.Kind)))
	}
	if len(n.Options) > 0 {
		typ := uint16(nl.TCA_OPTIONS)
		if n.Kind == "fq_pie" { // it demands the flag, yet leaves it out of its own description
			typ |= netlink.Nested
		}
		parts = append(parts, attribute(typ, n.Options))
	}
	if n.lengthen != 0 {
		parts = append(parts, attribute(nl.TCA_STAB, attribute(sizeTableBase, words(0, uint32(n.lengthen), 0, 0, 0, 0))))
	}
	return slices.Concat(parts...)
}

// words encodes a struct of the kernel's that has only 32-bit fields.
func words(values ...uint32) (b []byte) {
	for _, v := range values {
		b = native.AppendUint32(b, v)
	}
	return b
}

// option returns the first attribute of a type among the node's options, if
// it has at least size bytes, or else nil.
func (n node) option(typ uint16, size int) []byte {
	if b := nlsock.Attribute(n.Options, typ); len(b) >= size {
		return b
	}
	return nil
}
