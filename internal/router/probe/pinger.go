package probe

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"time"
)

const (
	// requestsKept covers two seconds of pings to the most hosts that may be named.
	requestsKept = 1024
	// A socket is closed closeAfter its last request, when no answer is still worth having.
	// The kernel notes the time of every packet for as long as one is open.
	closeAfter = 5 * time.Second
	// answersPerTurn keeps a flood of ICMP from making a turn long.
	answersPerTurn = 64
)

// Request is an echo request.
type Request struct {
	To       netip.Addr
	HopLimit uint8 // zero is the usual one
	sweep    bool
}

// Answer is the echo of a request, or the word of the hop at which its limit ran out.
type Answer struct {
	Request
	From netip.Addr
	RTT  time.Duration
	At   time.Duration // when it arrived
}

// pending is a request under way. Only who has seen it knows its token.
type pending struct {
	Request
	seq   uint16
	token uint64
	at    instant
}

// pinger sends requests by one interface, and matches their answers.
type pinger struct {
	index   int
	ways    [2]way
	sockets [2]*socket // for IPv4 and IPv6, while in use
	usedAt  [2]time.Duration
	seq     uint16
	sent    *[requestsKept]pending
}

func familyOf(a netip.Addr) int {
	if a.Is4() {
		return 0
	}
	return 1
}

// check returns why it could not ping hosts, or without any, hosts of IPv4.
func (p *pinger) check(hosts []netip.Addr) error {
	if len(hosts) == 0 {
		hosts = []netip.Addr{netip.IPv4Unspecified()}
	}
	for _, host := range hosts {
		s, err := openSocket(p.index, host.Is6(), p.ways[familyOf(host)])
		if errors.Is(err, os.ErrPermission) {
			return fmt.Errorf("pings need CAP_NET_RAW or the sysctl net.ipv4.ping_group_range: %w", err)
		} else if err != nil {
			return fmt.Errorf("open a socket to ping %v: %w", host, err)
		}
		s.close()
	}
	return nil
}

// send reports no error, since a host that is out of reach simply gives no samples.
func (p *pinger) send(now func() time.Duration, r Request) {
	family := familyOf(r.To)
	if p.sockets[family] == nil {
		if p.sockets[family], _ = openSocket(p.index, r.To.Is6(), p.ways[family]); p.sockets[family] == nil {
			return
		}
	}
	if p.sent == nil {
		p.sent, p.seq = new([requestsKept]pending), uint16(rand.Uint32())
	}
	p.seq++
	sent := &p.sent[p.seq%requestsKept]
	*sent = pending{Request: r, seq: p.seq, token: rand.Uint64(), at: readClocks(now)}
	p.usedAt[family] = sent.at.monotonic
	_ = p.sockets[family].send(r.To, r.HopLimit, sent.seq, sent.token)
}

func (p *pinger) receive(now func() time.Duration, take func(Answer)) {
	for family, s := range p.sockets {
		if s == nil {
			continue
		}
		s.receive(answersPerTurn, func(m message) {
			if a, ok := p.match(m, readClocks(now)); ok {
				take(a)
			}
		})
		if now()-p.usedAt[family] > closeAfter {
			p.sockets[family] = nil
			s.close()
		}
	}
}

// match finds the request for a message that has just been read. Each has one answer at most.
func (p *pinger) match(m message, now instant) (Answer, bool) {
	sent := &p.sent[m.seq%requestsKept]
	rtt, timed := sent.at.until(m.stamp, now)
	a := Answer{Request: sent.Request, From: sent.To, RTT: rtt, At: sent.at.monotonic + rtt}
	// An old router quotes too little of a request for its token.
	ours := m.token == sent.token
	if m.expiredAt.IsValid() {
		a.From = m.expiredAt
		ours = sent.HopLimit != 0 && (ours || m.token == 0) && (a.From.IsGlobalUnicast() || a.From.IsLinkLocalUnicast())
	}
	if !ours || !sent.To.IsValid() || sent.seq != m.seq || !timed {
		return Answer{}, false
	}
	*sent = pending{}
	return a, true
}

func (p *pinger) close() {
	for family, s := range p.sockets {
		if p.sockets[family] = nil; s != nil {
			s.close()
		}
	}
}
