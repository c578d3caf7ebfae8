package qdisc

import (
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"acns/marker"
)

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
	Limit      uint32         // bytes that each lane holds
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

	// The latest Sample's. Each reuses the memory of the one before.
	nodes   []node
	options []byte
	own     []Stats

	next    int   // among the nodes, for Serve
	removed Stats // of own lanes that are gone
}

// NewMonitor returns a Monitor that reads through conn.
func NewMonitor(conn *Conn) *Monitor { return &Monitor{conn: conn} }

// Sample reads q. It fails if the qdisc is not the one that Find saw.
func (m *Monitor) Sample(q Queue) (Sample, error) {
	s, err := m.Glimpse(q)
	s.Own = slices.Clone(s.Own)
	return s, err
}

// Glimpse is Sample without allocating. The result's Own is valid until the next call.
func (m *Monitor) Glimpse(q Queue) (Sample, error) {
	if q.Link.Index != m.queue.Link.Index || !q.Lanes {
		m.own, m.removed = m.own[:0], Stats{}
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
	s := Sample{Stats: n.stats, Bulk: n.stats, Rate: linkRate(b.ceiling, q.Framing.Cells), Limit: q.Limit, Burst: b.burst, Framing: q.Framing}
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

func (m *Monitor) read() (n node, err error) {
	q := &m.queue
	switch {
	case q.Class != 0:
		err = m.dump(unix.RTM_GETTCLASS)
		if n = withHandle(m.nodes, q.Class); err == nil && !n.isHTBLeaf() {
			err = fmt.Errorf("%w: class %s of %s is gone", ErrNoQueue, FormatHandle(q.Class), q.Link.Name)
		}
		return n, err
	case m.conn.isCrowded():
		n, err = m.conn.root(q.Link.Index)
	default:
		err = m.dump(unix.RTM_GETQDISC)
		n = childOf(m.nodes, parentRoot)
	}
	if err == nil && (n.Kind != q.Kind || n.Handle != q.root) {
		err = fmt.Errorf("%w: the qdisc of %s has changed", ErrNoQueue, q.Link.Name)
	}
	return n, err
}

// dump replaces m.nodes with the link's qdiscs or classes.
func (m *Monitor) dump(request uint16) error {
	header, socket, count := node{index: m.queue.Link.Index}.header(), m.conn.quick, 0
	m.nodes, m.options = m.nodes[:0], m.options[:0]
	socket.Message(request, unix.NLM_F_DUMP, header[:])
	err := socket.Exchange(func(typ uint16, body []byte) {
		reply := netlink.Message{Header: netlink.Header{Type: netlink.HeaderType(typ)}, Data: body}
		if count++; indexOf(reply) != m.queue.Link.Index {
			return
		}
		if n, err := parseNode(reply); err == nil { // one that is left out counts as gone
			m.options = append(m.options, n.Options...)
			n.Options = m.options[len(m.options)-len(n.Options):]
			m.nodes = append(m.nodes, n)
		}
	})
	if request == unix.RTM_GETQDISC {
		m.conn.dumped = count
	}
	return err
}

// sampleLanes reads a shaper with lanes. It takes one request, whose cost does not grow
// with the number of interfaces.
func (m *Monitor) sampleLanes() (Sample, error) {
	q := &m.queue
	if err := m.dump(unix.RTM_GETTCLASS); err != nil {
		return Sample{}, err
	}
	var link *node
	var lanes [LaneLimit]*Stats
	for i := range m.nodes {
		switch n := &m.nodes[i]; {
		case n.Handle == linkClass:
			link = n
		case n.Handle > linkClass && n.Handle < lanesHandle|LaneLimit:
			lanes[Lane(n.Handle)] = &n.stats
		}
	}
	if link == nil || lanes[ExpressLane] == nil || lanes[BulkLane] == nil {
		return Sample{}, fmt.Errorf("%w: the shaper of %s is gone", ErrNoQueue, q.Link.Name)
	}
	// The counts of a lane that is removed must stay in the totals.
	for i, own := range m.own {
		if lanes[int(FirstOwnLane)+i] == nil {
			m.removed = m.removed.Plus(Stats{Sent: own.Sent, Drops: own.Drops})
		}
	}
	b := link.bucket()
	s := Sample{
		Express: *lanes[ExpressLane], Bulk: *lanes[BulkLane], AllOwn: m.removed, Lanes: true, Classified: q.Classified,
		Rate: linkRate(b.ceiling, q.Framing.Cells), Limit: q.Limit, Burst: b.burst + q.Framing.Size(q.Link.frame()), Framing: q.Framing,
	}
	m.own = m.own[:0]
	for l := FirstOwnLane; l < LaneLimit && lanes[l] != nil; l++ {
		m.own, s.AllOwn = append(m.own, *lanes[l]), s.AllOwn.Plus(*lanes[l])
	}
	s.Own, s.Stats = m.own, s.Express.Plus(s.Bulk).Plus(s.AllOwn)
	return s, nil
}
