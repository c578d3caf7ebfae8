// Package qdisc reads, shapes and restores the queues of network interfaces.
package qdisc

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"acns/internal/router/ruleset"
)

// Handles and parents with a fixed meaning (linux/pkt_sched.h).
const (
	parentRoot    uint32 = 0xffffffff
	parentIngress uint32 = 0xfffffff1
	majorMask     uint32 = 0xffff0000
)

// Attributes of a traffic control message (linux/rtnetlink.h), and of the
// statistics within it (linux/gen_stats.h).
const (
	attrKind          = 1
	attrOptions       = 2
	attrStats         = 7
	attrSizeTable     = 8
	attrDumpInvisible = 10
	attrChain         = 11

	statsBasic = 1
	statsQueue = 3

	sizeTableBase = 1 // struct tc_sizespec
)

const sizeofTcmsg, sizeofSizeSpec = 20, 24

var (
	native       = binary.NativeEndian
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
	if len(m.Data) < sizeofTcmsg {
		return 0
	}
	return int(native.Uint32(m.Data[4:]) & 0x7fffffff)
}

func parseNode(m netlink.Message) (node, error) {
	if len(m.Data) < sizeofTcmsg {
		return node{}, errTruncated
	}
	n := node{
		Class:  m.Header.Type == unix.RTM_NEWTCLASS,
		Handle: native.Uint32(m.Data[8:]),
		Parent: native.Uint32(m.Data[12:]),
		index:  indexOf(m),
		info:   native.Uint32(m.Data[16:]),
	}
	ad, err := netlink.NewAttributeDecoder(m.Data[sizeofTcmsg:])
	if err != nil {
		return node{}, err
	}
	for ad.Next() {
		switch ad.Type() {
		case attrKind:
			n.Kind = ad.String()
		case attrOptions:
			n.Options = ad.Bytes()
		case attrChain:
			n.chain = ad.Uint32()
		case attrSizeTable:
			n.sizeTable = true
			if spec := (node{Options: ad.Bytes()}).option(sizeTableBase, sizeofSizeSpec); spec != nil {
				n.lengthen = int32(native.Uint32(spec[4:]))
			}
		case attrStats:
			ad.Nested(n.stats.parse)
		}
	}
	return n, ad.Err()
}

func (s *Stats) parse(ad *netlink.AttributeDecoder) error {
	for ad.Next() {
		switch b := ad.Bytes(); ad.Type() {
		case statsBasic:
			if len(b) < 8 {
				return errTruncated
			}
			s.Sent = native.Uint64(b)
		case statsQueue:
			if len(b) < 12 {
				return errTruncated
			}
			s.Waiting, s.Backlog, s.Drops = native.Uint32(b), native.Uint32(b[4:]), native.Uint32(b[8:])
		}
	}
	return nil
}

// encode returns the body of a request about n.
func (n node) encode(extra ...netlink.Attribute) ([]byte, error) {
	if n.Kind != "" {
		extra = append(extra, netlink.Attribute{Type: attrKind, Data: append([]byte(n.Kind), 0)})
	}
	if len(n.Options) > 0 {
		options := netlink.Attribute{Type: attrOptions, Data: n.Options}
		if n.Kind == "fq_pie" { // it demands the flag, yet leaves it out of its own description
			options.Type |= netlink.Nested
		}
		extra = append(extra, options)
	}
	if n.lengthen != 0 {
		spec := make([]byte, sizeofSizeSpec)
		native.PutUint32(spec[4:], uint32(n.lengthen))
		table, err := netlink.MarshalAttributes([]netlink.Attribute{{Type: sizeTableBase, Data: spec}})
		if err != nil {
			return nil, err
		}
		extra = append(extra, netlink.Attribute{Type: attrSizeTable, Data: table})
	}
	attrs, err := netlink.MarshalAttributes(extra)
	if err != nil {
		return nil, err
	}
	b := make([]byte, sizeofTcmsg, sizeofTcmsg+len(attrs))
	native.PutUint32(b[4:], uint32(n.index))
	native.PutUint32(b[8:], n.Handle)
	native.PutUint32(b[12:], n.Parent)
	native.PutUint32(b[16:], n.info)
	return append(b, attrs...), nil
}

// option returns the first attribute of a type among the node's options, if
// it has at least size bytes, or else nil.
func (n node) option(typ uint16, size int) []byte {
	if b := ruleset.Attribute(n.Options, typ); len(b) >= size {
		return b
	}
	return nil
}
