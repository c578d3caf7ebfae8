package qdisc

import (
	"errors"
	"fmt"
	"slices"

	"github.com/mdlayher/netlink"
	rtnl "github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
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
	for i, edit := range edits {
		filter := node{Kind: "u32", Handle: uint32(i + 1), Parent: egressFilter, Options: edit.encode(), index: e.link.Index, info: everyPacket(e.priority)}
		if _, err := e.conn.ask(unix.RTM_NEWTFILTER, netlink.Create|netlink.Excl|netlink.Acknowledge, filter); err != nil {
			return err
		}
	}
	ours, err := e.conn.filtersAt(e.link, egressFilter, e.priority)
	e.count = len(ours)
	return err
}

func (e Edit) encode() []byte {
	selector := []byte{nl.TC_U32_TERMINAL, 0, byte(len(e.Match)), nl.SizeofTcU32Sel - 1: 0}
	for _, w := range e.Match {
		selector = slices.Concat(selector, nl.BEUint32Attr(w.Mask), nl.BEUint32Attr(w.Value), words(w.Offset, 0))
	}
	options := attribute(nl.TCA_U32_SEL, selector)
	if e.MarkMask != 0 {
		options = append(options, attribute(nl.TCA_U32_MARK, words(e.Mark, e.MarkMask, 0))...)
	}
	return append(options, attribute(nl.TCA_U32_ACT|netlink.Nested, e.actions()...)...)
}

// actions encodes what the filter does. An action's verdict is PIPE to go on with
// the next action, and UNSPEC to go on with the next filter.
func (e Edit) actions() [][]byte {
	action := func(place uint16, kind string, options ...[]byte) []byte {
		return attribute(place|netlink.Nested, attribute(nl.TCA_ACT_KIND, nl.ZeroTerminated(kind)), attribute(nl.TCA_ACT_OPTIONS|netlink.Nested, options...))
	}
	// Each action's parameters begin with a struct tc_gen.
	general := func(verdict rtnl.TcAct) []byte { return words(0, 0, uint32(verdict), 0, 0) }
	if e.Drop {
		return [][]byte{action(1, "gact", attribute(nl.TCA_GACT_PARMS, general(rtnl.TC_ACT_SHOT)))}
	}
	keys := []byte{byte(len(e.Set)), 0, 0, 0}
	for _, w := range e.Set {
		keys = slices.Concat(keys, nl.BEUint32Attr(^w.Mask), nl.BEUint32Attr(w.Value), words(w.Offset, 0, 0, 0))
	}
	sums, next := rtnl.TCA_CSUM_UPDATE_FLAG_IPV4HDR, rtnl.TC_ACT_UNSPEC
	if e.InTCP {
		sums |= rtnl.TCA_CSUM_UPDATE_FLAG_TCP
	}
	var unmark []byte
	if e.ClearMark {
		next, unmark = rtnl.TC_ACT_PIPE, action(3, "skbedit",
			attribute(nl.TCA_SKBEDIT_PARMS, general(rtnl.TC_ACT_UNSPEC)), attribute(nl.TCA_SKBEDIT_MARK, words(0)), attribute(nl.TCA_SKBEDIT_MASK, words(e.MarkMask)))
	}
	return [][]byte{
		action(1, "pedit", attribute(nl.TCA_PEDIT_PARMS, general(rtnl.TC_ACT_PIPE), keys)),
		action(2, "csum", attribute(nl.TCA_CSUM_PARMS, general(next), words(uint32(sums)))),
		unmark,
	}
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
			return a.Attrs().Action == rtnl.TC_ACT_SHOT && stats != nil && stats.Basic != nil && stats.Basic.Packets > 0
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
