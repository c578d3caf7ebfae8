package qdisc

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// installed is a shaper's nodes as they were sent, and as the kernel then
// described them.
type installed struct{ sent, described []node }

// Shape makes sure that link's egress has the given shape. It reports whether
// something else had changed or removed the shaper.
func (s *Shaper) Shape(link Link, shape Shape) (repaired bool, err error) {
	if err := s.suspendOffload(link); err != nil {
		return false, err
	}
	lanes := (shape.Express || shape.Variable) && !s.lacksHTB
	want := shape.nodes(link, lanes)
	was, known := s.installed[link.Index]
	have, err := s.conn.tree(link)
	if err != nil {
		return false, err
	}
	stands := func(described node) bool {
		now := find(have, described)
		// HTB's options hold a counter, and cannot be changed.
		return now.Kind != "" && (now.isLanes() || shape.Variable && described.holdsRate || now.sameAs(described) ||
			now.borrows() && now.bucket().assured == described.bucket().assured) // the rest is Serve's
	}
	intact := !slices.ContainsFunc(was.described, func(n node) bool { return !stands(n) })
	stale := slices.DeleteFunc(slices.Clone(want), func(n node) bool { return intact && find(was.sent, n).sameAs(n) })
	surplus := slices.DeleteFunc(slices.Clone(have), func(n node) bool { return !lanes || n.ownLane() == 0 || find(want, n).Class })
	defer func() { s.classified[link.Index] = err == nil && shape.Express && !s.lacksHTB && s.classify(link) }()
	if len(stale)+len(surplus) == 0 {
		return false, nil
	}

	if err := s.prepare(link, shape, lanes, have); errors.Is(err, ErrNoHTB) {
		s.lacksHTB = true
		s.log.Warn("the shaper has one FIFO, and no express lane", "interface", link.Name, "reason", err)
		_, err = s.Shape(link, shape)
		return known && !intact, err
	} else if err != nil {
		return false, err
	}
	if err := s.amend(link, stale, surplus); err != nil {
		return false, err
	}
	return known && !intact, errors.Join(s.remember(link, want), s.endSwitch(link))
}

// amend puts the stale nodes anew, and removes the surplus lanes.
func (s *Shaper) amend(link Link, stale, surplus []node) error {
	for _, n := range stale {
		if !n.isLanes() {
			if err := s.put(link, n); err != nil {
				return err
			}
		}
	}
	for _, n := range surplus {
		if _, err := s.conn.ask(unix.RTM_DELTCLASS, netlink.Acknowledge, node{Handle: n.Handle, index: link.Index}); err != nil {
			return fmt.Errorf("remove a lane of %s: %w", link.Name, err)
		}
	}
	return nil
}

// ErrNoHTB is why a shaper has one FIFO when its Shape asks for lanes.
var ErrNoHTB = errors.New("the kernel lacks the HTB qdisc (CONFIG_NET_SCH_HTB)")

// prepare gives link the qdiscs that hold a shaper's other nodes, and takes
// away lanes that are not wanted. Packets wait on in those that stay.
func (s *Shaper) prepare(link Link, shape Shape, lanes bool, have []node) error {
	if !slices.ContainsFunc(have, node.isShaper) {
		if err := s.displace(link); err != nil {
			return err
		}
	}
	i := slices.IndexFunc(have, node.isLanes)
	if lanes == (i >= 0) {
		return nil
	}
	if !lanes {
		// TBF makes itself a FIFO again when it is next put.
		return s.conn.remove(have[i])
	}
	if err := s.put(link, shape.single(link)); err != nil {
		return err
	}
	return s.put(link, shape.lanes(link)[0])
}

// put is Conn.put, with errors that name the cause.
func (s *Shaper) put(link Link, n node) error {
	switch err := s.conn.put(n); {
	case err == nil:
		return nil
	case errors.Is(err, unix.ENOENT) && n.isShaper():
		return fmt.Errorf("shape %s: the kernel lacks the TBF qdisc (CONFIG_NET_SCH_TBF): %w", link.Name, errors.ErrUnsupported)
	case errors.Is(err, unix.ENOENT) && n.isLanes():
		return ErrNoHTB
	default:
		return fmt.Errorf("shape %s: %w", link.Name, err)
	}
}

// remember notes how the kernel describes the nodes just sent.
func (s *Shaper) remember(link Link, sent []node) error {
	have, err := s.conn.tree(link)
	if err != nil {
		return err
	}
	described := slices.Clone(sent)
	for i, n := range sent {
		// If a node was changed again at once, the next call must see that.
		described[i].Options = nil
		if now := find(have, n); (now.borrows() || now.bucket().ceiling == n.bucket().ceiling) && now.limit(link) == n.limit(link) {
			described[i].Options, described[i].lengthen = now.Options, now.lengthen
		}
	}
	s.installed[link.Index] = installed{sent: sent, described: described}
	return nil
}

// tree returns link's qdiscs, and its classes if it has lanes.
func (c *Conn) tree(link Link) ([]node, error) {
	nodes, err := c.qdiscs(link.Index)
	if err == nil && slices.ContainsFunc(nodes, node.isLanes) {
		var classes []node
		classes, err = c.classes(link.Index)
		nodes = append(nodes, classes...)
	}
	if err != nil {
		return nil, fmt.Errorf("read the qdiscs of %s: %w", link.Name, err)
	}
	return nodes, nil
}

// find returns the node that has the kind and the place of n, or the zero node.
func find(nodes []node, n node) node {
	return first(nodes, func(o node) bool {
		return o.Class == n.Class && o.Kind == n.Kind && o.Handle == n.Handle && o.Parent == n.Parent
	})
}

func (n node) sameAs(other node) bool {
	return n.Kind == other.Kind && n.lengthen == other.lengthen && bytes.Equal(n.Options, other.Options)
}
