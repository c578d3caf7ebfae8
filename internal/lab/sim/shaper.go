package sim

import (
	"time"

	"acns/internal/router/qdisc"
	"acns/marker"
)

// shaper acts like acnsd's two HTB classes. A packet is sent first and paid for
// afterwards. An express one waits only for those of its own lane.
type shaper struct {
	*stall
	timer         *timer
	leave         func(*packet)
	rate          marker.Rate
	credit        time.Duration // that an idle class may save up
	limit         uint32        // of each lane
	express, bulk lane
	// When the link, and the express lane, will have paid for what they have sent.
	paidAt, expressPaidAt time.Duration
}

type lane struct {
	packets []*packet
	qdisc.Stats
}

func (s *shaper) start(st *stall, rate marker.Rate, leave func(*packet)) {
	s.stall, s.leave, s.timer = st, leave, st.clock.timer(s.serve)
	s.setRate(rate)
}

func (s *shaper) setRate(rate marker.Rate) {
	s.rate, s.credit = rate, seconds(float64(qdisc.Shape{Rate: rate}.Credit(ethernet))/float64(rate))
}

func (s *shaper) sample() qdisc.Sample {
	return qdisc.Sample{
		Stats: s.express.Plus(s.bulk.Stats), Express: s.express.Stats, Bulk: s.bulk.Stats,
		Rate: s.rate, Burst: qdisc.Shape{Rate: s.rate}.Credit(ethernet) + fullFrame,
	}
}

func (s *shaper) enqueue(p *packet, express bool) {
	l := &s.bulk
	if express {
		l = &s.express
	}
	if l.Backlog+p.size > s.limit {
		l.Drops++
		return
	}
	p.queuedAt, l.packets = s.clock.now, append(l.packets, p)
	l.Backlog, l.Waiting = l.Backlog+p.size, l.Waiting+1
	s.serve()
}

func (s *shaper) serve() {
	for now := s.clock.now; ; {
		l, due := &s.bulk, s.paidAt
		if len(s.express.packets) > 0 {
			l, due = &s.express, s.expressPaidAt
		}
		if len(l.packets) == 0 {
			return
		}
		if due = max(due, s.until); due > now {
			s.timer.set(due)
			return
		}
		p := l.packets[0]
		l.packets, l.Backlog, l.Waiting, l.Sent = l.packets[1:], l.Backlog-p.size, l.Waiting-1, l.Sent+uint64(p.size)
		cost := seconds(float64(p.size) / float64(s.rate))
		if s.paidAt = max(s.paidAt, now-s.credit) + cost; l == &s.express {
			s.expressPaidAt = max(s.expressPaidAt, now-s.credit) + cost
		}
		p.waited += now - p.queuedAt
		s.leave(p)
	}
}
