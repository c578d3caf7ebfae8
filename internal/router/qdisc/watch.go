package qdisc

import (
	"errors"
	"fmt"
	"slices"

	"acns/marker"
)

// ErrNoQueue says that an interface has no queue to watch.
var ErrNoQueue = errors.New("no queue to watch")

// Queue identifies a queue: an interface's root qdisc, or a leaf class of HTB.
type Queue struct {
	Link  Link
	Kind  string      // of the root qdisc
	Class uint32      // zero for the root qdisc itself
	Limit uint32      // bytes
	Rate  marker.Rate // the most that the qdisc allows; zero if it does not say
	// Framing is what the qdisc charges for a frame. Whoever shaped the link
	// should put the Shape's here, since the kernel cannot describe PTM.
	Framing marker.Framing
	Lanes   bool // it is acnsd's shaper, with an express lane
	// Classified is for whoever shaped the link to set, from Shaper.Classified.
	Classified bool

	root uint32
}

// Find returns the queue to govern on a link: the given HTB class, or with
// class zero the root qdisc. It changes nothing.
func (c *Conn) Find(link Link, class uint32) (Queue, error) {
	qdiscs, err := c.allQdiscs(link.Index)
	if err != nil {
		return Queue{}, fmt.Errorf("read the qdiscs of %s: %w", link.Name, err)
	}
	root := childOf(qdiscs, parentRoot)
	q := Queue{Link: link, Kind: root.Kind, Limit: root.limit(link), Rate: root.bucket().ceiling, root: root.Handle}
	q.Framing = root.bucket().framing
	switch {
	case root.isShaper() && childOf(qdiscs, root.Handle|1).isLanes():
		classes, err := c.laneClasses(link)
		b := withHandle(classes, linkClass).bucket()
		q.Lanes, q.Rate, q.Framing = true, b.ceiling, b.framing
		return q, err
	case root.Kind == "htb":
		return c.findClass(q, class, qdiscs)
	case class != 0:
		return Queue{}, fmt.Errorf("%w: class %s needs HTB as the root qdisc of %s", ErrNoQueue, FormatHandle(class), link.Name)
	case root.Kind == "" || root.Kind == "noqueue":
		return Queue{}, fmt.Errorf("%w: %s has no qdisc; give it a rate, so that acnsd shapes it", ErrNoQueue, link.Name)
	case root.Kind == "tbf":
		if child := childOf(qdiscs, root.Handle|1); child.Kind != "" {
			q.Limit = child.limit(link)
		}
	}
	return q, nil
}

func (c *Conn) findClass(q Queue, class uint32, qdiscs []node) (Queue, error) {
	classes, err := c.classes(q.Link.Index)
	if err != nil {
		return Queue{}, fmt.Errorf("read the classes of %s: %w", q.Link.Name, err)
	}
	leaves := slices.DeleteFunc(classes, func(n node) bool { return !n.isHTBLeaf() || n.Handle&majorMask != q.root })
	if class == 0 {
		if len(leaves) != 1 {
			return Queue{}, fmt.Errorf("%w: the HTB qdisc of %s has %d leaf classes; name one with class", ErrNoQueue, q.Link.Name, len(leaves))
		}
		class = leaves[0].Handle
	}
	leaf := withHandle(leaves, class)
	if leaf.Kind == "" {
		return Queue{}, fmt.Errorf("%w: %s has no HTB leaf class %s", ErrNoQueue, q.Link.Name, FormatHandle(class))
	}
	q.Class, q.Rate, q.Framing = class, leaf.bucket().ceiling, leaf.bucket().framing
	q.Limit = childOf(qdiscs, class).limit(q.Link)
	return q, nil
}
