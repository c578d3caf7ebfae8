package capacity

import (
	"time"

	"acns/marker"
)

const (
	// A peer is believed on its own only while it has this part of the traffic,
	// which one of two equal flows does not reach.
	loneMajority = 0.6
	// Several are while they have a quorum of it. Less may be all that they can send, and then
	// no cut would ever end their delay.
	quorum = 0.25
)

// signal is the peers' joint view of our link.
type signal struct {
	testimony
	ok     bool
	byTCP  bool   // it would be ok without pings
	source Source // the surest

	tcp      testimony // the same without pings
	answered bool      // some of that is from an Answer

	pinged  bool // there has been a Ping within PingLife
	counted bool // a quorum of the traffic shows its losses
	wanting bool // some flow would send more
	spared  bool // one such has had no part in the link's loss
	untimed demand
}

// consult returns the peers' view, and forgets their traffic and the silent ones.
// Peers that are upheld need no quorum.
func (all peers) consult(now time.Duration, upheld bool) (s signal) {
	total := all.ignoreBystanders(now)
	isPart := func(rate marker.Rate, part float64) bool { return float64(rate) >= part*float64(total) }
	var timed, heard marker.Rate
	var byTCP int
	for address, p := range all {
		t, answers := p.testify(now), p.answers(now)
		if t.given && !p.ignored {
			s.add(t)
			if s.source = max(s.source, p.source); answers {
				s.ok = s.ok || p.source == Ping || isPart(p.all, quorum)
			} else {
				byTCP, heard = byTCP+1, heard+p.timed
				s.tcp.add(t)
				s.answered = s.answered || p.source == Answer
			}
		}
		if !t.given && !answers && p.traffic == (traffic{}) {
			delete(all, address)
		}
		s.note(now, p)
		timed, p.traffic = timed+p.timed, traffic{}
	}
	s.counted = isPart(timed, quorum)
	s.byTCP = byTCP > 0 && (upheld || isPart(heard, loneMajority)) || byTCP > 1 && isPart(heard, quorum)
	s.ok = s.ok || s.byTCP
	return s
}

// note takes what a peer's flows want.
func (s *signal) note(now time.Duration, p *peer) {
	if p.wanting {
		p.wantedAt = now
	}
	if p.answers(now) {
		s.pinged = s.pinged || p.source == Ping
	} else {
		s.untimed = s.untimed.or(p.untimed)
	}
	s.wanting, s.spared = s.wanting || p.wanting || p.untimed.wanting, s.spared || p.isSpared(now)
}

// ignoreBystanders takes the say from peers that may lie ahead of the slow link, unless they
// have something to lose by that. It returns the traffic of the others.
func (all peers) ignoreBystanders(now time.Duration) (rest marker.Rate) {
	var total marker.Rate
	var farther bool
	for _, p := range all {
		total, farther = total+p.all, farther || !p.near && (p.timed > 0 || p.answers(now))
	}
	for _, p := range all {
		if p.ignored = farther && p.near && !p.wanting && 2*p.timed < total && !p.answers(now); !p.ignored {
			rest += p.all
		}
	}
	return rest
}
