package loop

import (
	"time"

	"acns/internal/router/dataplane"
	"acns/marker"
)

const (
	// A flow's order goes to the dataplane again when its share has moved by
	// 1/reorderDivisor. That changes its weight by 6%, which is well within the band
	// in which ACNS flows rest, and spares most turns a system call for each flow.
	reorderDivisor = 64
	// A flow under farUnder of its share has no weight to speak of, so that may move
	// freely. In a crowd of thin flows each share moves in every turn.
	farUnder = 0.25
	// An order also goes after renewAfter, since the dataplane may have lost it: a flow
	// that gets another outside port has two records for a while, and one inside key.
	renewAfter = time.Second
	// The dataplane averages a rate over up to meterSpan, so the share that it compares
	// that with must be as old. Against the latest share, each page that another host
	// fetched put a simulated ACNS flow into fallback for so long that it lost 45%.
	meterSpan = 0.128
)

// order turns the shares into orders, and returns the Conditioner's. acknowledged
// is the rate of the data whose ACKs travel in this direction.
func (s *side) order(now time.Duration, acknowledged float64) Orders {
	b, l := s.bottleneck, &s.link
	if l.sample.Rate == 0 {
		for _, f := range s.flows {
			f.entry.Order(FlowOrder{})
			s.orderFlow(f, f.ranking())
		}
		return Orders{}
	}
	first := s.firstWindow()
	for _, f := range s.flows {
		if f.means == steered {
			s.setWindow(now, f, first)
		}
	}
	roundWindows(l.elapsed, s.flows)
	s.giveLanes(now)
	judges := false
	for _, f := range s.flows {
		s.enforce(now, f)
		judges = judges || f.ordered.Judged
	}

	q := QueueOrders{Services: s.serveLanes(), OwnLanes: s.ownLanes(), Waives: s.waives(now), Judges: judges}
	q.Apart = s.lanes.apart
	if b.policy.Law.Law == marker.Share {
		q.Level, q.Target = max(marker.Rate(s.division.level), 1), duration(s.target.aim())
	}
	if q.SizedFor, q.Room = s.sizing.fit(marker.Rate(l.rate), s.division.floor); b.Config.Auto {
		q.Rate, q.Room = s.remote.shaperRate(&b.Config), max(q.Room, trialRoom)
	}
	b.Queue.Order(q)

	o := Orders{Rate: marker.Rate(l.rate), Framing: l.sample.Framing}
	if b.Config.Steer {
		o.FirstWindow, o.FirstFlights = uint32(s.commonWindow(first)), duration(s.firstFlights())
	}
	if b.Config.Express {
		o.Lanes = s.lanes.order(&l.sample, marker.Rate(s.division.least), marker.Rate(acknowledged))
	}
	return o
}

// enforce holds a flow to its share, by one means at a time: its window, its own
// lane, else the dataplane's commands, marks and drops, or the Conditioner's drops in their place.
func (s *side) enforce(now time.Duration, f *flow) {
	c := s.laneOrder(now, f)
	if f.meanShare += (f.Share - f.meanShare) * part(s.link.elapsed, meterSpan); now == f.followedAt {
		f.meanShare = f.Share
	}
	o := f.ranking()
	o.Share, o.Conduct = max(marker.Rate(f.meanShare), 1), marker.Responsive
	if f.means == steered {
		c.Window, o.Pass = uint32(f.rounded()), f.obeys()
	}
	was := f.flood.conduct
	s.watch(f, o.Pass)
	change(s, now, f, "conduct", was, f.flood.conduct)
	switch {
	case f.isApart():
		o.Pass, o.Apart = true, true
	case f.flood.conduct != unresponsive || o.Pass:
	case s.bottleneck.polices:
		c.Limit, o.Pass = s.limitFor(f), true
	default:
		o.Conduct = marker.Unresponsive
	}
	o.Judged = s.isJudged(f, o.Pass)
	f.entry.Order(c)
	low, high := min(o.Share, f.ordered.Share), max(o.Share, f.ordered.Share)
	if (high-low <= low/reorderDivisor || f.rate() < farUnder*float64(low)) && now-f.orderedAt < renewAfter {
		o.Share = f.ordered.Share
	}
	s.orderFlow(f, o)
}

func (s *side) orderFlow(f *flow, o dataplane.Order) {
	if o != f.ordered || o != (dataplane.Order{}) && s.now-f.orderedAt >= renewAfter {
		f.ordered, f.orderedAt = o, s.now
		s.bottleneck.Queue.OrderFlow(f.Wire, f.inside, o)
	}
}

// revoke takes back all that the Queue has been told.
func (s *side) revoke() {
	for _, f := range s.flows {
		s.orderFlow(f, dataplane.Order{})
	}
	s.bottleneck.Queue.Order(QueueOrders{})
}
