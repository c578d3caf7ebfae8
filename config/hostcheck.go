package config

import (
	"errors"
	"fmt"
	"math"
	"time"
)

// Check reports what the agent cannot work with in a Host that did not come from a
// file. It allows more than a file does, which holds only what is also sensible.
func (h Host) Check() error {
	const maxWindow = 1 << 20 // segments
	err := errors.Join(
		within("max_connections", h.MaxConnections, 1, math.MaxInt32),
		within("trend.history", h.Trend.History, 1, MaxTrendHistory),
		within("trend.sigma", h.Trend.Sigma, math.SmallestNonzeroFloat64, math.Inf(1)),
		within("trend.fallback_from", h.Trend.FallbackFrom, 0, math.MaxUint16),
		within("trend.decrease_from", h.Trend.DecreaseFrom, 0, math.MaxUint16),
		within("cdg.window", h.CDG.Window, 1, MaxCDGWindow),
		within("cdg.scale", h.CDG.Scale, time.Microsecond, time.Hour),
		within("cdg.beta", h.CDG.Beta, 0, 1),
		within("cdg.loss_beta", h.CDG.LossBeta, 0, 1),
		within("cdg.ineffectual_after", h.CDG.IneffectualAfter, 0, math.MaxInt32),
		within("cdg.ineffectual_skip", h.CDG.IneffectualSkip, 0, math.MaxInt32),
		within("htcp.low_speed_period", h.HTCP.LowSpeedPeriod, 0, time.Hour),
		within("htcp.reference_rtt", h.HTCP.ReferenceRTT, time.Microsecond, time.Hour),
		within("htcp.beta_min", h.HTCP.BetaMin, 0, 1),
		within("htcp.beta_max", h.HTCP.BetaMax, 0, 1),
		within("dstar.min_gain", h.DStar.MinGain, 1, maxWindow),
		within("dstar.drain_window", h.DStar.DrainWindow, 1, maxWindow),
		within("dstar.refresh", h.DStar.Refresh, time.Microsecond, time.Hour),
	)
	for _, p := range h.Peers {
		if _, bad := prefix(p.String()); bad != nil {
			err = errors.Join(err, fmt.Errorf("peers: %w", bad))
		}
	}
	return err
}

func within[T int | float64 | time.Duration](key string, v, low, high T) error {
	if v >= low && v <= high {
		return nil
	}
	return fmt.Errorf("%s is %v; it must be from %v to %v", key, v, low, high)
}
