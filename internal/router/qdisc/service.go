package qdisc

import (
	"cmp"
	"fmt"
	"time"

	"github.com/vishvananda/netlink/nl"

	"acns/marker"
)

// Service is what a lane that borrows gets of the link.
type Service struct {
	// The lanes that have packets take turns, whose lengths go by Weight. With zero a
	// lane keeps the turn that it has.
	Weight marker.Rate
	// Ceiling is the most that it may send, or zero for any rate.
	Ceiling marker.Rate
}

// Services has each lane's, by its number.
type Services [LaneLimit]Service

const (
	// leastCredit covers a late timer, and on a fast link the wait for a lane's turn.
	leastCredit = 10 * time.Millisecond
	// maxQuantum keeps HTB's signed count of a lane's bytes from overflowing.
	maxQuantum = 1 << 30
	// A quantum or a ceiling is set again once it is wrong by 1/resetDivisor.
	resetDivisor = 16
	// changesPerReading keeps a reading under a millisecond when all weights have moved.
	changesPerReading = 4
)

// CeilingCredit returns the time that a lane may save up under its ceiling. That is worth a
// full packet at least, or a lane of small ones would send only one or two in each turn.
func CeilingCredit(link Link, ceiling marker.Rate) time.Duration {
	return max(leastCredit, time.Duration(uint64(link.MTU)*uint64(time.Second)/uint64(max(ceiling, minRate))))
}

// quantum returns the bytes of the largest packet, and so of the shortest turn. HTB lets a
// lane finish a turn although the rate has fallen, as it does once a link has been measured.
func (s Shape) quantum(link Link) uint32 { return min(s.largest(link), aggregateBytes) }

// Quanta returns the bytes that each lane may send in its turn. HTB lets a lane
// send a packet in every round, so the lightest gets the largest packet.
func (s Shape) Quanta(link Link, services *Services) (quanta [LaneLimit]uint32) {
	least, lightest := unlimited, uint64(s.quantum(link))
	for l := range services {
		if weight := services[l].Weight; weight != 0 {
			least = min(least, weight)
		}
	}
	for l := range services {
		if weight := services[l].Weight; weight != 0 {
			quanta[l] = uint32(min(lightest*uint64(weight)/uint64(least), maxQuantum))
		}
	}
	return quanta
}

// Serve brings the lanes of the latest Sample nearer to their services.
func (m *Monitor) Serve(services *Services) error {
	q := &m.queue
	if !q.Lanes {
		return nil
	}
	shape := Shape{Rate: q.Rate, Buffer: q.Limit, Framing: q.Framing}
	quanta := shape.Quanta(q.Link, services)
	// Each lane gets its chance to be first, since some may change all the time.
	for i, changes := 0, 0; i < len(m.nodes) && changes < changesPerReading; i++ {
		m.next = (m.next + 1) % len(m.nodes)
		n := &m.nodes[m.next]
		p := n.option(nl.TCA_HTB_PARMS, nl.SizeofTcHtbCopt)
		if p == nil || !n.borrows() {
			continue
		}
		lane, had := Lane(n.Handle), nl.DeserializeTcHtbCopt(p).Quantum
		quantum, ceiling := cmp.Or(quanta[lane], had), max(cmp.Or(services[lane].Ceiling, unlimited), minRate)
		if near(had, quantum) && near(linkRate(n.bucket().ceiling, q.Framing.Cells), ceiling) {
			continue
		}
		changes++
		if err := m.conn.changeClass(shape, q.Link, n.Handle, quantum, ceiling); err != nil {
			return fmt.Errorf("serve the lanes of %s: %w", q.Link.Name, err)
		}
	}
	return nil
}

func near[N uint32 | marker.Rate](has, want N) bool {
	return max(has, want)-min(has, want) <= want/resetDivisor
}
