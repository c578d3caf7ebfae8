package probe

import (
	"net/netip"
	"slices"
	"time"
)

const (
	// maxHops reaches past a modem, a second router and a mobile network's silent hops. A
	// queue that lies farther away is not the subscriber's own.
	maxHops = 6
	// traceInterval keeps well under the one ICMP error a second that routers allow themselves.
	traceInterval = 10 * time.Second
	// A sweep pings all hops at once. Without a witness sweeps take the place of its pings,
	// and with one they only check the choice.
	searchInterval = maxHops * pingInterval
	checkInterval  = 500 * time.Millisecond
	// A hop has a say for heardLife after its answer, which covers four checks.
	heardLife = 2 * time.Second
	// clearQueue is over twice what acnsd aims for, and beyond the noise of a router's answers.
	clearQueue = 10 * time.Millisecond
	// A request adds one to what a hop owes, and an answer takes two off. So one that answers
	// half owes only what is under way. It is not chosen while it owes fitDebt, a second
	// of pings, and is given up at maxDebt.
	fitDebt, maxDebt = 50, 100
)

// hop is a router on the way to the Internet.
type hop struct {
	address netip.Addr
	least   time.Duration    // round trip
	swept   [2]time.Duration // its round trips in the latest sweeps
	heardAt time.Duration
	debt    int
}

// delay returns the queue that has stood before the hop in two sweeps.
func (h *hop) delay() time.Duration { return max(min(h.swept[0], h.swept[1])-h.least, 0) }

func (h *hop) isHeard(now time.Duration) bool { return h.heardAt != 0 && now-h.heardAt < heardLife }

// finder looks for a witness: the nearest hop that lies beyond the slow link. A queue at
// that link delays the answers of all hops beyond it, and of none before. It is pure.
type finder struct {
	hops    [maxHops]hop // the nearest first
	witness *hop         // one of those, or nil

	traceAt           time.Duration // when the next trace may be sent
	sweptAt, pingedAt time.Duration
}

// ask sends the requests that are due. Without a peer, none is.
func (f *finder) ask(now time.Duration, peer netip.Addr, send func(request)) {
	if !peer.IsValid() {
		return
	}
	ping := func(h *hop, sweep bool) {
		if h.debt = min(h.debt+1, maxDebt); h.debt == maxDebt && h == f.witness {
			f.witness = nil
		}
		send(request{to: h.address, sweep: sweep})
	}
	interval := checkInterval
	if f.witness == nil {
		interval = searchInterval
	}
	switch {
	case f.witness == nil && now >= f.traceAt:
		f.traceAt = now + traceInterval
		for limit := range uint8(maxHops) {
			send(request{to: peer, hopLimit: limit + 1})
		}
	case now-f.sweptAt >= interval:
		for i := range f.hops {
			if h := &f.hops[i]; h.address.IsValid() {
				f.sweptAt = now
				ping(h, true)
			}
		}
	case f.witness != nil && now-f.pingedAt >= pingInterval:
		f.pingedAt = onPace(f.pingedAt, now)
		ping(f.witness, false)
	}
}

// take notes an answer, and returns the witness if the answer is a ping's from there.
func (f *finder) take(now time.Duration, a answer) *hop {
	at := slices.IndexFunc(f.hops[:], func(h hop) bool { return h.address == a.from })
	if a.hopLimit != 0 {
		f.place(at, a)
		return nil
	}
	if at < 0 {
		return nil
	}
	h := &f.hops[at]
	if h.debt = max(h.debt-2, 0); !h.isHeard(now) {
		h.debt = 0 // an outage is not the hop's fault
	}
	if h.least, h.heardAt = min(h.least, a.rtt), now; a.sweep {
		h.swept = [2]time.Duration{a.rtt, h.swept[0]}
		f.choose(now, at)
	}
	if h != f.witness {
		return nil
	}
	return h
}

// place notes who has answered a trace. at is its place so far, or negative. A near peer
// answers every request from its own distance on, and keeps the nearest place.
func (f *finder) place(at int, a answer) {
	h := hop{address: a.from, least: a.rtt}
	to := int(a.hopLimit) - 1
	if at >= 0 {
		if f.hops[at].least = min(f.hops[at].least, a.rtt); at <= to {
			return
		}
		h, f.hops[at] = f.hops[at], hop{}
	}
	f.hops[to], f.witness = h, nil
}

// choose follows a sweep's answer from a hop. If that is the farthest to answer and has met
// a queue, the witness is the nearest from which on all have met half of it.
func (f *finder) choose(now time.Duration, at int) {
	queue := f.hops[at].delay()
	if queue < clearQueue || slices.ContainsFunc(f.hops[at+1:], func(h hop) bool { return h.isHeard(now) }) {
		return
	}
	for i := at; i >= 0; i-- {
		switch h := &f.hops[i]; {
		case !h.isHeard(now):
		case h.delay() < queue/2:
			return
		case h.debt < fitDebt:
			f.witness = h
		}
	}
}
