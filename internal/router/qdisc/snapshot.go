package qdisc

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink/nl"
)

// ErrIrreplaceable says that a qdisc could not be put back as it is, and so
// must not be replaced.
var ErrIrreplaceable = errors.New("acnsd could not put it back exactly; remove it, or omit rate so that acnsd watches it")

// restorable lists the qdiscs whose description is all there is to them.
// Others hold more than they tell, such as netem's distribution table.
var restorable = []string{
	"bfifo", "cake", "codel", "fq", "fq_codel", "fq_pie", "htb", "mq", "noqueue",
	"pfifo", "pfifo_fast", "pfifo_head_drop", "pie", "prio", "sfq", "tbf",
}

// Displaced names the qdisc of the user's that shaping link would replace and
// later put back, or returns "" if there is none. It fails with
// ErrIrreplaceable if acnsd would refuse. It changes nothing.
func (c *Conn) Displaced(link Link) (string, error) {
	tree, err := c.snapshot(link)
	if err != nil || len(tree) == 0 {
		return "", err
	}
	return tree[0].Kind + " " + FormatHandle(tree[0].Handle), nil
}

// snapshot returns the egress qdiscs and classes that the user gave link,
// parents first. The kernel's defaults, which have no handle, are left out:
// they return by themselves.
func (c *Conn) snapshot(link Link) ([]node, error) {
	qdiscs, err := c.qdiscs(link.Index)
	if err != nil {
		return nil, fmt.Errorf("read the qdiscs of %s: %w", link.Name, err)
	}
	if childOf(qdiscs, parentRoot).isShaper() {
		return nil, nil
	}
	classes, err := c.classes(link.Index)
	if err != nil {
		return nil, fmt.Errorf("read the classes of %s: %w", link.Name, err)
	}
	nodes := slices.Concat(
		slices.DeleteFunc(qdiscs, func(n node) bool { return n.Handle == 0 || n.Parent == parentIngress }),
		// The other restorable qdiscs make their classes themselves.
		slices.DeleteFunc(classes, func(n node) bool { return n.Kind != "htb" }),
	)
	for _, n := range nodes {
		filters, err := c.filters(link.Index, n.Handle)
		if err != nil {
			return nil, fmt.Errorf("read the filters of %s: %w", link.Name, err)
		}
		var what string
		switch {
		case !slices.Contains(restorable, n.Kind):
		case len(filters) > 0:
			what = " with filters"
		case n.sizeTable:
			what = " with a size table"
		default:
			continue
		}
		return nil, fmt.Errorf("%s has the qdisc %s %s%s: %w", link.Name, n.Kind, FormatHandle(n.Handle), what, ErrIrreplaceable)
	}
	tree := parentsFirst(nodes)
	if len(tree) != len(nodes) {
		return nil, fmt.Errorf("%s has qdiscs below its default one: %w", link.Name, ErrIrreplaceable)
	}
	return tree, nil
}

// parentsFirst returns the nodes that descend from the root, in an order in
// which they can be created.
func parentsFirst(nodes []node) []node {
	var tree []node
	placed := map[uint32]bool{}
	for size := -1; size != len(tree); {
		size = len(tree)
		for _, n := range nodes {
			needs := n.Parent
			switch {
			case n.Class && n.Parent == parentRoot:
				needs = n.Handle & majorMask
			case n.Parent != parentRoot && withHandle(nodes, n.Parent).Kind == "":
				needs = n.Parent & majorMask
			}
			if !placed[n.Handle] && (needs == parentRoot || placed[needs]) {
				tree, placed[n.Handle] = append(tree, n), true
			}
		}
	}
	return tree
}

// restore creates a snapshot's nodes on link, in place of its root qdisc.
func (c *Conn) restore(link Link, tree []node) error {
	for _, n := range tree {
		n.index = link.Index
		var err error
		switch {
		case n.Kind == "tbf":
			err = c.restoreTBF(n)
		case n.Kind == "htb" && !n.Class:
			err = c.restoreHTB(n)
		default:
			err = c.put(n)
		}
		if err != nil {
			return fmt.Errorf("%s %s: %w", n.Kind, FormatHandle(n.Handle), err)
		}
	}
	return nil
}

// restoreTBF states the bursts in bytes, as tc does. The kernel describes them
// only as durations, and would turn those into a byte too few, which drops
// every full-sized packet if the burst was exactly one.
func (c *Conn) restoreTBF(n node) error {
	p := n.option(nl.TCA_TBF_PARMS, nl.SizeofTcTbfQopt)
	if p == nil {
		return errTruncated
	}
	tbf, rate, inBytes := nl.DeserializeTcTbfQopt(p), n.bucket(), n
	inBytes.Options = slices.Concat(n.Options, attribute(nl.TCA_TBF_BURST, words(rate.burst-uint32(rate.framing.Overhead))))
	if peak := n.bucketOf(tbf.Peakrate, nl.TCA_TBF_PRATE64, tbf.Mtu); peak.ceiling != 0 {
		inBytes.Options = append(inBytes.Options, attribute(nl.TCA_TBF_PBURST, words(peak.burst-uint32(peak.framing.Overhead)))...)
	}
	if c.put(inBytes) == nil {
		qdiscs, err := c.qdiscs(n.index)
		if err == nil && bytes.Equal(childOf(qdiscs, n.Parent).Options, n.Options) {
			return nil
		}
	}
	// Whoever made this qdisc gave durations that are no whole number of bytes.
	return c.put(n)
}

// restoreHTB allows for HTB describing its version as major and minor, but
// accepting only the major.
func (c *Conn) restoreHTB(n node) error {
	if init := n.option(nl.TCA_HTB_INIT, nl.SizeofTcHtbGlob); init != nil {
		native.PutUint32(init, native.Uint32(init)>>16)
		n.Options = slices.Concat(n.Options, attribute(nl.TCA_HTB_INIT, init)) // the last of a type counts
	}
	return c.put(n)
}
