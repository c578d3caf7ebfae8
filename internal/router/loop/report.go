package loop

import (
	"net/netip"
	"time"

	"acns/flowtable"
	"acns/internal/router/dataplane/engine"
	"acns/internal/router/qdisc"
	"acns/internal/status"
	"acns/marker"
)

// Status adds to b what the loop knows of one direction's bottleneck.
func (l *Loop) Status(dir Direction, b *status.Bottleneck) {
	l.mu.Lock()
	defer l.mu.Unlock()
	s := &l.sides[dir]
	if s.bottleneck == nil {
		return
	}
	b.Steering, b.Unfollowed, b.Remote = s.bottleneck.Config.Steer, s.turnedAway, s.remote.status(s.bottleneck.Config.Auto)
	for _, f := range s.flows {
		if f.means == steered && f.ordered.Pass {
			b.SteeredFlows++
		}
	}
	if s.link.sample.Rate != 0 && s.bottleneck.policy.Law.Law == marker.Share {
		b.TargetMS = 1000 * s.target.held()
	}
	if b.Own == nil || s.link.sample.Rate == 0 {
		return
	}
	b.DelayMS, b.Own.DelayMS = 1000*s.link.queued, 0
	b.Bulk.DelayMS = b.DelayMS
	for _, l := range s.lanes.each[qdisc.FirstOwnLane:] {
		b.OwnLanes, b.Own.DelayMS = b.OwnLanes+min(l.flows, 1), max(b.Own.DelayMS, 1000*l.queued)
	}
}

// ends is a flow as a report names it.
type ends struct {
	source, destination netip.AddrPort
	protocol            string
}

func endsOf(k flowtable.Key) ends {
	return ends{k.Source(), k.Destination(), engine.ProtocolName(k.Protocol)}
}

// Describe completes the dataplane's list of one direction's flows. entries are the
// Conditioner's, the latest last. Going through them takes long, so the loop goes
// on meanwhile.
func (l *Loop) Describe(now time.Duration, dir Direction, flows []status.Flow, entries []Entry) {
	b, records, lanes := l.records(dir)
	if b == nil {
		return
	}
	// A dataplane may know a flow by either of its keys.
	known := make(map[ends]Entry, 2*len(entries))
	for _, e := range entries {
		inside, _ := e.Inside()
		known[endsOf(inside)], known[endsOf(e.Connection(now).Wire)] = e, e
	}
	for i := range flows {
		out := &flows[i]
		out.Lane = status.BulkLane
		if e := known[ends{out.Source, out.Destination, out.Protocol}]; e != nil {
			b.describe(now, out, e, records[e], isCrowd(len(records)))
		} else if out.Protocol == "tcp" && out.Mode != marker.ACNS.String() && b.Config.Steer {
			out.NotSteered = "the table of connections had no room for it"
		}
		if !lanes {
			out.Lane = ""
		}
	}
}

// record is what a report needs of a flow's.
type record struct {
	share         marker.Rate
	rtt           time.Duration
	weight        float64
	judged        bool // so the dataplane has a weight of its own
	held, steered bool
}

// records also reports whether the shaper has lanes, which take a kernel with HTB.
func (l *Loop) records(dir Direction) (b *Bottleneck, records map[Entry]*record, lanes bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	s := &l.sides[dir]
	records = make(map[Entry]*record, len(s.flows))
	for _, f := range s.flows {
		records[f.entry] = &record{
			share: f.ordered.Share, rtt: duration(f.roundTrip.total()), weight: s.weightOf(f),
			judged: f.ordered.Judged, held: f.flood.conduct == unresponsive, steered: f.obeys(),
		}
	}
	return s.bottleneck, records, s.bottleneck != nil && s.bottleneck.Config.Express && s.link.sample.Lanes
}

// describe fills in a flow that the Conditioner knows. r is nil unless it is busy.
func (b *Bottleneck) describe(now time.Duration, out *status.Flow, e Entry, r *record, crowded bool) {
	c := e.Connection(now)
	counters, _ := e.Counters(now)
	inside, _ := e.Inside()
	out.Source, out.Destination, out.Priority = inside.Source(), inside.Destination(), int(b.policy.Priority(&inside, counters.DSCP))
	if counters.Lane == qdisc.ExpressLane {
		out.Lane = status.ExpressLane
	} else if counters.Lane >= qdisc.FirstOwnLane {
		out.Lane = status.OwnLane
	}
	rtt := c.SenderSide + c.ReceiverSide
	if r != nil {
		// Where the loop gives no level, the dataplane's own law shares and holds.
		if rtt = r.rtt; r.share != 0 && b.policy.Law.Law == marker.Share {
			if out.Held, out.ShareBPS = r.held, 8*uint64(r.share); !r.judged {
				out.Weight = r.weight
			}
		}
	}
	switch m := b.meansFor(&c, &counters); {
	case c.Segment == 0 || !b.Config.Steer || out.Mode == marker.ACNS.String():
	case m != steered:
		out.NotSteered = counters.NotSteerable
	case r == nil && crowded:
		out.NotSteered = "too many flows are busy"
	case r != nil && !r.steered:
		out.NotSteered = "its window is too wide to shrink yet"
	default:
		out.Mode, out.WindowBytes, out.RTTMS = marker.Steered.String(), counters.Given, 1000*rtt.Seconds()
		if r != nil { // under either law
			out.ShareBPS = 8 * uint64(r.share)
		}
	}
}
