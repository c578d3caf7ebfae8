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
)

// peer is one far address.
type peer struct {
	samples [8]struct{ at, delay time.Duration } // the latest first; one a turn covers filterSpan
	base    time.Duration
	rate    marker.Rate
	trusted bool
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

func (p *peer) add(now time.Duration, s Sample) {
	if p.samples[0].at != now {
		copy(p.samples[1:], p.samples[:])
	} else if p.samples[0].delay < s.Delay {
		return
	}
	p.samples[0].at, p.samples[0].delay, p.base = now, s.Delay, s.Base
}

// delay returns the filtered delay, and how far the samples spread above it.
func (p *peer) delay(now time.Duration) (least, spread time.Duration, ok bool) {
	latest := p.samples[0]
	if latest.at == 0 || now-latest.at > sampleLife+p.base {
		return 0, 0, false
	}
	least = latest.delay
	for i, s := range p.samples {
		if age := latest.at - s.at; s.at == 0 || age > filterSpan && (i >= filterSamples || age > filterReach) {
			break
		}
		least = min(least, s.delay)
	}
	return least, latest.delay - least, true
}

// signal is the peers' joint view of our link.
type signal struct {
	Sample
	spread time.Duration
	ok     bool
	byTCP  bool // it would be ok without pings
}

// consult returns the peers' view, and forgets the rates and the silent peers.
func (all peers) consult(now time.Duration) (s signal) {
	var byTCP int
	var total, heard marker.Rate
	var pinged bool
	for address, p := range all {
		delay, spread, ok := p.delay(now)
		// Equal delays are common, and the map's order must not decide between them.
		if ok && (byTCP == 0 && !pinged || cmp.Or(cmp.Compare(delay, s.Delay), cmp.Compare(p.base, s.Base), cmp.Compare(spread, s.spread)) < 0) {
			s.Sample, s.spread = Sample{delay, p.base}, spread
		}
		switch {
		case ok && p.trusted:
			pinged = true
		case ok:
			byTCP, heard = byTCP+1, heard+p.rate
		case p.rate == 0:
			delete(all, address)
		}
		total, p.rate = total+p.rate, 0
	}
	s.byTCP = byTCP > 1 || byTCP == 1 && float64(heard) >= loneMajority*float64(total)
	s.ok = s.byTCP || pinged
	return s
}
