package sim

import (
	"net/netip"
	"time"

	"acns/flowtable"
	headers "acns/internal/router/dataplane/packet"
	"acns/internal/router/loop"
	"acns/internal/router/probe"
)

// The hops on the way to every server. The first is the modem's own router, which answers
// from ahead of its queue. The second is silent, and so are all after the fourth.
const (
	modemHop, firstProviderHop, lastProviderHop = 1, 3, 4
	modemHopRTT                                 = 500 * time.Microsecond
	pingPayload                                 = 8
)

// prober is probe: auto, and the hops that it finds.
type prober struct {
	probe.Finder
	pings   *source
	answers []probe.Answer
}

func (n *network) newProber() *prober {
	still := &[2]wifi{{clock: &n.clock}, {clock: &n.clock}}
	return &prober{pings: &source{Flow: &Flow{Kind: Datagrams, RTT: n.household.HopRTT}, network: n, wifi: still}}
}

// turn does what acnsd does before each turn of its loop.
func (p *prober) turn(l *loop.Loop) {
	for _, a := range p.answers {
		p.Take(a, l)
	}
	p.answers = p.answers[:0]
	p.Ask(epoch+p.pings.now, l.Untimed(), p.send)
}

func (p *prober) send(r probe.Request) {
	s, hop := p.pings, r.HopLimit
	if hop == 0 {
		hop = r.To.As4()[3]
	}
	sent, from := s.now, netip.AddrFrom4([4]byte{198, 51, 100, hop})
	arrive := func() {
		p.answers = append(p.answers, probe.Answer{Request: r, From: from, RTT: s.now - sent, At: epoch + s.now})
	}
	// The conditioner treats a ping as it does a small datagram.
	key := flowtable.Key{Src: netip.AddrFrom4([4]byte{10, 0, 1, 1}).As16(), Dst: from.As16(), SrcPort: 7, DstPort: 7, Protocol: headers.UDP}
	echo := func(dir loop.Direction, key flowtable.Key, arrived func()) {
		pk := &packet{direction: dir, to: stageFunc(func(*packet) { arrived() })}
		pk.Key = key
		pk.setPayload(pingPayload)
		s.send(pk)
	}
	switch {
	case hop == modemHop:
		s.timer(arrive).set(sent + modemHopRTT)
	case hop >= firstProviderHop && hop <= lastProviderHop:
		echo(loop.Upload, key, func() { echo(loop.Download, reversed(key), arrive) })
	}
}
