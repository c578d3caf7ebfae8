package config

import (
	"net/netip"
	"time"
)

// Host is acns-agent's configuration.
type Host struct {
	// Interfaces to attach to. Empty means all but loopback, including those
	// that appear later.
	Interfaces []string
	// Peers are the networks with which ACNS is spoken. Empty means all.
	Peers          []netip.Prefix
	Variant        Variant
	ACNS           bool // false runs the plain variant and negotiates nothing
	MaxConnections int  // cap of the connection table
	Trend          Trend
	CDG            CDGParams
	HTCP           HTCPParams
	DStar          DStarParams
	Control        string // path of the control socket
	Metrics        string // listen address of metrics and health; empty is off
}

// MaxPeers is the most prefixes that Host.Peers may hold.
const MaxPeers = 4096

// Variant names a base congestion control.
type Variant string

// The base variants.
const (
	Cubic Variant = "cubic"
	CDG   Variant = "cdg"
	HTCP  Variant = "htcp"
	DStar Variant = "dstar"
)

// The longest histories that the congestion controls keep.
const (
	MaxTrendHistory = 16
	MaxCDGWindow    = 32
)

// Trend holds the parameters of the command that a loss calls for.
type Trend struct {
	FallbackFrom float64 // th_L1
	DecreaseFrom float64 // th_L2
	History      int     // ω_count, 1 to MaxTrendHistory
	Sigma        float64 // σ
}

// CDGParams holds CDG's parameters.
type CDGParams struct {
	Window           int           // a: rounds in the moving average, 1 to MaxCDGWindow
	Scale            time.Duration // G
	Beta             float64       // decrease on a delay gradient
	LossBeta         float64       // decrease on a congestion loss
	IneffectualAfter int           // b; zero turns the detection off
	IneffectualSkip  int           // b'
	ShadowWindow     bool
	LossTolerance    bool
	YieldOnLoss      bool // every loss counts, and growth is slow after it
}

// HTCPParams holds H-TCP's parameters.
type HTCPParams struct {
	LowSpeedPeriod   time.Duration // δ_l
	RTTScaling       bool
	ReferenceRTT     time.Duration
	AdaptiveBackoff  bool
	BetaMin, BetaMax float64
}

// DStarParams holds D*'s parameters.
type DStarParams struct {
	MinGain     int           // segments
	DrainWindow int           // segments
	Refresh     time.Duration // age at which the minimum RTT is measured anew
}

// DefaultHost returns the configuration that an empty file gives.
func DefaultHost() Host {
	return Host{
		Variant:        Cubic,
		ACNS:           true,
		MaxConnections: 65536,
		Trend:          Trend{FallbackFrom: 1.84, DecreaseFrom: 2.15, History: 10, Sigma: 3},
		CDG: CDGParams{
			Window: 8, Scale: 3 * time.Millisecond, Beta: 0.7, LossBeta: 0.5,
			IneffectualAfter: 5, IneffectualSkip: 5, ShadowWindow: true, LossTolerance: true,
		},
		HTCP: HTCPParams{
			LowSpeedPeriod: time.Second, RTTScaling: true, ReferenceRTT: 100 * time.Millisecond,
			AdaptiveBackoff: true, BetaMin: 0.5, BetaMax: 0.8,
		},
		DStar:   DStarParams{MinGain: 4, DrainWindow: 4, Refresh: 10 * time.Second},
		Control: "/run/acns/agent.sock",
	}
}
