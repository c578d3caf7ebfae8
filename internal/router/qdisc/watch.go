package qdisc

import (
	"errors"
	"fmt"
	"slices"
	"time"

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
	switch {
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
	i := slices.IndexFunc(leaves, func(n node) bool { return n.Handle == class })
	if i < 0 {
		return Queue{}, fmt.Errorf("%w: %s has no HTB leaf class %s", ErrNoQueue, q.Link.Name, FormatHandle(class))
	}
	q.Class, q.Rate = class, leaves[i].bucket().ceiling
	q.Limit = childOf(qdiscs, class).limit(q.Link)
	return q, nil
}

// Sample is one look at a queue.
type Sample struct {
	Stats
	Rate     marker.Rate // at which it drains; zero while unknown
	Burst    uint32      // bytes that pass an idle shaper at once
	Overhead int         // bytes charged for each packet beyond its frame
}

// Monitor samples a queue again and again, and learns its rate where the
// qdisc does not fix one.
type Monitor struct {
	conn    *Conn
	queue   Queue
	learner learner
}

// NewMonitor returns a Monitor that reads through conn.
func NewMonitor(conn *Conn) *Monitor { return &Monitor{conn: conn} }

// Sample reads q. It fails if the qdisc is not the one that Find saw.
func (m *Monitor) Sample(q Queue) (Sample, error) {
	if q != m.queue {
		m.queue, m.learner = q, learner{frame: q.Link.frame()}
	}
	n, err := m.read()
	if err != nil {
		return Sample{}, err
	}
	b := n.bucket()
	s := Sample{Stats: n.stats, Rate: b.ceiling, Burst: b.burst, Overhead: b.overhead}
	if b.ceiling == 0 || b.assured < b.ceiling {
		s.Rate = b.bound(m.learner.observe(time.Now(), n.stats))
	}
	return s, nil
}

// bound fits a learned rate, zero if there is none yet, to what b allows.
func (b bucket) bound(learned marker.Rate) marker.Rate {
	switch {
	case b.ceiling == 0:
		return learned
	case learned == 0:
		return b.ceiling
	}
	return min(max(learned, b.assured), b.ceiling)
}

func (m *Monitor) read() (node, error) {
	q := m.queue
	if q.Class == 0 {
		n, err := m.conn.root(q.Link.Index)
		if err == nil && (n.Kind != q.Kind || n.Handle != q.root) {
			err = fmt.Errorf("%w: the qdisc of %s has changed", ErrNoQueue, q.Link.Name)
		}
		return n, err
	}
	classes, err := m.conn.classes(q.Link.Index)
	if err != nil {
		return node{}, err
	}
	for _, n := range classes {
		if n.Handle == q.Class && n.isHTBLeaf() {
			return n, nil
		}
	}
	return node{}, fmt.Errorf("%w: class %s of %s is gone", ErrNoQueue, FormatHandle(q.Class), q.Link.Name)
}
