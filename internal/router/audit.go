package router

import (
	"time"

	"acns/internal/router/qdisc"
	"acns/marker"
)

const (
	// A finding takes this many windows in a row, since the counters are not
	// read at one instant.
	auditStrikes = 2
	// auditMemory is how long a finding outlasts the traffic that showed it.
	auditMemory = time.Minute
	// Traffic below 1/auditShare of the rate, or below auditFloor bytes a
	// second, says nothing: ARP and multicast may be most of it.
	auditShare = 8
	auditFloor = 8000
)

// counts are bytes and packets at three places on a bottleneck's path.
type counts struct {
	link    uint64 // bytes by the interface's own counter
	queued  uint64 // bytes that left the queue
	judged  uint64 // bytes that the dataplane saw, or let go past
	packets uint64 // and their number
	drops   uint64 // by the law and the queue
}

// since returns the growth from before, or false if a counter has started anew.
func (c counts) since(before counts) (counts, bool) {
	ok := c.link >= before.link && c.queued >= before.queued && c.judged >= before.judged && c.drops >= before.drops
	return counts{c.link - before.link, c.queued - before.queued, c.judged - before.judged, c.packets - before.packets, c.drops - before.drops}, ok
}

// path is what the audit must know of a bottleneck.
type path struct {
	rate     marker.Rate
	download bool
	class    bool // the queue is one of several on the link
	hooked   bool // the dataplane sees only what passes netfilter
}

// audit notices traffic that gets past the queue or the dataplane, whatever
// the set-up that lets it, by comparing their counters with the link's.
type audit struct {
	at      time.Time
	last    counts
	strikes int
	problem string
	foundAt time.Time
}

// examine ends a window, and reports whether that has changed the finding.
func (b *bottleneck) examine(conn *qdisc.Conn) (changed bool) {
	t := b.governor.Traffic()
	if b.link.Index == 0 {
		return false
	}
	carried, err := conn.Carried(b.link, b.path.download)
	if err != nil {
		return true // a reconciliation finds out why
	}
	queue, rate := b.sampler.totals()
	p, was := b.path, b.audit.problem
	p.rate = rate
	b.audit.observe(time.Now(), counts{link: carried, queued: queue.Sent, judged: t.Bytes, packets: t.Packets, drops: t.Dropped + uint64(queue.Drops)}, p)
	return b.audit.problem != was
}

// observe ends a window.
func (a *audit) observe(now time.Time, c counts, p path) {
	grown, ok := c.since(a.last)
	seconds, first := now.Sub(a.at).Seconds(), a.at.IsZero()
	a.at, a.last = now, c
	if p.class {
		grown.link = grown.queued
	}
	if first || !ok || float64(grown.link) < seconds*float64(max(p.rate/auditShare, auditFloor)) {
		if a.strikes = 0; now.Sub(a.foundAt) > auditMemory {
			a.problem = ""
		}
		return
	}
	problem := p.discrepancy(grown, seconds)
	if a.strikes++; problem == "" {
		a.strikes, a.problem = 0, ""
	} else if a.strikes >= auditStrikes {
		a.problem, a.foundAt = problem, now
	}
}

// discrepancy names what a window's counts show, and the likely cause. The
// text has no figure, so that it changes only when the finding does.
func (p path) discrepancy(c counts, seconds float64) string {
	// A download's flood is dropped ahead of a queue that is busy.
	busy := float64(c.queued) >= seconds*float64(p.rate)/2
	// Small packets may be thinned out, and their overhead is much of them.
	const bulkPacket = 512
	switch {
	case c.queued < c.link/2 && p.download && !busy:
		return "most arrivals do not reach the shaper; look for a tc filter, a BPF program or a flowtable that takes or drops them first"
	case c.queued < c.link/2 && !p.download:
		return "most of the link's traffic does not pass the queue; look for flow offload, or a program that sends past the qdisc"
	case c.judged < min(c.link, c.queued)/2:
		return "most of the link's traffic passes unjudged; " + p.unseenCause()
	case c.judged > c.link*8/5 && c.drops == 0 && c.judged > bulkPacket*c.packets && !busy:
		return "far more is judged than the link carries; look for packets that pass twice, or that something else drops or diverts later"
	}
	return ""
}

func (p path) unseenCause() string {
	switch {
	case p.class && p.hooked:
		return "acnsd cannot foretell the class of packets that get their priority after netfilter, or before Linux 5.18; classify by mark"
	case p.hooked && p.download:
		return "look for flow offload, multicast, frames that are not IP, or a flood that the firewall drops; dataplane: ebpf sees more"
	case p.hooked:
		return "look for flow offload, multicast, or the port below a VLAN or PPPoE interface; name the upper interface, or set dataplane: ebpf"
	}
	return "look for PPPoE frames (name the PPP interface), or a BPF program that ends the tcx chain"
}
