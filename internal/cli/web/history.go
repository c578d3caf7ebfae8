package web

import (
	"math"
	"slices"
	"sync"
	"time"

	"acns/internal/cli/view"
	"acns/internal/status"
)

const (
	// span is how far the plots reach back.
	span = 10 * time.Minute
	// A queue changes fast, so each point is the mean of several readings.
	readingsPerPoint = 5
	readEvery        = time.Second / readingsPerPoint
	maxPoints        = int(span / time.Second)
)

// point is one second of one bottleneck.
type point struct {
	Second    uint32  `json:"t"` // since the daemon started
	Sent      uint64  `json:"sent"`
	Capacity  uint64  `json:"capacity"` // both in bits a second
	DelayMS   float32 `json:"delay"`    // in the bulk lane, or the only one
	ExpressMS float32 `json:"express"`
	RemoteMS  float32 `json:"remote"` // beyond the router
}

// history keeps the latest points of each bottleneck, by name.
type history struct {
	mu       sync.Mutex
	series   map[string][]point
	readings []status.Router // from the one that ended the last point
}

func (h *history) add(now status.Router) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.readings = append(h.readings, now); len(h.readings) <= readingsPerPoint {
		return
	}
	series := make(map[string][]point, len(now.Bottlenecks))
	for i := range now.Bottlenecks {
		b := &now.Bottlenecks[i]
		points := h.series[b.Name]
		if sent, ok := view.Throughput(&h.readings[0], &now, b); ok {
			points = append(points[max(len(points)-maxPoints+1, 0):], point{
				Second: uint32(math.Round(now.UptimeSeconds)), Sent: sent,
				Capacity: uint64(h.mean(b.Name, func(b *status.Bottleneck) float64 { return float64(view.CapacityBPS(b)) })),
				DelayMS:  hundredths(h.mean(b.Name, bulkDelay)), ExpressMS: hundredths(h.mean(b.Name, expressDelay)),
				RemoteMS: hundredths(h.mean(b.Name, func(b *status.Bottleneck) float64 { return b.RemoteDelayMS })),
			})
		}
		series[b.Name] = points
	}
	h.series, h.readings = series, append(h.readings[:0], now)
}

func bulkDelay(b *status.Bottleneck) float64 {
	if b.Bulk == nil {
		return b.DelayMS
	}
	return b.Bulk.DelayMS
}

func expressDelay(b *status.Bottleneck) float64 {
	if b.Express == nil {
		return 0
	}
	return b.Express.DelayMS
}

// mean averages a figure of the named bottleneck over the present point.
func (h *history) mean(name string, figure func(*status.Bottleneck) float64) float64 {
	var sum, count float64
	for _, reading := range h.readings[1:] {
		if i := slices.IndexFunc(reading.Bottlenecks, func(b status.Bottleneck) bool { return b.Name == name }); i >= 0 {
			sum, count = sum+figure(&reading.Bottlenecks[i]), count+1
		}
	}
	return sum / count
}

func hundredths(f float64) float32 { return float32(math.Round(f*100) / 100) }

// points returns all series. Later points never change what it returned.
func (h *history) points() map[string][]point {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.series
}
