package config

import (
	"time"
)

// hostFile is the layout of host.yaml.
type hostFile struct {
	common         `mapstructure:",squash"`
	Interfaces     []value      `mapstructure:"interfaces"`
	Peers          []value      `mapstructure:"peers"`
	Variant        value        `mapstructure:"variant"`
	ACNS           value        `mapstructure:"acns"`
	MaxConnections value        `mapstructure:"max_connections"`
	Trend          trendSection `mapstructure:"trend"`
	CDG            cdgSection   `mapstructure:"cdg"`
	HTCP           htcpSection  `mapstructure:"htcp"`
	DStar          dstarSection `mapstructure:"dstar"`
}

// LoadHost reads acns-agent's configuration from a file. Mistakes in it are
// reported as *Error.
func LoadHost(path string) (Host, error) {
	data, err := readFile(path)
	if err != nil {
		return Host{}, err
	}
	return ParseHost(path, data)
}

// ParseHost is LoadHost for the contents of the file at path.
func ParseHost(path string, data []byte) (Host, error) {
	r := &report{file: path}
	var file hostFile
	if decode(r, data, &file); r.failed() {
		return Host{}, r.err()
	}
	cfg := file.host(r)
	if r.failed() {
		return Host{}, r.err()
	}
	return cfg, nil
}

func (f *hostFile) host(r *report) Host {
	cfg := DefaultHost()
	f.read(r, &cfg.Control, &cfg.Metrics)
	cfg.Interfaces = each(r, f.Interfaces, interfaceName)
	listed := map[string]bool{}
	for i, name := range cfg.Interfaces {
		if listed[name] && name != "" {
			r.fail(f.Interfaces[i], "%s is listed twice; keep one", name)
		}
		listed[name] = true
	}
	cfg.Peers = each(r, f.Peers, prefix)
	if len(f.Peers) > MaxPeers {
		r.fail(f.Peers[MaxPeers], "there are more than %d peers; join them into larger networks", MaxPeers)
	}
	set(r, &cfg.Variant, f.Variant, choice(map[string]Variant{"cubic": Cubic, "cdg": CDG, "htcp": HTCP, "dstar": DStar}))
	set(r, &cfg.ACNS, f.ACNS, boolean)
	f.readNumbers(r, &cfg)
	return cfg
}

func (f *hostFile) readNumbers(r *report, cfg *Host) {
	set(r, &cfg.MaxConnections, f.MaxConnections, integer(1, 1<<22))
	f.Trend.read(r, &cfg.Trend)
	f.CDG.read(r, &cfg.CDG)
	f.HTCP.read(r, &cfg.HTCP)
	f.DStar.read(r, &cfg.DStar)
}

type trendSection struct {
	At           value `mapstructure:"@"`
	FallbackFrom value `mapstructure:"fallback_from"`
	DecreaseFrom value `mapstructure:"decrease_from"`
	History      value `mapstructure:"history"`
	Sigma        value `mapstructure:"sigma"`
}

func (s *trendSection) read(r *report, t *Trend) {
	// A trend is a mean of commands, so it lies between the first and the last.
	set(r, &t.FallbackFrom, s.FallbackFrom, number(1, 3))
	set(r, &t.DecreaseFrom, s.DecreaseFrom, number(1, 3))
	set(r, &t.History, s.History, integer(1, MaxTrendHistory))
	set(r, &t.Sigma, s.Sigma, number(0.1, 100))
	if t.FallbackFrom > t.DecreaseFrom {
		r.fail(later(s.FallbackFrom, s.DecreaseFrom), "fallback_from (%g) is above decrease_from (%g); falling back is the milder answer, so make it the lower",
			t.FallbackFrom, t.DecreaseFrom)
	}
}

// backoff reads a factor by which a window is multiplied.
var backoff = number(0.1, 0.99)

type cdgSection struct {
	At               value `mapstructure:"@"`
	Preset           value `mapstructure:"preset"`
	Window           value `mapstructure:"window"`
	Scale            value `mapstructure:"scale"`
	Beta             value `mapstructure:"beta"`
	LossBeta         value `mapstructure:"loss_beta"`
	IneffectualAfter value `mapstructure:"ineffectual_after"`
	IneffectualSkip  value `mapstructure:"ineffectual_skip"`
	ShadowWindow     value `mapstructure:"shadow_window"`
	LossTolerance    value `mapstructure:"loss_tolerance"`
	YieldOnLoss      value `mapstructure:"yield_on_loss"`
}

func (s *cdgSection) read(r *report, p *CDGParams) {
	background := *p
	background.Beta, background.YieldOnLoss = 0.5, true
	set(r, p, s.Preset, choice(map[string]CDGParams{"default": *p, "background": background}))
	set(r, &p.Window, s.Window, integer(1, MaxCDGWindow))
	set(r, &p.Scale, s.Scale, duration(10*time.Microsecond, time.Second))
	set(r, &p.Beta, s.Beta, backoff)
	set(r, &p.LossBeta, s.LossBeta, backoff)
	set(r, &p.IneffectualAfter, s.IneffectualAfter, integer(0, 255))
	set(r, &p.IneffectualSkip, s.IneffectualSkip, integer(0, 255))
	set(r, &p.ShadowWindow, s.ShadowWindow, boolean)
	set(r, &p.LossTolerance, s.LossTolerance, boolean)
	set(r, &p.YieldOnLoss, s.YieldOnLoss, boolean)
}

type htcpSection struct {
	At              value `mapstructure:"@"`
	LowSpeedPeriod  value `mapstructure:"low_speed_period"`
	RTTScaling      value `mapstructure:"rtt_scaling"`
	ReferenceRTT    value `mapstructure:"reference_rtt"`
	AdaptiveBackoff value `mapstructure:"adaptive_backoff"`
	BetaMin         value `mapstructure:"beta_min"`
	BetaMax         value `mapstructure:"beta_max"`
}

func (s *htcpSection) read(r *report, p *HTCPParams) {
	set(r, &p.LowSpeedPeriod, s.LowSpeedPeriod, duration(0, time.Minute))
	set(r, &p.RTTScaling, s.RTTScaling, boolean)
	set(r, &p.ReferenceRTT, s.ReferenceRTT, duration(time.Millisecond, 10*time.Second))
	set(r, &p.AdaptiveBackoff, s.AdaptiveBackoff, boolean)
	set(r, &p.BetaMin, s.BetaMin, backoff)
	set(r, &p.BetaMax, s.BetaMax, backoff)
	if p.BetaMin > p.BetaMax {
		r.fail(later(s.BetaMin, s.BetaMax), "beta_min (%g) is above beta_max (%g); lower the one or raise the other", p.BetaMin, p.BetaMax)
	}
}

type dstarSection struct {
	At          value `mapstructure:"@"`
	MinGain     value `mapstructure:"min_gain"`
	DrainWindow value `mapstructure:"drain_window"`
	Refresh     value `mapstructure:"refresh"`
}

func (s *dstarSection) read(r *report, p *DStarParams) {
	set(r, &p.MinGain, s.MinGain, integer(1, 1000))
	set(r, &p.DrainWindow, s.DrainWindow, integer(2, 1000))
	set(r, &p.Refresh, s.Refresh, duration(100*time.Millisecond, 10*time.Minute))
}
