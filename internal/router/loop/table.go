package loop

import (
	"cmp"
	"math"
	"slices"
	"time"

	"acns/config"
	"acns/internal/router/dataplane"
	"acns/internal/router/share"
	"acns/marker"
)

const (
	// When a table is full, the slowest 1/displaceDivisor of its flows make room, so
	// that a crowd costs one sort for many newcomers. They must have had probation
	// to show their rate, which covers slow start on a long path.
	displaceDivisor = 8
	probation       = time.Second
	// restAfter is the silence after which a flow needs less attention. It is longer
	// than a delayed ACK takes.
	restAfter = 200 * time.Millisecond
	// forgetAfter is the silence after which a flow loses its record. It outlasts
	// the first retransmission timeouts.
	forgetAfter = 2 * time.Second
	// A question about NAT takes some tens of microseconds, so lookupsPerTurn keep
	// a turn under a millisecond.
	lookupsPerTurn = 16
	// A flow's first packets reach conntrack only after they have been queued. So it
	// is asked lookupTries times, lookupGap apart, which outlasts a crowd's buffer.
	lookupTries = 12
	lookupGap   = 50 * time.Millisecond
	// Youth is to cover a short transfer. On a link under thinLink (1 Mbit/s) even a small
	// picture would outlast it, so there flows age more slowly, in proportion.
	thinLink = 125_000.0
)

// table holds the records of one direction's busy flows. The bytes of all other
// flows are counted together.
type table struct {
	flows   []*flow
	byEntry map[Entry]*flow
	hosts   map[[16]byte]*host
	vacant  []uint16 // numbers that hosts have left

	displaceAt time.Duration // no flow ends its probation before
	turnedAway uint64        // the times that the cap has refused a flow, or ended its record

	// What the latest turn found.
	unlisted      uint32  // the Conditioner's count
	listed, light float64 // bytes since the turn before, of the flows and of all others
	tcpRate       float64
	lively        bool    // some flow needs the loop's full pace
	shortestTrip  float64 // of those flows; zero if one's is unknown
	heavy         bool    // some flow takes more than a call does
}

// host is one of those among which the link is shared first.
type host struct {
	share.Host
	number            uint16  // by which a dataplane knows it
	background, total float64 // rates
	seenAt            time.Duration
}

func newTable() table { return table{byEntry: map[Entry]*flow{}, hosts: map[[16]byte]*host{}} }

// follow gives a flow a record. One that finds no room is released, so its bytes
// still count, and it is listed again the sooner the more it sends.
func (s *side) follow(now time.Duration, e Entry, c Connection) {
	if s.byEntry[e] != nil {
		return // a place that was taken over in the meantime is listed twice
	}
	if len(s.flows) == dataplane.MaxOrders && now >= s.displaceAt {
		s.displace(now)
	}
	counters, ok := e.Counters(now)
	if !ok {
		return
	}
	if len(s.flows) == dataplane.MaxOrders {
		s.turnedAway++
		e.Release()
		return
	}
	f := newFlow(now, e, c, counters)
	if isCrowd(len(s.flows)) { // it was without a record for lack of room, and not for a pause
		f.resumedAt = c.Born
	}
	if now-c.Born < handshakeLife {
		f.discountHandshake(s.link.standing) // a page's own first flights came after its handshakes
	}
	s.flows, s.byEntry[e] = append(s.flows, f), f
}

// displace lets the slowest flows go.
func (s *side) displace(now time.Duration) {
	slices.SortFunc(s.flows, bySpeed)
	room := len(s.flows) / displaceDivisor
	slowest := slices.DeleteFunc(s.flows[:len(s.flows)/2], func(f *flow) bool {
		if room == 0 || now-f.followedAt < probation {
			return false
		}
		room--
		s.turnedAway++
		s.release(f)
		return true
	})
	s.flows, s.displaceAt = append(slowest, s.flows[len(s.flows)/2:]...), now+probation/displaceDivisor
}

func (s *side) release(f *flow) {
	s.orderFlow(f, dataplane.Order{})
	f.entry.Release()
	delete(s.byEntry, f.entry)
}

// readFlows brings the records up to date, and lets go of the flows that have ended.
func (s *side) readFlows(now time.Duration, unlisted uint32) {
	s.light, s.unlisted = rise(s.unlisted, unlisted), unlisted
	s.listed, s.tcpRate, s.lively, s.shortestTrip, s.heavy = 0, 0, false, math.Inf(1), false
	rate, delay, idle := float64(s.link.sample.Rate), s.link.queued+s.link.modem, s.remote.Idle()
	s.flows = slices.DeleteFunc(s.flows, func(f *flow) bool {
		c, ok := f.entry.Counters(now)
		if !ok || f.over() && c.Bytes == f.last.Bytes {
			s.release(f)
			return true
		}
		s.listed += rise(f.last.Bytes, c.Bytes)
		f.ranked = f.ranked && c.DSCP == f.last.DSCP
		was := f.limit
		if f.isApart() && rate != 0 {
			f.observe(now, &c, delay-s.link.queued+s.lanes.of(f.waitsIn()).queued, idle)
		} else {
			f.observe(now, &c, delay, idle)
		}
		change(s, now, f, "limit", was, f.limit)
		if f.Segment != 0 {
			s.tcpRate += f.rate()
		}
		return false
	})
	if s.bottleneck != nil {
		s.rankFlows(now)
	}
}

// rankFlows finds out whose the flows are, and how much attention they need.
func (s *side) rankFlows(now time.Duration) {
	s.lookUpFlows(now)
	rate := s.link.sample.Rate
	for _, f := range s.flows {
		if s.rank(now, f); rate == 0 {
			continue // without a link to divide, no flow needs more than that
		}
		s.heavy = s.heavy || f.rate() > float64(callRate(rate))
		if f.silence() < restAfter && (f.means == steered || f.lane != 0 || f.rate() > float64(rate)/lightDivisor) {
			s.lively, s.shortestTrip = true, min(s.shortestTrip, f.roundTrip.total()-f.roundTrip.queue)
		}
	}
	if s.heavy && s.bottleneck.Config.Auto { // a sample is only as exact as the readings are frequent
		s.lively, s.shortestTrip = true, 0
	}
	for address, h := range s.hosts {
		if h.Stake = marker.HostStake(marker.Rate(h.background), marker.Rate(h.total)).Float(); h.seenAt != now {
			delete(s.hosts, address)
			s.vacant = append(s.vacant, h.number)
		}
		h.background, h.total = 0, 0
	}
}

// lookUpFlows asks about the fastest flows first. Until it has its answer, a flow's order
// may miss it in the dataplane, and a crowd's questions take seconds.
func (s *side) lookUpFlows(now time.Duration) {
	var due []*flow
	for _, f := range s.flows {
		if f.lookups < lookupTries && now >= f.lookUpAt {
			due = append(due, f)
		}
	}
	if len(due) > lookupsPerTurn {
		slices.SortFunc(due, func(a, b *flow) int { return bySpeed(b, a) })
	}
	for _, f := range due[:min(len(due), lookupsPerTurn)] {
		s.lookUp(now, f)
	}
}

func bySpeed(a, b *flow) int { return cmp.Compare(a.rate(), b.rate()) }

// lookUp finds a flow's inside address.
func (s *side) lookUp(now time.Duration, f *flow) {
	inside, certain := f.entry.Inside()
	if f.lookups, f.lookUpAt = f.lookups+1, now+lookupGap; certain {
		f.lookups = lookupTries
	}
	if inside != f.inside {
		s.orderFlow(f, dataplane.Order{})
		f.inside, f.ranked = inside, false
	}
	if c := f.entry.Connection(now); c.WindowUnit != f.WindowUnit || c.Segment != f.Segment {
		f.setConnection(c)
	}
}

// ageOf returns the age that a flow's stake goes by.
func (s *side) ageOf(f *flow) time.Duration {
	return duration(f.age().Seconds() * min(cmp.Or(s.link.rate, thinLink)/thinLink, 1))
}

// rank gives a flow its priority, its stake, its host and the means that it obeys.
func (s *side) rank(now time.Duration, f *flow) {
	b, was := s.bottleneck, f.means
	if !f.ranked {
		f.ranked, f.priority = true, b.policy.Priority(&f.inside, f.last.DSCP)
	}
	// Commands go by the bulk lane's queue, which cannot form while a part of the link is withheld.
	if f.means = b.meansFor(&f.Connection, &f.last); f.means == commanded && s.link.withheld > 0 {
		f.means = signalled
	}
	change(s, now, f, "means", was, f.means)
	f.Stake, f.Host, f.hostNumber = b.policy.Law.Stake(f.priority, s.ageOf(f)).Float(), nil, 0
	if b.policy.ShareBy == config.ByFlow {
		return
	}
	address := b.policy.Host(&f.inside)
	h := s.hosts[address]
	if h == nil {
		h = &host{number: uint16(len(s.hosts) + 1)}
		if last := len(s.vacant) - 1; last >= 0 {
			h.number, s.vacant = s.vacant[last], s.vacant[:last]
		}
		s.hosts[address] = h
	}
	if h.total += f.rate(); f.priority == marker.Background {
		h.background += f.rate()
	}
	f.Host, f.hostNumber, h.seenAt = &h.Host, h.number, now
}
