package nfqueue

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"acns/config"
	"acns/flowtable"
	"acns/internal/router/dataplane"
	"acns/internal/router/dataplane/engine"
	"acns/internal/router/dataplane/nfqueue/nft"
	"acns/internal/router/dataplane/packet"
	"acns/internal/status"
)

// pool is the dataplane.Governor of one bottleneck: a range of queues, and a
// worker for each.
type pool struct {
	*shared
	epoch    time.Time // its monotonic reading is the origin of all times
	engine   *engine.Engine
	books    books
	overruns atomic.Uint64

	// These belong to the goroutine that drives the plane.
	tap    nft.Tap // without an Interface while there is nothing to tap
	closed bool

	// mu is held for a batch at a time.
	mu         sync.Mutex
	workers    []*worker // fixed once startPool has returned
	cfg        config.Router
	bottleneck config.Bottleneck
	device     dataplane.Device
	wire       packet.Wire
	backlog    engine.Backlog
	packets    uint64 // judged
}

// startPool binds the tap's queues, and starts a worker for each.
func startPool(cfg config.Router, b config.Bottleneck, tap nft.Tap, s *shared) (*pool, error) {
	p := newPool(cfg, b, s)
	if p.tap = tap; s.waivers {
		if err := p.books.open(p.engine, tap.FirstQueue, s.log); err != nil {
			return nil, err
		}
	}
	for i := range tap.Queues {
		w, err := startWorker(p, tap.FirstQueue+i)
		if err != nil {
			return nil, errors.Join(err, p.Close())
		}
		p.mu.Lock()
		p.workers = append(p.workers, w)
		p.mu.Unlock()
	}
	return p, nil
}

func newPool(cfg config.Router, b config.Bottleneck, s *shared) *pool {
	p := &pool{shared: s, epoch: time.Now(), cfg: cfg, bottleneck: b}
	p.engine = engine.New(engine.NewConfig(cfg, b, p.wire))
	p.apply()
	return p
}

func (p *pool) now() time.Duration { return time.Since(p.epoch) }

// apply passes on a change of the settings, the link or its framing.
func (p *pool) apply() {
	p.wire = packet.NewWire(p.device.MTU, p.device.HeaderLen, p.backlog.Reading.Framing)
	p.backlog.Frame = p.wire.Size(p.wire.MTU)
	// Without its IFB device, a download's queue is only imagined.
	p.backlog.Downstream = p.bottleneck.Ingress && !p.cfg.WatchOnly
	cfg := engine.NewConfig(p.cfg, p.bottleneck, p.wire)
	cfg.Downstream = p.backlog.Downstream
	p.engine.Reconfigure(cfg)
}

// Configure applies new settings and keeps the flows.
func (p *pool) Configure(cfg config.Router, b config.Bottleneck) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.cfg, p.bottleneck = cfg, b
	p.apply()
	return nil
}

// Attach notes the device's properties. The rules follow at the next Sync.
func (p *pool) Attach(device dataplane.Device) (bool, error) {
	p.tap.Interface = device.Interface.Name
	p.tap.Bridged = device.Interface.Bridge && nft.SeesBridgedFrames()
	p.books.ports.Store(device.Interface.BridgePort)
	p.mu.Lock()
	defer p.mu.Unlock()
	if device != p.device && device.Index != 0 {
		p.device = device
		p.apply()
	}
	p.device.Interface = device.Interface
	return false, nil
}

// Observe corrects the estimate of the backlog with a reading.
func (p *pool) Observe(read func() dataplane.Reading) {
	p.mu.Lock()
	start, queued := p.now(), p.backlog.Queued
	p.mu.Unlock()

	r := read()
	r.Waives = p.books.allow(start, r.Waives)

	p.mu.Lock()
	defer p.mu.Unlock()
	if r.Rate == 0 {
		r.Framing = p.backlog.Reading.Framing
	}
	changed := r.Framing != p.backlog.Reading.Framing
	p.backlog.Correct(r, start, p.now(), queued)
	if changed {
		p.apply()
	}
}

// Order goes by the key that the hooks see. A bridge's see no NAT. The interface may
// have joined or left one since the order before, so that under the other key goes.
func (p *pool) Order(wire, inside flowtable.Key, o dataplane.Order) {
	p.mu.Lock()
	defer p.mu.Unlock() // so no packet is judged in between
	if p.device.Interface.BridgePort {
		inside, wire = wire, inside
	}
	p.engine.Order(wire, dataplane.Order{})
	if p.engine.Order(inside, o); o.Judged {
		p.books.settle()
	}
}

// NeedsRanks is false, since the hooks see inside addresses.
func (*pool) NeedsRanks() bool { return false }

// Target returns the delay that the law is holding.
func (p *pool) Target() time.Duration { return p.engine.Target(p.now()) }

// Traffic returns the counters.
func (p *pool) Traffic() status.Traffic {
	p.books.update(p.now())
	return p.engine.Traffic(p.now())
}

// Flows returns the live flows.
func (p *pool) Flows() []status.Flow {
	p.books.update(p.now())
	return p.engine.Flows(p.now())
}

// Overruns returns how often a worker fell so far behind that the kernel let
// packets pass unseen.
func (p *pool) Overruns() uint64 { return p.overruns.Load() }

// Close answers the packets that wait, and unbinds the queues. The kernel drops
// any that arrive in between, so remove the Tap first.
func (p *pool) Close() error {
	p.closed = true
	var err error
	for _, w := range p.workers {
		err = errors.Join(err, w.stop())
	}
	return errors.Join(err, p.books.close())
}
