package engine

import (
	"time"

	"acns/marker"
)

// A packet that is dropped downstream of the queue has had its turn on the link. So the drop
// shortens the queue only if the sender slows down. A crowd that is down to its timeouts cannot,
// and the law would go on until it dropped most of what the link carries.
const (
	// At a loss of 1/wasteDivisor TCP keeps about four segments under way. Beyond that it begins to stall.
	wasteDivisor = 16
	// Drops may run wasteBurst ahead of that part, which is an eighth of a second of the
	// link: more than a usual buffer holds.
	wasteBurst = 2 * time.Second
)

// ask returns the law's action, and keeps its drops downstream to that part of the link.
// Without a loop they have no bound, since nothing else would hold a flood.
func (e *Engine) ask(now, age time.Duration, f *marker.Flow, h *marker.Host, p marker.Packet, q marker.Queue) marker.Action {
	bounded := e.cfg.Downstream && q.Level != 0
	p.Spared = bounded && e.paidAt-now > wasteBurst
	action := e.law.Decide(now, age, f, h, p, q)
	if bounded && action == marker.Drop {
		// For a moment the own lanes may seem to leave no rate at all.
		e.paidAt = max(e.paidAt, now) + min(wasteDivisor*time.Duration(p.Size)*time.Second/time.Duration(q.Rate), wasteBurst)
	}
	return action
}
