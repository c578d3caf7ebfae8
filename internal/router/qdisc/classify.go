package qdisc

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"acns/internal/router/dataplane"
)

// ErrOpaque says that there is no telling which packets enter a class.
var ErrOpaque = errors.New("acnsd cannot tell which packets enter the class; classify by packet priority, or with fw or plain u32 filters on the root qdisc")

// maxWordOffset keeps a word within the headers that dataplanes see.
const maxWordOffset = 124

// Selector returns what picks out the packets that enter q, or nil if all of
// the interface's do. It changes nothing.
func (c *Conn) Selector(q Queue) (*dataplane.Selector, error) {
	if q.Class == 0 {
		return nil, nil
	}
	root, err := c.root(q.Link.Index)
	if err != nil {
		return nil, err
	}
	classes, err := c.classes(q.Link.Index)
	if err != nil {
		return nil, err
	}
	h := htbTree{class: q.Class, fallback: root.defaultClass()}
	for _, n := range classes {
		if n.isHTBLeaf() {
			h.leaves = append(h.leaves, n.Handle)
		}
	}
	if len(h.leaves) == 1 && h.fallback == q.Class {
		return nil, nil
	}
	for _, n := range append(classes, root) {
		if n.Kind != "htb" || n.isHTBLeaf() {
			continue
		}
		filters, err := c.filters(q.Link.Index, n.Handle)
		if err != nil {
			return nil, err
		}
		if n.Class && len(filters) > 0 {
			return nil, fmt.Errorf("%s has filters on the class %s: %w", q.Link.Name, FormatHandle(n.Handle), ErrOpaque)
		}
		h.filters = filters
	}
	s, err := h.selector()
	if err != nil {
		return nil, fmt.Errorf("%s has %w: %w", q.Link.Name, err, ErrOpaque)
	}
	return s, nil
}

// defaultClass returns the class of an HTB qdisc that unclassified packets
// enter.
func (n node) defaultClass() uint32 {
	if p := n.option(nl.TCA_HTB_INIT, nl.SizeofTcHtbGlob); p != nil {
		return n.Handle | nl.DeserializeTcHtbGlob(p).Defcls&^majorMask
	}
	return 0
}

// htbTree is what decides where an HTB qdisc puts a packet: first a priority
// that names a leaf, then the filters in order, then the default class.
type htbTree struct {
	class, fallback uint32
	leaves          []uint32
	filters         []node
}

func (h htbTree) selector() (*dataplane.Selector, error) {
	qdisc := h.class & majorMask // as a class, it means past all classes
	selected := func(class uint32) bool {
		if class != qdisc && !slices.Contains(h.leaves, class) {
			class = h.fallback
		}
		return class == h.class
	}
	s := &dataplane.Selector{Default: h.fallback == h.class}
	for _, class := range append([]uint32{qdisc}, h.leaves...) {
		s.Matches = append(s.Matches, dataplane.Match{Priority: class, Selected: selected(class)})
	}
	for _, f := range h.filters {
		version, isIP := f.ipVersion()
		if !isIP || f.chain != 0 {
			continue
		}
		matches, classes, err := h.matchesOf(f)
		if err != nil {
			return nil, err
		}
		for i, m := range matches {
			m.IPVersion, m.Selected = version, selected(classes[i])
			s.Matches = append(s.Matches, m)
		}
	}
	if len(s.Matches) > dataplane.MaxMatches {
		return nil, fmt.Errorf("more than %d classes and filters", dataplane.MaxMatches)
	}
	return s, nil
}

// ipVersion returns the version of IP that a filter is for, zero for both.
func (n node) ipVersion() (version uint8, isIP bool) {
	switch binary.BigEndian.Uint16(native.AppendUint16(nil, uint16(n.info))) {
	case unix.ETH_P_ALL:
		return 0, true
	case unix.ETH_P_IP:
		return 4, true
	case unix.ETH_P_IPV6:
		return 6, true
	}
	return 0, false
}

// matchesOf translates one entry of the list of filters into conditions, and
// the class that each leads to.
func (h htbTree) matchesOf(f node) ([]dataplane.Match, []uint32, error) {
	var m dataplane.Match
	switch {
	case f.Kind == "fw" && f.Handle == 0:
		return h.marksAsClasses(f)
	case f.Kind == "fw" && f.option(nl.TCA_FW_INDEV, 0) == nil:
		m = dataplane.Match{Mark: f.Handle, MarkMask: math.MaxUint32}
		if p := f.option(nl.TCA_FW_MASK, 4); p != nil {
			m.MarkMask = native.Uint32(p)
		}
	case f.Kind == "u32" && (f.Handle == 0 || f.option(nl.TCA_U32_DIVISOR, 4) != nil):
		return nil, nil, nil // a heading, or a table
	case f.Kind == "u32":
		var ok bool
		if m, ok = f.u32Match(); !ok {
			return nil, nil, errors.New("a u32 filter with links, variable offsets or too many keys")
		}
	default:
		return nil, nil, fmt.Errorf("a %s filter", f.Kind)
	}
	var class uint32
	if p := f.option(nl.TCA_U32_CLASSID, 4); p != nil { // fw has the same number for it
		class = native.Uint32(p)
	}
	return []dataplane.Match{m}, []uint32{class}, nil
}

// marksAsClasses translates the heading of an fw filter. If no entries follow
// it, the filter takes each mark for a class.
func (h htbTree) marksAsClasses(heading node) (matches []dataplane.Match, classes []uint32, err error) {
	if slices.ContainsFunc(h.filters, func(f node) bool { return f.info == heading.info && f.Handle != 0 }) {
		return nil, nil, nil
	}
	for _, leaf := range h.leaves {
		matches = append(matches, dataplane.Match{Mark: leaf, MarkMask: math.MaxUint32})
	}
	return matches, h.leaves, nil
}

// u32Match translates a u32 filter that only compares words at fixed offsets.
func (n node) u32Match() (m dataplane.Match, ok bool) {
	sel := n.option(nl.TCA_U32_SEL, nl.SizeofTcU32Sel)
	if sel == nil || sel[0] != nl.TC_U32_TERMINAL || n.option(nl.TCA_U32_LINK, 0) != nil || n.option(nl.TCA_U32_INDEV, 0) != nil {
		return m, false
	}
	keys := int(sel[2])
	if keys > dataplane.MaxWords || len(sel) < nl.SizeofTcU32Sel+keys*nl.SizeofTcU32Key {
		return m, false
	}
	for key := range slices.Chunk(sel[nl.SizeofTcU32Sel:][:keys*nl.SizeofTcU32Key], nl.SizeofTcU32Key) {
		mask, offset := binary.BigEndian.Uint32(key), native.Uint32(key[8:])
		if offset > maxWordOffset || native.Uint32(key[12:]) != 0 {
			return m, false
		}
		m.Words = append(m.Words, dataplane.Word{Offset: uint16(offset), Mask: mask, Value: binary.BigEndian.Uint32(key[4:]) & mask})
	}
	if p := n.option(nl.TCA_U32_MARK, 8); p != nil {
		m.Mark, m.MarkMask = native.Uint32(p), native.Uint32(p[4:])
	}
	return m, true
}
