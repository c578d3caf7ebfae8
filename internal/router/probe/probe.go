// Package probe times ICMP echoes from hosts beyond a link: those that the user has
// named, or a witness that it finds among the first hops.
//
// It has no goroutine. The kernel notes when each answer arrived, so it is enough
// to look for them once in each turn of the control loop.
package probe

import (
	"net/netip"
	"slices"
	"sync"
	"time"
)

const (
	// pingInterval is the pace while the link is in use: the estimator's filter then has
	// two or three samples. A named host is otherwise pinged every idleInterval, which
	// is enough to know its round trip without a queue.
	pingInterval = 20 * time.Millisecond
	idleInterval = 2 * time.Second
)

// Listener says what is needed, and takes what the probes find.
type Listener interface {
	// InUse reports whether the link carries more than calls.
	InUse() bool
	// Untimed returns a far address of such traffic if TCP says too little of its
	// delay, and otherwise the zero Addr.
	Untimed() netip.Addr
	Probed(Echo)
}

// Echo is a round trip to a host that stands for the link.
type Echo struct {
	At   time.Duration
	From netip.Addr
	// Least is the RTT without a queue, or zero if that is not known.
	RTT, Least time.Duration
	// FromPeer is set if the host is no router but the end of some flow, and may be slow itself.
	FromPeer bool
}

// Config says whom to probe, and by which interface. The zero Config is nobody.
type Config struct {
	Index int // of the interface
	Hosts []netip.Addr
	Auto  bool // find a witness, in place of Hosts
}

// Prober is an interface's probes. It is safe for concurrent use.
type Prober struct {
	now func() time.Duration

	mu      sync.Mutex
	config  Config
	checked bool // its sockets can be opened
	pinger  pinger
	finder  Finder
	namedAt time.Duration // when Hosts were last pinged
}

// New returns a Prober that sends nothing yet.
func New(now func() time.Duration) *Prober { return &Prober{now: now} }

// Configure returns an error if it cannot send all that c asks for. A witness stays for
// as long as its interface does.
func (p *Prober) Configure(c Config) error {
	var ways [2]way
	if c.Index == 0 || !c.Auto && len(c.Hosts) == 0 {
		c = Config{}
	} else {
		ways = findWays(c) // it may wait for the kernel, which a Turn must not
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if c.Index != p.config.Index || c.Auto != p.config.Auto || !slices.Equal(c.Hosts, p.config.Hosts) {
		p.pinger.close()
		p.config, p.pinger, p.finder, p.checked = c, pinger{index: c.Index}, Finder{}, false
	}
	if ways != p.pinger.ways {
		p.pinger.close()
		p.pinger.ways, p.checked = ways, false
	}
	if p.checked || c.Index == 0 {
		return nil
	}
	err := p.pinger.check(c.Hosts)
	p.checked = err == nil
	return err
}

// Witness reports whether one is looked for, and returns it once it has been found.
func (p *Prober) Witness() (wanted bool, address netip.Addr) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if h := p.finder.witness; h != nil {
		address = h.address
	}
	return p.config.Auto, address
}

// Turn passes on the answers that have come, and sends the requests that are due.
func (p *Prober) Turn(to Listener) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.config.Index == 0 {
		return
	}
	p.pinger.receive(p.now, func(a Answer) {
		if p.config.Auto {
			p.finder.Take(a, to)
		} else {
			to.Probed(Echo{At: a.At, From: a.From, RTT: a.RTT})
		}
	})
	now, send := p.now(), func(r Request) { p.pinger.send(p.now, r) }
	if p.config.Auto {
		p.finder.Ask(now, to.Untimed(), send)
	} else if since := now - p.namedAt; since >= idleInterval || since >= pingInterval && to.InUse() {
		p.namedAt = onPace(p.namedAt, now)
		for i, host := range p.config.Hosts {
			if !slices.Contains(p.config.Hosts[:i], host) {
				send(Request{To: host})
			}
		}
	}
}

// onPace returns the time to note for a ping that follows one at last. A turn that is a
// little late then does not slow the pace, and a long pause is not made up for.
func onPace(last, now time.Duration) time.Duration {
	return max(last+pingInterval, now-pingInterval/4)
}
