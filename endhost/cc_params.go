package endhost

import (
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/cilium/ebpf"

	"acns/config"
)

const (
	ratioOne     = 1 << 16 // ONE in bpf/cc.h
	cdgMaxRounds = 32      // HISTORY in bpf/cdg.c
)

// controlParams puts the configuration in the fixed point of the BPF code. It
// refuses what that cannot hold, for a config.Host need not come from a file.
func controlParams(cfg config.Host) (cubicSettings, error) {
	var (
		p cubicSettings
		c paramConverter
	)
	history := c.count("trend history", cfg.Trend.History, 1, len(p.Trend.Weight))
	if !(cfg.Trend.Sigma > 0) {
		c.refuse("trend sigma is %v; it must be above 0", cfg.Trend.Sigma)
	}
	if c.err == nil {
		trendWeights(p.Trend.Weight[:history], cfg.Trend.Sigma)
	}
	p.Trend.FallbackFrom = c.ratio("trend fallback threshold", cfg.Trend.FallbackFrom, math.MaxUint16)
	p.Trend.DecreaseFrom = c.ratio("trend decrease threshold", cfg.Trend.DecreaseFrom, math.MaxUint16)

	p.Cdg.Rounds = c.count("CDG window", cfg.CDG.Window, 1, cdgMaxRounds)
	p.Cdg.Scale = c.micros("CDG scale", cfg.CDG.Scale, time.Microsecond)
	p.Cdg.Beta = c.ratio("CDG beta", cfg.CDG.Beta, 1)
	p.Cdg.LossBeta = c.ratio("CDG loss beta", cfg.CDG.LossBeta, 1)
	p.Cdg.IneffectualAfter = c.count("CDG ineffectual backoffs", cfg.CDG.IneffectualAfter, 0, math.MaxInt32)
	p.Cdg.IneffectualSkip = c.count("CDG skipped backoffs", cfg.CDG.IneffectualSkip, 0, math.MaxInt32)
	p.Cdg.ShadowWindow = paramSwitch(cfg.CDG.ShadowWindow)
	p.Cdg.LossTolerance = paramSwitch(cfg.CDG.LossTolerance)

	p.Htcp.LowSpeedPeriod = c.micros("H-TCP low-speed period", cfg.HTCP.LowSpeedPeriod, 0)
	p.Htcp.ReferenceRtt = c.micros("H-TCP reference RTT", cfg.HTCP.ReferenceRTT, time.Microsecond)
	p.Htcp.BetaMin = c.ratio("H-TCP smallest beta", cfg.HTCP.BetaMin, 1)
	p.Htcp.BetaMax = c.ratio("H-TCP largest beta", cfg.HTCP.BetaMax, 1)
	p.Htcp.RttScaling = paramSwitch(cfg.HTCP.RTTScaling)
	p.Htcp.AdaptiveBackoff = paramSwitch(cfg.HTCP.AdaptiveBackoff)

	const maxWindow = 1 << 20 // segments
	p.Dstar.MinGain = c.count("D* minimum gain", cfg.DStar.MinGain, 1, maxWindow)
	p.Dstar.DrainWindow = c.count("D* drain window", cfg.DStar.DrainWindow, 1, maxWindow)
	p.Dstar.Refresh = c.micros("D* refresh", cfg.DStar.Refresh, time.Microsecond)
	return p, c.err
}

// trendWeights fills in e^(−λ/σ), scaled so that the weights add up to exactly one.
func trendWeights(weights []uint32, sigma float64) {
	sum := 0.0
	for i := range weights {
		sum += math.Exp(-float64(i) / sigma)
	}
	weights[0] = ratioOne
	for i := 1; i < len(weights); i++ {
		weights[i] = uint32(math.Round(ratioOne * math.Exp(-float64(i)/sigma) / sum))
		weights[0] -= weights[i]
	}
}

// paramConverter collects the errors of a series of conversions.
type paramConverter struct{ err error }

func (c *paramConverter) refuse(format string, args ...any) {
	c.err = errors.Join(c.err, fmt.Errorf(format, args...))
}

func (c *paramConverter) count(name string, n, low, high int) uint32 {
	if n < low || n > high {
		c.refuse("%s is %d; it must be from %d to %d", name, n, low, high)
	}
	return uint32(n)
}

func (c *paramConverter) ratio(name string, x, high float64) uint32 {
	if !(x >= 0 && x <= high) {
		c.refuse("%s is %v; it must be from 0 to %v", name, x, high)
	}
	return uint32(math.Round(x * ratioOne))
}

func (c *paramConverter) micros(name string, d, low time.Duration) uint32 {
	if d < low || d > time.Hour {
		c.refuse("%s is %v; it must be from %v to %v", name, d, low, time.Hour)
	}
	return uint32(d.Microseconds())
}

func paramSwitch(on bool) uint32 {
	if on {
		return 1
	}
	return 0
}

// nameControl fills in the name, with which struct tcp_congestion_ops
// in bpf/cc_kernel.h begins.
func nameControl(ops *ebpf.MapSpec, name string) error {
	const nameSize = 16 // with the final NUL
	if len(name) >= nameSize {
		return fmt.Errorf("the name is longer than %d characters", nameSize-1)
	}
	value, ok := ops.Contents[0].Value.([]byte)
	if !ok {
		return fmt.Errorf("its operations are a %T", ops.Contents[0].Value)
	}
	copy(value, name)
	return nil
}
