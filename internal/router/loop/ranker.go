package loop

import (
	"time"

	"acns/config"
	"acns/internal/router/dataplane"
	"acns/internal/router/dataplane/engine"
	"acns/internal/router/dataplane/packet"
	"acns/internal/router/qdisc"
)

// NewRanker returns a Bottleneck at which the loop only tells the dataplane each busy
// flow's priority and host. It changes no packet, and leaves the shares to the law.
func NewRanker(cfg config.Router, b config.Bottleneck, q Queue) *Bottleneck {
	return &Bottleneck{Queue: unread{q}, policy: engine.NewConfig(cfg, b, packet.Wire{})}
}

// unread is a Queue without readings, which gives the loop no link to divide.
type unread struct{ Queue }

func (unread) Sample() (qdisc.Sample, time.Duration) { return qdisc.Sample{}, 0 }

// ranking returns the part of a flow's order that holds with or without a link.
func (f *flow) ranking() dataplane.Order {
	if !f.ranked {
		return dataplane.Order{}
	}
	return dataplane.Order{Ranked: true, Priority: f.priority, Host: f.hostNumber}
}
