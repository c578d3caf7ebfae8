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

// demand says whether among some flows one wants more, and whether such a one is new.
type demand struct{ wanting, newcomer bool }

func (d demand) or(other demand) demand {
	return demand{d.wanting || other.wanting, d.newcomer || other.newcomer}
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
		p.untimed = p.untimed.or(demand{f.Wanting, f.Wanting && f.New})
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
func (p *peer) testify(now time.Duration) testimony {
	latest := p.samples[0]
	if latest.at == 0 || now-latest.at > sampleLife+p.latest.Base {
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

// answers reports whether a peer answers pings.
func (p *peer) answers(now time.Duration) bool {
	return p.source >= PeerPing && now-p.samples[0].at < PingLife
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
