// Package nfqueue is the NFQUEUE dataplane. Its workers read packets' headers from
// the kernel in batches, ask the governor, and answer with verdicts whose marks
// the table of package nft turns into header bits.
package nfqueue

import (
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"acns/config"
	"acns/internal/router/dataplane"
	"acns/internal/router/dataplane/engine"
	"acns/internal/router/dataplane/nfqueue/nft"
	"acns/internal/router/dataplane/packet"
	"acns/internal/status"
)

// Governor governs one bottleneck through a range of queues. Packets reach it
// once a nft.Tap points at them.
type Governor struct {
	log      *slog.Logger
	marks    nft.Marks
	epoch    time.Time // its monotonic reading is the origin of all times
	flows    *engine.Governor
	overruns atomic.Uint64

	// mu is held for a batch at a time.
	mu         sync.Mutex
	workers    []*worker // fixed once Start has returned
	cfg        config.Router
	bottleneck config.Bottleneck
	link       dataplane.Link
	wire       packet.Link
	backlog    backlog
	packets    uint64 // judged
}

var _ dataplane.Governor = (*Governor)(nil)

// Start binds count queues from first on, and starts a worker for each.
func Start(cfg config.Router, b config.Bottleneck, first uint16, count int, log *slog.Logger) (*Governor, error) {
	g := newGovernor(cfg, b, log)
	for i := range count {
		w, err := startWorker(g, first+uint16(i))
		if err != nil {
			return nil, errors.Join(err, g.Close())
		}
		g.mu.Lock()
		g.workers = append(g.workers, w)
		g.mu.Unlock()
	}
	return g, nil
}

func newGovernor(cfg config.Router, b config.Bottleneck, log *slog.Logger) *Governor {
	g := &Governor{log: log, marks: nft.Marks(cfg.MarkMask), epoch: time.Now(), cfg: cfg, bottleneck: b}
	g.flows = engine.New(engine.NewConfig(cfg, b, g.wire))
	g.apply()
	return g
}

func (g *Governor) now() time.Duration { return time.Since(g.epoch) }

// apply passes on a change of the settings, the link or its overhead.
func (g *Governor) apply() {
	g.wire = packet.Link{MTU: uint32(g.link.MTU), Overhead: int32(g.link.HeaderLen + g.backlog.reading.Overhead)}
	g.backlog.frame = g.wire.MTU + uint32(g.wire.Overhead)
	// Without its IFB device, a download's queue is only imagined.
	g.backlog.downstream = g.bottleneck.Ingress && !g.cfg.WatchOnly
	g.flows.Reconfigure(engine.NewConfig(g.cfg, g.bottleneck, g.wire))
}

// Configure applies new settings and keeps the flows.
func (g *Governor) Configure(cfg config.Router, b config.Bottleneck) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.cfg, g.bottleneck = cfg, b
	g.apply()
	return nil
}

// Attach notes the link's properties. It has nothing to repair, since the
// rules belong to the daemon.
func (g *Governor) Attach(link dataplane.Link) (bool, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if link != g.link && link.Index != 0 {
		g.link = link
		g.apply()
	}
	return false, nil
}

// Observe corrects the estimate of the backlog with a reading.
func (g *Governor) Observe(read func() dataplane.Reading) {
	g.mu.Lock()
	start, queued := g.now(), g.backlog.queued
	g.mu.Unlock()

	r := read()

	g.mu.Lock()
	defer g.mu.Unlock()
	if r.Rate == 0 {
		r.Overhead = g.backlog.reading.Overhead
	}
	changed := r.Overhead != g.backlog.reading.Overhead
	g.backlog.correct(r, start, g.now(), queued)
	if changed {
		g.apply()
	}
}

// Traffic returns the counters.
func (g *Governor) Traffic() status.Traffic { return g.flows.Traffic(g.now()) }

// Flows returns the live flows.
func (g *Governor) Flows() []status.Flow { return g.flows.Flows(g.now()) }

// Overruns returns how often a worker fell so far behind that the kernel let
// packets pass unseen.
func (g *Governor) Overruns() uint64 { return g.overruns.Load() }

// Close answers the packets that wait, and unbinds the queues. The kernel drops
// any that arrive in between, so remove the Tap first.
func (g *Governor) Close() error {
	var err error
	for _, w := range g.workers {
		err = errors.Join(err, w.stop())
	}
	return err
}
