package capacity

import (
	"cmp"
	"net/netip"
	"time"

	"acns/marker"
)

const (
	// A peer's delay is the least of its samples in filterSpan, or of its last
	// filterSamples within filterReach. ACKs and bursts only ever add to a sample.
	// The span is six turns, and the reach covers Linux's delayed ACK.
	filterSpan    = 24 * time.Millisecond
	filterSamples = 3
	filterReach   = 50 * time.Millisecond
	// A peer without a sample for this long, and a round trip, has no say.
	// It is the longest that a receiver delays an ACK.
	sampleLife = 200 * time.Millisecond
	// A peer is believed on its own only while it has this part of the traffic,
	// which one of two equal flows does not reach.
	loneMajority = 0.6
	// Several are while they have a quorum of it. Less may be all that they can send, and then
	// no cut would ever end their delay.
	quorum = 0.25
	// PingLife without an answer is longer than a modem's queue can cause.
	PingLife = 2 * time.Second
	// Near is the round trip under which a host may lie ahead of the slow link. It covers a
	// modem's own router behind Wi-Fi or USB.
	Near = 5 * time.Millisecond
	// A peer has no part in the link's loss once it has been spared so many segments. A policer
	// drops unevenly, and in the simulator often spared a peer half as many.
	sparedSegments = 10
)

// peer is one far address.
type peer struct {
	samples [8]struct{ at, delay time.Duration } // the latest first; one a turn covers filterSpan
	latest  Sample
	source  Source
	near    bool
	ignored bool // in the latest step
	traffic
	losses
}

// traffic is a peer's in one step.
type traffic struct {
	timed, all marker.Rate
	wanting    bool // a timed flow would send more
	untimed    demand
}

// demand says whether among some flows one wants more, one is new, and one is both.
type demand struct{ wanting, arrived, newcomer bool }

func (d demand) or(other demand) demand {
	return demand{d.wanting || other.wanting, d.arrived || other.arrived, d.newcomer || other.newcomer}
}

// losses is a peer's part in the link's.
type losses struct {
	sent     float64 // segments, in the span under way
	resent   bool
	owed     float64 // segments that it would have lost since it last did, at the link's loss
	loses    bool
	wantedAt time.Duration
}

// peers combines what the far ends say. Our link delays them all, so its queue is
// the least that any of them sees. Neither a slow server nor one that lies can
// therefore raise it while there is another.
type peers map[netip.Addr]*peer

func (all peers) find(address netip.Addr) *peer {
	p := all[address]
	if p == nil {
		p = &peer{}
		all[address] = p
	}
	return p
}

func (p *peer) add(now time.Duration, s Sample, source Source) {
	if p.samples[0].at != now {
		copy(p.samples[1:], p.samples[:])
	} else if p.samples[0].delay < s.Delay {
		return
	}
	p.samples[0].at, p.samples[0].delay, p.latest, p.source = now, s.Delay, s, source
}

func (p *peer) carry(f Flow) {
	if f.Gauge == nil {
		p.all += min(f.Rate, f.Share) // the shaper holds it to that
		p.untimed = p.untimed.or(demand{f.Wanting, f.New, f.Wanting && f.New})
		return
	}
	p.all += f.Rate
	p.timed, p.wanting, p.near = p.timed+f.Rate, p.wanting || f.Wanting, f.Gauge.base < Near
	p.sent, p.resent = p.sent+f.Sent, p.resent || f.Resent > 0
}

// testimony is the least delay that some peers show.
type testimony struct {
	Sample
	spread time.Duration // of the samples above it
	given  bool
}

// testify returns the peer's filtered delay, unless its samples are old.
func (p *peer) testify(now, life time.Duration) testimony {
	latest := p.samples[0]
	if latest.at == 0 || now-latest.at > life+p.latest.Base {
		return testimony{}
	}
	t := testimony{Sample: p.latest, given: true}
	t.Delay = latest.delay
	for i, s := range p.samples {
		if age := latest.at - s.at; s.at == 0 || age > filterSpan && (i >= filterSamples || age > filterReach) {
			break
		}
		t.Delay = min(t.Delay, s.delay)
	}
	t.spread = latest.delay - t.Delay
	return t
}

func (t *testimony) add(other testimony) {
	oneWay := t.OneWay || other.OneWay
	// Equal delays are common, and the map's order must not decide between them.
	if !t.given || cmp.Or(cmp.Compare(other.Delay, t.Delay), cmp.Compare(other.Base, t.Base), cmp.Compare(other.spread, t.spread)) < 0 {
		*t = other
	}
	t.OneWay = oneWay
}

// signal is the peers' joint view of our link.
type signal struct {
	testimony
	ok     bool
	byTCP  bool   // it would be ok without pings
	source Source // the surest

	pinged  bool // there has been a Ping within PingLife
	counted bool // a quorum of the traffic shows its losses
	wanting bool // some flow would send more
	spared  bool // one such has had no part in the link's loss
	untimed demand
}

// consult returns the peers' view, and forgets their traffic and the silent ones.
// Peers that are upheld need neither a quorum nor fresh samples.
func (all peers) consult(now time.Duration, upheld bool) (s signal) {
	var total, heard, ignored, counted marker.Rate
	var farther bool
	for _, p := range all {
		total += p.all
		farther = farther || !p.near && p.timed > 0
	}
	byTCP, life := 0, sampleLife
	if upheld {
		life = upheldFor
	}
	for address, p := range all {
		t, answers := p.testify(now, life), p.source >= PeerPing && now-p.samples[0].at < PingLife
		if p.wanting {
			p.wantedAt = now
		}
		// One that may lie ahead of the slow link has no say, unless it has something to lose.
		p.ignored = farther && p.near && !p.wanting && 2*p.timed < total && !answers
		switch {
		case !t.given && !answers && p.traffic == traffic{}:
			delete(all, address)
		case p.ignored:
			ignored += p.all
		case !t.given:
		default:
			s.add(t)
			if s.source = max(s.source, p.source); answers {
				s.ok = s.ok || p.source == Ping || float64(p.all) >= quorum*float64(total)
			} else {
				byTCP, heard = byTCP+1, heard+p.timed
			}
		}
		if !answers {
			s.untimed = s.untimed.or(p.untimed)
		}
		s.pinged, counted = s.pinged || answers && p.source == Ping, counted+p.timed
		s.wanting, s.spared = s.wanting || p.wanting || p.untimed.wanting, s.spared || p.isSpared(now)
		p.traffic = traffic{}
	}
	s.counted = float64(counted) >= quorum*float64(total)
	total -= ignored
	quorate := upheld || float64(heard) >= quorum*float64(total)
	s.byTCP = byTCP > 1 && quorate || byTCP == 1 && float64(heard) >= loneMajority*float64(total)
	s.ok = s.ok || s.byTCP
	return s
}

// isSpared reports whether a peer has had no part in the link's loss, although it has lately wanted more.
func (p *peer) isSpared(now time.Duration) bool {
	return !p.loses && p.timed > 0 && p.wantedAt > 0 && now-p.wantedAt < busyLife
}

// rebase takes a delay that has turned out to be the path's off all samples.
func (all peers) rebase(by time.Duration) {
	for _, p := range all {
		for i := range p.samples {
			p.samples[i].delay -= by
		}
	}
}

// shareLoss takes a span's loss, which is zero unless it was heavy.
func (all peers) shareLoss(loss float64) {
	for _, p := range all {
		if p.owed += loss * p.sent; loss > 0 && p.resent {
			p.owed, p.loses = 0, true
		}
		p.loses, p.sent, p.resent = p.loses && p.owed < sparedSegments, 0, false
	}
}
