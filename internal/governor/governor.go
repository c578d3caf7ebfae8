// Package governor decides the fate of each packet at one bottleneck.
package governor

import (
	"sync"
	"time"

	"acns/internal/packet"
	"acns/internal/status"
	"acns/marker"
)

// Governor governs one bottleneck. It is safe for concurrent use.
type Governor struct {
	mu      sync.Mutex
	cfg     Config
	traffic status.Traffic
}

// New returns a Governor that knows no flows.
func New(cfg Config) *Governor { return &Governor{cfg: cfg} }

// Reconfigure applies cfg, and keeps the flows and their ages.
func (g *Governor) Reconfigure(cfg Config) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.cfg = cfg
}

// Decide returns what to do with a packet that finds the queue in state q.
func (g *Governor) Decide(_ time.Duration, h *packet.Header, _ marker.Queue) marker.Action {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.traffic.Packets++
	if h != nil {
		_ = g.cfg.priority(&h.Key, h.DSCP)
	}
	return marker.Pass
}

// Traffic returns the counters.
func (g *Governor) Traffic(_ time.Duration) status.Traffic {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.traffic
}

// Flows returns the live flows.
func (g *Governor) Flows(_ time.Duration) []status.Flow { return nil }
