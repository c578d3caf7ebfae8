package qdisc

import (
	"errors"
	"fmt"
	"math"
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

// Sample is one look at a queue.
type Sample struct {
	Stats
	// Express, Bulk and AllOwn add up to Stats. Without Lanes, all is Bulk.
	Lanes                 bool
	Express, Bulk, AllOwn Stats
	Own                   []Stats // from FirstOwnLane up
	// Classified is set if a packet's lane may be named in its ClassWord.
	Classified bool
	Rate       marker.Rate    // at which it drains; zero while unknown
	Learned    bool           // Rate comes from what the queue has sent, and may have risen since
	Burst      uint32         // bytes that pass an idle shaper at once
	Framing    marker.Framing // what is charged for a frame
}

// WireBacklog returns the bytes of the link that the packets waiting in some
// lanes will take.
func (s *Sample) WireBacklog(lane Stats) uint32 {
	if lane.Waiting == 0 {
		return lane.Backlog
	}
	f := s.Framing
	f.Overhead = max(f.Overhead, 0) // the kernel has taken off a negative one
	mean, rest := lane.Backlog/lane.Waiting, lane.Backlog%lane.Waiting
	return uint32(min(uint64(f.Size(mean))*uint64(lane.Waiting)+uint64(rest), math.MaxUint32))
}

// Monitor samples a queue again and again, and learns its rate where the
// qdisc does not fix one.
type Monitor struct {
	conn    *Conn
	queue   Queue
	learner learner

	classes []node // of the latest Sample
	next    int    // among them, for Serve
	removed Stats  // of own lanes that are gone
}

// NewMonitor returns a Monitor that reads through conn.
func NewMonitor(conn *Conn) *Monitor { return &Monitor{conn: conn} }

// Sample reads q. It fails if the qdisc is not the one that Find saw.
func (m *Monitor) Sample(q Queue) (Sample, error) {
	if q.Link.Index != m.queue.Link.Index || !q.Lanes {
		m.classes, m.removed = nil, Stats{}
	}
	if q != m.queue {
		m.queue, m.learner = q, learner{frame: q.Link.frame()}
	}
	if q.Lanes {
		return m.sampleLanes()
	}
	n, err := m.read()
	if err != nil {
		return Sample{}, err
	}
	b := n.bucket()
	s := Sample{Stats: n.stats, Bulk: n.stats, Rate: linkRate(b.ceiling, q.Framing.Cells), Burst: b.burst, Framing: q.Framing}
	if b.ceiling == 0 || b.assured < b.ceiling {
		s.Rate = b.bound(m.learner.observe(time.Now(), n.stats))
		s.Learned = b.ceiling == 0 || s.Rate < b.ceiling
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
	if n := withHandle(classes, q.Class); n.isHTBLeaf() {
		return n, nil
	}
	return node{}, fmt.Errorf("%w: class %s of %s is gone", ErrNoQueue, FormatHandle(q.Class), q.Link.Name)
}
