// Package loop is the router's control loop for one interface. Every few
// milliseconds it takes a turn, in which data flows one way:
//
//	counters ─▶ flows ─▶ link ─▶ shares ─▶ orders ─▶ kernel
//
//	flows   one record of each busy flow: who it is, how fast, its round trip
//	        and what limits it (table.go, flow.go, roundtrip.go, limit.go)
//	link    the capacity, the queue, and the delay to hold (link.go, remote.go,
//	        shifts.go, target.go, yield.go, and package capacity)
//	shares  what each flow may have (shares.go, shelter.go, crowd.go, and package share)
//	orders  the means that hold it to that (orders.go, window.go, rounding.go,
//	        flood.go, lanes.go, own.go, service.go, scrutiny.go)
//
// The loop is pure: time is an argument, and the kernel is behind the interfaces of
// kernel.go. So acnsd and the lab's simulator run the same code.
//
// Plain numbers are seconds, bytes, and bytes a second. Rates count the link's
// bytes, and windows those of the payload.
package loop

import (
	"log/slog"
	"net/netip"
	"sync"
	"time"

	"acns/config"
	"acns/internal/router/dataplane/engine"
	"acns/internal/router/dataplane/packet"
	"acns/internal/router/probe"
	"acns/internal/router/share"
	"acns/marker"
)

const (
	// A window needs renewing a few times a round trip. So the shortest one has turnsPerTrip,
	// unless that leaves under busyInterval between them, or over longInterval. With more, a
	// new flow would wait too long for its first order, and a lane for its weight.
	turnsPerTrip = 6
	busyInterval = 4 * time.Millisecond
	longInterval = 6 * time.Millisecond
	// restInterval is that while no flow needs the full pace: one packet of a call.
	restInterval = 20 * time.Millisecond
	// lightInterval is that while packets come, but none of a busy flow.
	lightInterval = 50 * time.Millisecond
	// idleInterval is that without any. It renews orders three times before they would lapse.
	idleInterval = 300 * time.Millisecond
	// arrivalsPerTurn keeps a flood of new flows from making one turn long.
	arrivalsPerTurn = 256
)

// Bottleneck is one direction of the interface, and what to do there.
type Bottleneck struct {
	Config config.Bottleneck
	Queue  Queue

	policy engine.Config
	// polices is set if floods are dropped before the queue. A download's have to
	// be, since the dataplane may see them only after it.
	polices bool
	// ownLanes is set if signalled flows get them.
	ownLanes bool
}

// NewBottleneck returns the Bottleneck for one of cfg's, or nil if that has no work
// for a loop.
func NewBottleneck(cfg config.Router, b config.Bottleneck, q Queue) *Bottleneck {
	shaped := b.Rate != 0 && !cfg.WatchOnly
	polices := b.Ingress && shaped && cfg.Law.Law == marker.Share
	if !b.Steer && !b.Express && !polices && (!b.Auto || !shaped) {
		return nil
	}
	return &Bottleneck{Config: b, Queue: q, policy: engine.NewConfig(cfg, b, packet.Wire{}), polices: polices, ownLanes: shaped && b.Express && cfg.Law.Law == marker.Share}
}

// side is all that the loop knows of one direction.
type side struct {
	dir Direction
	// bottleneck is nil if this direction is none. Its flows are followed even so,
	// since their ACKs travel in the other.
	bottleneck *Bottleneck
	trace      *tracer
	now        time.Duration // of the latest turn

	table
	link      link
	remote    remote
	target    target
	allocator share.Allocator
	claims    []*share.Claim
	sheltered []*share.Claim
	division  division
	lanes     lanes
	sizing    sizing
	scrutiny  scrutiny // of all its flows
}

// follows reports whether the direction's rate follows the estimate.
func (s *side) follows() bool { return s.bottleneck != nil && s.bottleneck.Config.Auto }

// Loop serves one interface. It is safe for concurrent use.
type Loop struct {
	mu          sync.Mutex
	conditioner Conditioner
	sides       [2]side
	shift       shift
}

// New returns a Loop that governs neither direction yet. It traces changes of state
// at log's debug level.
func New(c Conditioner, log *slog.Logger) *Loop {
	l, trace := &Loop{conditioner: c}, &tracer{log: log}
	for _, dir := range []Direction{Upload, Download} {
		l.sides[dir] = side{dir: dir, trace: trace, table: newTable(), lanes: newLanes(), remote: newRemote(dir)}
	}
	return l
}

// Configure says what to do in each direction. Nil is nothing. Flows keep their
// state. The Queues before have their orders taken back, and are not called again.
func (l *Loop) Configure(upload, download *Bottleneck) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for dir, b := range []*Bottleneck{Upload: upload, Download: download} {
		s := &l.sides[dir]
		if old := s.bottleneck; old != nil && (b == nil || b.Queue != old.Queue) {
			s.revoke()
		}
		for _, f := range s.flows {
			f.ranked = f.ranked && b == s.bottleneck
		}
		if b != s.bottleneck {
			s.bottleneck, s.sizing.rate = b, 0
		}
	}
}

// Probed takes the answer to a ping. It counts for the directions that may have caused its delay.
func (l *Loop) Probed(e probe.Echo) {
	l.mu.Lock()
	defer l.mu.Unlock()
	var waited time.Duration
	for dir := range l.sides {
		if s := &l.sides[dir]; s.bottleneck != nil && !s.bottleneck.Config.Express {
			waited += duration(s.link.queued)
		}
	}
	for dir := range l.sides {
		if s := &l.sides[dir]; s.heavy || !l.sides[dir^1].heavy {
			s.remote.probed(e, waited, &l.sides[dir^1].remote)
		}
	}
}

// Estimates returns the capacity of each direction whose rate is followed, or else zero.
func (l *Loop) Estimates() (rates [2]marker.Rate) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for dir := range l.sides {
		if s := &l.sides[dir]; s.follows() {
			rates[dir] = s.remote.Capacity()
		}
	}
	return rates
}

// Resume begins with the Estimates of an earlier Loop.
func (l *Loop) Resume(rates [2]marker.Rate) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for dir, rate := range rates {
		l.sides[dir].remote.Resume(rate)
	}
}

// Flows returns how many have records.
func (l *Loop) Flows() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.sides[Upload].flows) + len(l.sides[Download].flows)
}

// InUse reports whether more than calls cross the link.
func (l *Loop) InUse() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.sides[Upload].heavy || l.sides[Download].heavy
}

// Untimed returns the far address of the fastest flow in a direction whose rate is
// followed, which is in use, and of whose delay TCP says too little. Without one, it
// returns the zero Addr.
func (l *Loop) Untimed() (peer netip.Addr) {
	l.mu.Lock()
	defer l.mu.Unlock()
	var fastest float64
	for dir := range l.sides {
		s := &l.sides[dir]
		if !s.heavy || !s.follows() || !s.remote.needsProbe(s.now) {
			continue
		}
		for _, f := range s.flows {
			if far := f.farAddress(); f.rate() > fastest && far.IsGlobalUnicast() {
				peer, fastest = far, f.rate()
			}
		}
	}
	return peer
}

// Turn renews all orders. The next turn is due after latest, or once a flow has been
// listed and earliest has passed. A Budget may put both off.
func (l *Loop) Turn(now time.Duration) (earliest, latest time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for range arrivalsPerTurn {
		e := l.conditioner.Listed()
		if e == nil {
			break
		}
		c := e.Connection(now)
		if l.sides[c.Direction].follow(now, e, c); c.Segment == 0 {
			l.sides[Download].remote.Expect()
		}
	}
	up, down := &l.sides[Upload], &l.sides[Download]
	for _, s := range []*side{up, down} {
		s.now = now
		s.readQueue(now)
		s.remote.refuse(l.conditioner.Dropped(s.dir))
		s.readFlows(now, l.conditioner.Unlisted(s.dir))
	}
	roles := l.roles(now)
	for _, s := range []*side{up, down} {
		if s.link.sample.Rate != 0 {
			s.judgeLink(now, &up.lanes, roles[s.dir])
			s.divide()
		}
		l.conditioner.Order(now, s.dir, s.order(now, l.sides[s.dir^1].tcpRate))
	}

	switch n := len(up.flows) + len(down.flows); {
	case n == 0 && up.light+down.light == 0:
		return 0, idleInterval
	case n == 0:
		return 0, lightInterval
	case up.lively || down.lively:
		interval := min(max(duration(min(up.shortestTrip, down.shortestTrip, 1))/turnsPerTrip, busyInterval), longInterval)
		return interval, interval
	}
	return 0, restInterval
}
