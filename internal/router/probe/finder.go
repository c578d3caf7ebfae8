package probe

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"acns/internal/router/capacity"
)

const (
	// maxHops reaches past a modem, a second router and a mobile network's silent hops. A
	// queue that lies farther away is not the subscriber's own.
	maxHops = 6
	// homeHops may be the subscriber's own: another router, and a modem that routes.
	homeHops = 2
	// traceInterval keeps well under the one ICMP error a second that routers allow themselves.
	// With a witness, a trace each retraceInterval adds the hops that earlier ones have missed.
	traceInterval, retraceInterval = 10 * time.Second, time.Minute
	// A sweep pings all hops at once. Without a witness sweeps take the place of its pings,
	// and with one they only check the choice.
	searchInterval = maxHops * pingInterval
	checkInterval  = 500 * time.Millisecond
	// A hop has a say for heardLife after its answer, which covers four checks.
	heardLife = 2 * time.Second
	// clearQueue is over twice what acnsd aims for, and beyond the noise of a router's answers.
	clearQueue = 10 * time.Millisecond
	// A queue must stand in firstSweeps to give a witness, and in laterSweeps to change it. A
	// router that is busy for a moment then does not take a good witness's place.
	firstSweeps, laterSweeps = 2, 4
	// A request adds one to what a hop owes, and an answer takes two off. So one that answers
	// half owes only what is under way. It is not chosen while it owes fitDebt, a second
	// of pings, and is given up at maxDebt.
	fitDebt, maxDebt = 50, 100
)

// hop is a router on the way to the Internet.
type hop struct {
	address netip.Addr
	isPeer  bool // it is the far end that was traced
	// least is its least round trip since the trace before the latest, and lately since the latest.
	least, lately time.Duration
	swept         [laterSweeps]time.Duration // its round trips in sweeps, the latest first
	heardAt       time.Duration
	debt          int
}

// delay returns the queue that has stood before the hop in its latest sweeps.
func (h *hop) delay(sweeps int) time.Duration { return max(slices.Min(h.swept[:sweeps])-h.least, 0) }

func (h *hop) isHeard(now time.Duration) bool { return h.heardAt != 0 && now-h.heardAt < heardLife }

// Finder looks for a witness: the nearest hop that lies beyond the slow link. A queue at
// that link delays the answers of all hops beyond it, and of none before. It is pure.
type Finder struct {
	hops    [maxHops]hop // the nearest first
	witness *hop         // one of those, or nil

	tracedAt, sweptAt, pingedAt time.Duration
}

// Ask sends the requests that are due. Without a peer, none is.
func (f *Finder) Ask(now time.Duration, peer netip.Addr, send func(Request)) {
	if !peer.IsValid() {
		return
	}
	ping := func(h *hop, sweep bool) {
		if h.debt = min(h.debt+1, maxDebt); h.debt == maxDebt && h == f.witness {
			f.witness = nil
		}
		send(Request{To: h.address, sweep: sweep})
	}
	traceAfter, sweepAfter := retraceInterval, checkInterval
	if f.witness == nil {
		traceAfter, sweepAfter = traceInterval, searchInterval
	} else if f.witness.isPeer && f.witness.address != peer {
		traceAfter = traceInterval
	}
	switch {
	case f.tracedAt == 0 || now-f.tracedAt >= traceAfter:
		f.trace(now, peer, send)
	case now-f.sweptAt >= sweepAfter:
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

// trace asks who lies at each distance towards a peer. It also lets each hop forget its
// older round trips, since a path may have grown.
func (f *Finder) trace(now time.Duration, peer netip.Addr, send func(Request)) {
	f.tracedAt = now
	f.forgetPeers(peer)
	for i := range f.hops {
		h := &f.hops[i]
		h.least, h.lately = cmp.Or(h.lately, h.least), 0
		send(Request{To: peer, HopLimit: uint8(i + 1)})
	}
}

// Take notes an answer, and passes it on if it is the witness's.
func (f *Finder) Take(a Answer, to Listener) {
	if h := f.take(a); h != nil {
		to.Probed(Echo{At: a.At, From: h.address, RTT: a.RTT, Least: h.least, FromPeer: h.isPeer})
	}
}

// take notes an answer, and returns the witness if the answer is a ping's from there.
func (f *Finder) take(a Answer) *hop {
	at := slices.IndexFunc(f.hops[:], func(h hop) bool { return h.address == a.From })
	if a.HopLimit != 0 {
		f.place(at, a)
		return nil
	}
	if at < 0 {
		return nil
	}
	h := &f.hops[at]
	if h.debt = max(h.debt-2, 0); !h.isHeard(a.At) {
		h.debt = 0 // an outage is not the hop's fault
	}
	h.least, h.lately, h.heardAt = min(h.least, a.RTT), min(cmp.Or(h.lately, a.RTT), a.RTT), a.At
	if !h.isPeer && f.isBeyond(at) {
		f.forgetPeers(netip.Addr{})
	}
	if a.sweep {
		copy(h.swept[1:], h.swept[:])
		h.swept[0] = a.RTT
		f.choose(a.At, at)
	}
	if h != f.timed(a.At) {
		return nil
	}
	return h
}

// timed returns the hop whose delay stands for the link's, if any. Until one has shown a
// queue, that is the farthest, unless even that may lie ahead of the slow link.
func (f *Finder) timed(now time.Duration) *hop {
	if f.witness != nil {
		return f.witness
	}
	for i := range slices.Backward(f.hops[:]) {
		if h := &f.hops[i]; h.isHeard(now) && f.isBeyond(i) {
			return h
		}
	}
	return nil
}

// isBeyond reports whether a hop is too far to lie ahead of the slow link.
func (f *Finder) isBeyond(at int) bool {
	return at >= homeHops || f.hops[at].least >= capacity.Near
}

// forgetPeers drops all far ends but one. They stand in only where no router beyond the link answers.
func (f *Finder) forgetPeers(but netip.Addr) {
	for i := range f.hops {
		if h := &f.hops[i]; h.isPeer && h.address != but {
			if *h = (hop{}); h == f.witness {
				f.witness = nil
			}
		}
	}
}

// place notes who has answered a trace. at is its place so far, or negative. A near peer
// answers every request from its own distance on, and keeps the nearest place. The witness
// keeps its own, whichever way the trace has taken.
func (f *Finder) place(at int, a Answer) {
	switch to := int(a.HopLimit) - 1; {
	case f.witness == &f.hops[to]:
	case at < 0:
		f.hops[to] = hop{address: a.From, isPeer: a.From == a.To, least: a.RTT}
	case at > to && f.witness != &f.hops[at]:
		f.hops[to], f.hops[at] = f.hops[at], hop{}
	}
}

// choose follows a sweep's answer from a hop. If that is the farthest to answer and has met
// a queue, the witness is the nearest from which on all have met half of it.
func (f *Finder) choose(now time.Duration, at int) {
	sweeps := firstSweeps
	if f.witness != nil {
		sweeps = laterSweeps
	}
	queue := f.hops[at].delay(sweeps)
	if queue < clearQueue || slices.ContainsFunc(f.hops[at+1:], func(h hop) bool { return h.isHeard(now) }) {
		return
	}
	for i := at; i >= 0; i-- {
		switch h := &f.hops[i]; {
		case !h.isHeard(now):
		case h.delay(sweeps) < queue/2:
			return
		case h.debt < fitDebt:
			f.witness = h
		}
	}
}
