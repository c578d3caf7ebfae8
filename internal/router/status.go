package router

import (
	"cmp"
	"sync"
	"time"

	"acns/internal/router/conditioner"
	"acns/internal/router/dataplane"
	"acns/internal/router/dataplane/engine"
	"acns/internal/router/loop"
	"acns/internal/router/qdisc"
	"acns/internal/status"
	"acns/marker"
)

// Status reports the state of the Daemon and its bottlenecks.
func (d *Daemon) Status() status.Router {
	s := d.setup.Load()
	r := status.Router{
		UptimeSeconds: time.Since(d.started).Seconds(),
		Law:           s.cfg.Law.Law.String(),
		Dataplane:     string(s.cfg.Dataplane),
		WatchOnly:     s.cfg.WatchOnly,
		Repairs:       d.repairs.Load(),
		Bottlenecks:   make([]status.Bottleneck, len(s.bottlenecks)),
	}
	r.Writer, r.Warning = d.dataplane.Writer()
	for i, b := range s.bottlenecks {
		r.Bottlenecks[i] = b.status(engine.Law(s.cfg, s.cfg.Bottlenecks[i]))
		b.describeLanes(&r.Bottlenecks[i], s.cfg.Bottlenecks[i].Express)
		state := b.state.Load()
		state.describeControl(&r.Bottlenecks[i], s.cfg.Bottlenecks[i])
		b.signals.addTo(&r.Bottlenecks[i], state.control)
	}
	return r
}

func (b *bottleneck) status(law marker.Params) status.Bottleneck {
	state, o := b.state.Load(), b.sampler.observation()
	s := status.Bottleneck{
		Name:         b.name,
		Problem:      cmp.Or(state.problem, state.bypass),
		Shaped:       state.shaped,
		RateBPS:      uint64(o.Rate) * 8,
		SentBytes:    o.Sent,
		BacklogBytes: o.Backlog,
		LimitBytes:   o.Limit,
		QueueDrops:   uint64(o.Drops),
		Overruns:     b.governor.Overruns(),
		Traffic:      b.governor.Traffic(),
	}
	if s.Problem == "" && conditioner.Now()-o.at > 5*dataplane.StaleAfter {
		s.Problem = "the kernel has not answered a reading of the queue for over a second"
	}
	if o.Rate != 0 {
		s.DelayMS = 1000 * float64(o.WireBacklog(o.Stats)) / float64(o.Rate)
		if law.Law == marker.Share {
			s.TargetMS = 1000 * cmp.Or(law.Target, b.governor.Target(), law.TargetAt(o.Rate)).Seconds()
		}
	}
	return s
}

// laneSignals are the marks and drops in a bottleneck's own lanes. They are part of
// counters that must not fall when a reload ends the conditioner which counted them.
type laneSignals struct {
	mu             sync.Mutex
	from           *control
	before, latest struct{ marked, dropped uint64 } // by earlier controls, and by from
}

// addTo adds them to the totals of a status that c has described.
func (l *laneSignals) addTo(s *status.Bottleneck, c *control) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if c != nil && c != l.from {
		l.before.marked, l.before.dropped = l.before.marked+l.latest.marked, l.before.dropped+l.latest.dropped
		l.from, l.latest.marked, l.latest.dropped = c, 0, 0
	}
	l.latest.marked, l.latest.dropped = max(l.latest.marked, s.LaneMarked), max(l.latest.dropped, s.LaneDropped)
	s.Marked, s.Dropped = s.Marked+l.before.marked+l.latest.marked, s.Dropped+l.before.dropped+l.latest.dropped
}

// describeLanes adds the lanes to s, or why there are none although wanted.
func (b *bottleneck) describeLanes(s *status.Bottleneck, wanted bool) {
	o := b.sampler.observation()
	lane := func(own, ahead qdisc.Stats) *status.Lane {
		return &status.Lane{
			DelayMS:      1000 * float64(o.WireBacklog(ahead)) / float64(o.Rate),
			BacklogBytes: own.Backlog, SentBytes: own.Sent, QueueDrops: uint64(own.Drops),
		}
	}
	switch {
	case !wanted || o.Rate == 0:
	case o.Lanes:
		s.Express, s.Bulk = lane(o.Express, o.Express), lane(o.Bulk, o.Express.Plus(o.Bulk))
		if len(o.Own) > 0 {
			s.Own = lane(o.AllOwn, o.AllOwn)
		}
	default:
		s.NoExpress = qdisc.ErrNoHTB.Error()
	}
}

// Flows lists the flows of all bottlenecks.
func (d *Daemon) Flows() []status.Flow {
	flows := []status.Flow{}
	s := d.setup.Load()
	for i, b := range s.bottlenecks {
		more := b.governor.Flows()
		if c := b.state.Load().control; c != nil {
			c.describeFlows(loop.DirectionOf(s.cfg.Bottlenecks[i]), more)
		}
		if len(flows) == 0 && more != nil {
			flows = more // a full table is too large to copy for nothing
		} else {
			flows = append(flows, more...)
		}
	}
	return flows
}
