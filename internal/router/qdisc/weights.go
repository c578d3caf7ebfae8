package qdisc

import (
	"fmt"

	"github.com/vishvananda/netlink/nl"

	"acns/marker"
)

// Weights say how the lanes that borrow divide the link while each has packets. A lane
// whose weight is zero keeps its quantum.
type Weights [LaneLimit]marker.Rate

const (
	// maxQuantum keeps HTB's signed count of a lane's bytes from overflowing.
	maxQuantum = 1 << 30
	// A quantum is set again once it is wrong by 1/requantumDivisor, and so is a share.
	requantumDivisor = 16
	// changesPerReading keeps a reading under a millisecond when all weights have moved.
	changesPerReading = 4
)

// Quanta returns the bytes that each lane may send in its turn. HTB lets a lane
// send a packet in every round, so the lightest gets the largest packet.
func (s Shape) Quanta(link Link, w *Weights) (quanta [LaneLimit]uint32) {
	least := unlimited
	for _, weight := range w {
		if weight != 0 {
			least = min(least, weight)
		}
	}
	for l, weight := range w {
		quanta[l] = uint32(min(uint64(s.largest(link))*uint64(weight)/uint64(least), maxQuantum))
	}
	return quanta
}

// Weigh brings the lanes of the latest Sample nearer to some weights.
func (m *Monitor) Weigh(w *Weights) error {
	q := &m.queue
	shape := Shape{Rate: q.Rate, Buffer: q.Limit, Framing: q.Framing}
	quanta := shape.Quanta(q.Link, w)
	// Each lane gets its chance to be first, since some may change all the time.
	for i, changes := 0, 0; i < len(m.classes) && changes < changesPerReading; i++ {
		m.next = (m.next + 1) % len(m.classes)
		n := m.classes[m.next]
		p := n.option(nl.TCA_HTB_PARMS, nl.SizeofTcHtbCopt)
		if p == nil || n.Handle != BulkLane.class() && n.ownLane() == 0 {
			continue
		}
		want, has := quanta[Lane(n.Handle)], nl.DeserializeTcHtbCopt(p).Quantum
		if want == 0 || max(want, has)-min(want, has) <= want/requantumDivisor {
			continue
		}
		changes++
		if err := m.conn.change(shape.class(q.Link, n.Handle, want)); err != nil {
			return fmt.Errorf("weigh the lanes of %s: %w", q.Link.Name, err)
		}
	}
	return nil
}
