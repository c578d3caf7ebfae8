package sim

import (
	"cmp"
	"math"
	"time"

	"acns/internal/router/qdisc"
	"acns/marker"
)

// shaper acts like acnsd's HTB classes. A packet is sent first and paid for
// afterwards. An express one waits only for those of its own lane. The other lanes
// take turns.
type shaper struct {
	*stall
	timer  *timer
	leave  func(*packet)
	rate   marker.Rate
	credit time.Duration // that an idle class may save up
	limit  uint32        // of each lane
	lanes  [qdisc.LaneLimit]lane
	own    int
	turn   qdisc.Lane
	used   qdisc.Lane // is above each lane that has had a packet
	// When the link, and the express lane, will have paid for what they have sent.
	paidAt, expressPaidAt time.Duration
}

type lane struct {
	packets []*packet
	qdisc.Stats
	quantum, deficit int
	ceiling          marker.Rate
	paidAt           time.Duration // under its ceiling
}

func (s *shaper) start(st *stall, rate marker.Rate, leave func(*packet)) {
	s.stall, s.leave, s.timer, s.turn = st, leave, st.clock.timer(s.serve), qdisc.BulkLane
	s.setRate(rate)
}

func (s *shaper) setRate(rate marker.Rate) {
	s.rate, s.credit = rate, seconds(float64(qdisc.Shape{Rate: rate}.Credit(ethernet))/float64(rate))
}

func (s *shaper) setServices(services *qdisc.Services) {
	for i, quantum := range (qdisc.Shape{Rate: s.rate}).Quanta(ethernet, services) {
		l := &s.lanes[i]
		l.quantum, l.ceiling = cmp.Or(int(quantum), l.quantum, fullFrame), services[i].Ceiling
	}
}

func (s *shaper) sample() qdisc.Sample {
	out := qdisc.Sample{
		Express: s.lanes[qdisc.ExpressLane].Stats, Bulk: s.lanes[qdisc.BulkLane].Stats, Own: make([]qdisc.Stats, s.own),
		Lanes: true, Rate: s.rate, Limit: s.limit, Burst: qdisc.Shape{Rate: s.rate}.Credit(ethernet) + fullFrame,
	}
	own := s.lanes[qdisc.FirstOwnLane:]
	for i := range own {
		if out.AllOwn = out.AllOwn.Plus(own[i].Stats); i < s.own {
			out.Own[i] = own[i].Stats
		}
	}
	out.Stats = out.Express.Plus(out.Bulk).Plus(out.AllOwn)
	return out
}

func (s *shaper) enqueue(p *packet, lane qdisc.Lane) {
	if lane < qdisc.ExpressLane || int(lane) >= int(qdisc.FirstOwnLane)+s.own {
		lane = qdisc.BulkLane
	}
	l := &s.lanes[lane]
	if l.Backlog+p.size > s.limit {
		l.Drops++
		return
	}
	s.used = max(s.used, lane+1)
	p.queuedAt, p.apart, l.packets = s.clock.now, lane >= qdisc.FirstOwnLane, append(l.packets, p)
	l.Backlog, l.Waiting = l.Backlog+p.size, l.Waiting+1
	s.serve()
}

func (s *shaper) serve() {
	for now, express := s.clock.now, &s.lanes[qdisc.ExpressLane]; ; {
		due := s.expressPaidAt
		if len(express.packets) == 0 {
			due = max(s.paidAt, s.firstPaid())
		}
		if due == never {
			return
		}
		if due = max(due, s.until); due > now {
			s.timer.set(due)
			return
		}
		l := express
		if len(express.packets) == 0 {
			l = s.takeTurn()
		}
		p := l.packets[0]
		l.packets, l.Backlog, l.Waiting, l.Sent = l.packets[1:], l.Backlog-p.size, l.Waiting-1, l.Sent+uint64(p.size)
		cost := seconds(float64(p.size) / float64(s.rate))
		if s.paidAt = max(s.paidAt, now-s.credit) + cost; l == express {
			s.expressPaidAt = max(s.expressPaidAt, now-s.credit) + cost
		}
		if p.waited += now - p.queuedAt; p.data && now-p.queuedAt > heldFrom {
			p.source.hold()
		}
		s.leave(p)
	}
}

const never = time.Duration(math.MaxInt64)

// firstPaid returns when the ceilings let one of the lanes that take turns send a packet.
func (s *shaper) firstPaid() time.Duration {
	first := never
	for i := qdisc.BulkLane; i < s.used; i++ {
		if l := &s.lanes[i]; len(l.packets) > 0 {
			first = min(first, l.paidAt)
		}
	}
	return first
}

// takeTurn returns the lane that sends next, and charges it for its first packet.
// A lane keeps the turn until it is empty, or has spent more than it had.
func (s *shaper) takeTurn() *lane {
	next := func() { s.turn = max((s.turn+1)%s.used, qdisc.BulkLane) }
	for len(s.lanes[s.turn].packets) == 0 || s.lanes[s.turn].paidAt > s.clock.now {
		next()
	}
	l := &s.lanes[s.turn]
	if l.deficit -= int(l.packets[0].size); l.deficit < 0 {
		l.deficit += l.quantum
		next()
	} else if len(l.packets) == 1 {
		next()
	}
	if l.ceiling != 0 {
		l.paidAt = max(l.paidAt, s.clock.now-qdisc.CeilingCredit(ethernet, l.ceiling)) + seconds(float64(l.packets[0].size)/float64(l.ceiling))
	}
	return l
}
