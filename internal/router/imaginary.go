package router

import (
	"time"

	"acns/internal/router/qdisc"
)

// imaginaryQueue is the queue that traffic would form in front of a shaper.
type imaginaryQueue struct {
	at      time.Duration
	arrived uint64  // bytes
	level   float64 // bytes
}

// sample takes the total of the bytes that have arrived by now.
func (q *imaginaryQueue) sample(now time.Duration, arrived uint64, shape qdisc.Shape, limit uint32) qdisc.Sample {
	if q.at != 0 && arrived >= q.arrived {
		q.level += float64(arrived-q.arrived) - float64(shape.Rate)*(now-q.at).Seconds()
	}
	q.at, q.arrived, q.level = now, arrived, min(max(q.level, 0), float64(limit))
	stats := qdisc.Stats{Sent: arrived, Backlog: uint32(q.level)}
	return qdisc.Sample{Stats: stats, Bulk: stats, Rate: shape.Rate, Limit: limit, Framing: shape.Framing}
}
