package qdisc

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/mdlayher/netlink"
	rtnl "github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Attributes and values of the u32 filter and of tc's actions (linux/pkt_cls.h,
// linux/tc_act).
const (
	u32Actions = 7

	actionKind    = 1
	actionOptions = 2
	peditParams   = 2
	csumParams    = 1
	gactParams    = 2
	skbeditParams = 2
	skbeditMark   = 5
	skbeditMask   = 8

	csumIPv4, csumTCP = 1, 8

	verdictContinue = -1 // with the next filter
	verdictDrop     = 2
	verdictPipe     = 3 // to the next action
)

// Word is some bits of the big-endian 32-bit word that lies Offset bytes into
// the IP packet.
type Word struct{ Offset, Mask, Value uint32 }

// Edit is a filter on an interface's egress. It applies to the packets that
// have its mark and all words of Match, which then go on to the next filter.
type Edit struct {
	Mark, MarkMask uint32
	Match          []Word

	Set       []Word // IPv4's checksum is mended
	InTCP     bool   // and TCP's too
	ClearMark bool   // the bits of MarkMask
	Drop      bool   // in place of all the above
}

// Edits are filters that share a priority.
type Edits struct {
	conn     *Conn
	link     Link
	priority uint16
	count    int // of the kernel's objects
	ownsHook bool
}

// AddEdits puts filters on link, in place of any with that priority.
func AddEdits(link Link, priority uint16, edits []Edit) (*Edits, error) {
	conn, err := Dial()
	if err != nil {
		return nil, err
	}
	e := &Edits{conn: conn, link: link, priority: priority}
	if err := e.add(edits); err != nil {
		return nil, errors.Join(err, e.Close())
	}
	return e, nil
}

func (e *Edits) add(edits []Edit) error {
	qdiscs, err := e.conn.qdiscs(e.link.Index)
	if err != nil {
		return err
	}
	switch childOf(qdiscs, parentIngress).Kind {
	case "":
		if err := e.conn.addHook(e.link); err != nil {
			return err
		}
		e.ownsHook = true
	case "ingress":
		return errors.New("its ingress qdisc leaves no room for filters on the egress; use clsact in its place")
	}
	if err := e.conn.removeFilters(e.link, egressFilter, e.priority); err != nil {
		return err
	}
	everyProtocol := native.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_ALL))
	for i, edit := range edits {
		options, err := edit.encode()
		if err != nil {
			return err
		}
		filter := node{Kind: "u32", Handle: uint32(i + 1), Parent: egressFilter, Options: options, index: e.link.Index, info: uint32(e.priority)<<16 | uint32(everyProtocol)}
		if _, err := e.conn.ask(unix.RTM_NEWTFILTER, netlink.Create|netlink.Excl|netlink.Acknowledge, filter); err != nil {
			return err
		}
	}
	ours, err := e.conn.filtersAt(e.link, egressFilter, e.priority)
	e.count = len(ours)
	return err
}

func (e Edit) encode() ([]byte, error) {
	be := binary.BigEndian
	selector := append([]byte{u32Terminal, 0, byte(len(e.Match))}, make([]byte, 13)...)
	for _, w := range e.Match {
		selector = append(be.AppendUint32(be.AppendUint32(selector, w.Mask), w.Value), nativeWords(w.Offset, 0)...)
	}
	ae := netlink.NewAttributeEncoder()
	ae.Bytes(u32Sel, selector)
	if e.MarkMask != 0 {
		ae.Bytes(u32Mark, nativeWords(e.Mark, e.MarkMask, 0))
	}
	ae.Nested(u32Actions, func(ae *netlink.AttributeEncoder) error {
		for i, a := range e.actions() {
			options, err := netlink.MarshalAttributes(a.options)
			if err != nil {
				return err
			}
			ae.Nested(uint16(i+1), func(ae *netlink.AttributeEncoder) error {
				ae.String(actionKind, a.kind)
				ae.Bytes(actionOptions|netlink.Nested, options)
				return nil
			})
		}
		return nil
	})
	return ae.Encode()
}

type action struct {
	kind    string
	options []netlink.Attribute
}

func (e Edit) actions() []action {
	// Each action's parameters begin with a struct tc_gen.
	general := func(verdict int32) []byte { return nativeWords(0, 0, uint32(verdict), 0, 0) }
	if e.Drop {
		return []action{{"gact", []netlink.Attribute{{Type: gactParams, Data: general(verdictDrop)}}}}
	}
	be := binary.BigEndian
	keys := append(general(verdictPipe), byte(len(e.Set)), 0, 0, 0)
	for _, w := range e.Set {
		keys = append(be.AppendUint32(be.AppendUint32(keys, ^w.Mask), w.Value), nativeWords(w.Offset, 0, 0, 0)...)
	}
	sums, next := uint32(csumIPv4), int32(verdictContinue)
	if e.InTCP {
		sums |= csumTCP
	}
	var last []action
	if e.ClearMark {
		next, last = verdictPipe, []action{{"skbedit", []netlink.Attribute{
			{Type: skbeditParams, Data: general(verdictContinue)}, {Type: skbeditMark, Data: nativeWords(0)}, {Type: skbeditMask, Data: nativeWords(e.MarkMask)},
		}}}
	}
	return append([]action{
		{"pedit", []netlink.Attribute{{Type: peditParams, Data: keys}}},
		{"csum", []netlink.Attribute{{Type: csumParams, Data: append(general(next), nativeWords(sums)...)}}},
	}, last...)
}

func nativeWords(values ...uint32) (b []byte) {
	for _, v := range values {
		b = native.AppendUint32(b, v)
	}
	return b
}

// Intact reports whether the filters are still there.
func (e *Edits) Intact() bool {
	ours, err := e.conn.filtersAt(e.link, egressFilter, e.priority)
	return err == nil && len(ours) == e.count
}

// Dropped reports whether an Edit with Drop has met a packet.
func (e *Edits) Dropped() bool {
	all, _ := rtnl.FilterList(e.link.device(), egressFilter) // without a list, none is known to have
	return slices.ContainsFunc(all, func(f rtnl.Filter) bool {
		u32, ok := f.(*rtnl.U32)
		return ok && u32.Priority == e.priority && slices.ContainsFunc(u32.Actions, func(a rtnl.Action) bool {
			stats := a.Attrs().Statistics
			return a.Attrs().Action == verdictDrop && stats != nil && stats.Basic != nil && stats.Basic.Packets > 0
		})
	})
}

// Close removes the filters.
func (e *Edits) Close() error {
	err := e.conn.removeFilters(e.link, egressFilter, e.priority)
	if err == nil && e.ownsHook {
		err = e.conn.removeHook(e.link)
	}
	return errors.Join(err, e.conn.Close())
}

// RemoveEdits removes the filters of some priorities from every interface's egress.
func RemoveEdits(priorities ...uint16) error {
	conn, err := Dial()
	if err != nil {
		return err
	}
	defer conn.Close()
	all, err := links()
	for _, link := range all {
		for _, priority := range priorities {
			if removeErr := conn.removeFilters(link, egressFilter, priority); removeErr != nil && !errors.Is(removeErr, unix.ENODEV) {
				err = errors.Join(err, fmt.Errorf("remove the filters of %s: %w", link.Name, removeErr))
			}
		}
	}
	return err
}
