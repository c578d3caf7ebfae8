package cc

import (
	"fmt"
	"math"
	"time"

	"github.com/cilium/ebpf"

	"acns/config"
)

// RatioOne is 1 in the fixed point of ratios, such as the trend.
const RatioOne = 1 << 16

const (
	maxCDGWindow    = config.MaxCDGWindow
	maxTrendHistory = config.MaxTrendHistory
	nameBytes       = 16 // of a congestion control's name, with the final NUL
)

// fixedPoint puts a configuration that has passed its Check in the units of the BPF code.
func fixedPoint(cfg config.Host) (p cubicParameters) {
	trendWeights(p.Trend.Weight[:cfg.Trend.History], cfg.Trend.Sigma)
	p.Trend.FallbackFrom, p.Trend.DecreaseFrom = ratio(cfg.Trend.FallbackFrom), ratio(cfg.Trend.DecreaseFrom)

	p.Cdg.Rounds, p.Cdg.Scale = uint32(cfg.CDG.Window), micros(cfg.CDG.Scale)
	p.Cdg.Beta, p.Cdg.LossBeta = ratio(cfg.CDG.Beta), ratio(cfg.CDG.LossBeta)
	p.Cdg.IneffectualAfter, p.Cdg.IneffectualSkip = uint32(cfg.CDG.IneffectualAfter), uint32(cfg.CDG.IneffectualSkip)
	p.Cdg.ShadowWindow, p.Cdg.LossTolerance = flag(cfg.CDG.ShadowWindow), flag(cfg.CDG.LossTolerance)
	p.Cdg.YieldOnLoss = flag(cfg.CDG.YieldOnLoss)

	p.Htcp.LowSpeedPeriod, p.Htcp.ReferenceRtt = micros(cfg.HTCP.LowSpeedPeriod), micros(cfg.HTCP.ReferenceRTT)
	p.Htcp.BetaMin, p.Htcp.BetaMax = ratio(cfg.HTCP.BetaMin), ratio(cfg.HTCP.BetaMax)
	p.Htcp.RttScaling, p.Htcp.AdaptiveBackoff = flag(cfg.HTCP.RTTScaling), flag(cfg.HTCP.AdaptiveBackoff)

	p.Dstar.MinGain, p.Dstar.DrainWindow = uint32(cfg.DStar.MinGain), uint32(cfg.DStar.DrainWindow)
	p.Dstar.Refresh = micros(cfg.DStar.Refresh)
	return p
}

// trendWeights fills in e^(−λ/σ), scaled so that the weights add up to exactly one.
func trendWeights(weights []uint32, sigma float64) {
	sum := 0.0
	for i := range weights {
		sum += math.Exp(-float64(i) / sigma)
	}
	weights[0] = RatioOne
	for i := 1; i < len(weights); i++ {
		weights[i] = uint32(math.Round(RatioOne * math.Exp(-float64(i)/sigma) / sum))
		weights[0] -= weights[i]
	}
}

func ratio(x float64) uint32 { return uint32(math.Round(x * RatioOne)) }

func micros(d time.Duration) uint32 { return uint32(d.Microseconds()) }

func flag(on bool) uint32 {
	if on {
		return 1
	}
	return 0
}

// nameControl fills in the name, with which struct tcp_congestion_ops
// in bpf/kernel.h begins.
func nameControl(ops *ebpf.MapSpec, name string) error {
	if len(name) >= nameBytes {
		return fmt.Errorf("the name is longer than %d characters", nameBytes-1)
	}
	value, ok := ops.Contents[0].Value.([]byte)
	if !ok {
		return fmt.Errorf("its operations are a %T", ops.Contents[0].Value)
	}
	copy(value, name)
	return nil
}
