package config_test

import (
	"math"
	"net/netip"
	"strings"
	"testing"
	"time"

	"acns/config"
)

const everyHostKey = `
version: 1
interfaces: [eth0.2, WLAN0]
peers: [10.0.0.0/8, "fd00::1"]
variant: HTCP
acns: No
max_connections: 1_000
trend: {fallback_from: 1.5, decrease_from: 2.5, history: 16, sigma: 4}
cdg:
  beta: 0.6
  preset: background
  window: 4
  scale: 2ms
  loss_beta: 0.4
  ineffectual_after: 0
  ineffectual_skip: 7
  shadow_window: false
  loss_tolerance: false
htcp: {low_speed_period: 2s, rtt_scaling: off, reference_rtt: 50ms, adaptive_backoff: off, beta_min: 0.3, beta_max: 0.9}
dstar: {min_gain: 5, drain_window: 6, refresh: 1m}
control: /tmp/a.sock
metrics: :9465
`

func mustHost(t *testing.T, text string) config.Host {
	t.Helper()
	cfg, err := config.ParseHost("host.yaml", []byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return cfg
}

func TestEveryHostKey(t *testing.T) {
	same(t, mustHost(t, everyHostKey), config.Host{
		Interfaces: []string{"eth0.2", "WLAN0"}, Variant: config.HTCP, MaxConnections: 1000,
		Peers: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8"), netip.MustParsePrefix("fd00::1/128")},
		Trend: config.Trend{FallbackFrom: 1.5, DecreaseFrom: 2.5, History: 16, Sigma: 4},
		CDG:   config.CDGParams{Window: 4, Scale: 2 * time.Millisecond, Beta: 0.6, LossBeta: 0.4, IneffectualSkip: 7, YieldOnLoss: true},
		HTCP:  config.HTCPParams{LowSpeedPeriod: 2 * time.Second, ReferenceRTT: 50 * time.Millisecond, BetaMin: 0.3, BetaMax: 0.9},
		DStar: config.DStarParams{MinGain: 5, DrainWindow: 6, Refresh: time.Minute},

		Control: "/tmp/a.sock", Metrics: ":9465",
	})
}

func TestAnEmptyHostFileGivesTheDefaults(t *testing.T) {
	for _, text := range []string{"", "\n", "# nothing\n", "---\n", "{}", "\ufeff", "cdg: {}"} {
		same(t, mustHost(t, text), config.DefaultHost())
	}
}

func TestBackgroundPreset(t *testing.T) {
	want := config.DefaultHost().CDG
	want.Beta, want.YieldOnLoss = 0.5, true
	same(t, mustHost(t, "cdg: {preset: background}").CDG, want)
}

func TestInterfaceNamesStayAsWritten(t *testing.T) {
	same(t, mustHost(t, "interfaces: [1.10, 010, no, 1e3]").Interfaces, []string{"1.10", "010", "no", "1e3"})
	same(t, mustHost(t, "interfaces: eth0, Eth1").Interfaces, []string{"eth0", "Eth1"})
}

var hostMistakes = []mistake{
	{"variant: bbr", 1, "variant", "cdg, cubic, dstar or htcp"},
	{"variant: H-TCP", 1, "variant", `did you mean "htcp"`},
	{"variannt: cdg", 1, "variannt", `did you mean "variant"`},
	{"variant:cdg", 1, "", "space after the colon"},
	{"interface: eth0", 1, "interface", `did you mean "interfaces"`},
	{"interfaces: []", 1, "interfaces", "all or none"},
	{"interfaces: eth0 eth1", 1, "interfaces", "one name"},
	{"interfaces: [eth*]", 1, "interfaces[0]", "one name"},
	{"interfaces:\n - a\n - a", 3, "interfaces[1]", "twice"},
	{"acns:", 1, "acns", "no value"},
	{"acns: true\nACNS: false", 2, "acns", "line 1"},
	{"law: share", 1, "law", "acnsd"},
	{"cdg:\nbeta: 0.5", 1, "cdg", "no value"},
	{"cdg.beta: 0.5", 1, "cdg.beta", `under "cdg"`},
	{"peers: 10.0.0.7/8", 1, "peers", "10.0.0.0/8"},
	{"cdg: background", 1, "cdg", "preset"},
	{"cdg:\n  scale: 3", 2, "cdg.scale", "3ms"},
	{"cdg:\n  beta: 70", 2, "cdg.beta", "0.1 to 0.99"},
	{"cdg:\n  window: 33", 2, "cdg.window", "1 to 32"},
	{"trend:\n  th_L2: 2", 2, "trend.th_l2", `"decrease_from"`},
	{"trend:\n  fallback_from: 2.5", 2, "trend.fallback_from", "above decrease_from"},
	{"htcp:\n  beta_max: 0.4", 2, "htcp.beta_max", "above beta_max"},
	{"dstar:\n  drain_window: 1", 2, "dstar.drain_window", "from 2"},
}

func TestHostMistakes(t *testing.T) {
	for _, m := range hostMistakes {
		_, err := config.ParseHost("f.yaml", []byte(m.text))
		m.check(t, err)
	}
}

func TestAHostBuiltInGoIsChecked(t *testing.T) {
	edges, err := config.ParseHost("host.yaml", []byte("cdg: {scale: 10us}\nhtcp: {low_speed_period: 0s}\ndstar: {refresh: 600s}"))
	if err != nil || edges.Check() != nil {
		t.Errorf("the ends of the ranges gave %v and %v", err, edges.Check())
	}
	edges.Trend.DecreaseFrom, edges.CDG.Beta, edges.DStar.DrainWindow = 4, 1, 1
	if err := edges.Check(); err != nil {
		t.Errorf("what a program may set beyond a file's ranges gave %v", err)
	}
	for key, spoil := range map[string]func(*config.Host){
		"max_connections":    func(h *config.Host) { h.MaxConnections = 0 },
		"trend.history":      func(h *config.Host) { h.Trend.History = config.MaxTrendHistory + 1 },
		"trend.sigma":        func(h *config.Host) { h.Trend.Sigma = math.NaN() },
		"cdg.window":         func(h *config.Host) { h.CDG.Window = 0 },
		"cdg.beta":           func(h *config.Host) { h.CDG.Beta = 1.5 },
		"htcp.reference_rtt": func(h *config.Host) { h.HTCP.ReferenceRTT = 0 },
		"beta_min":           func(h *config.Host) { h.HTCP.BetaMin = 1.1 },
		"dstar.refresh":      func(h *config.Host) { h.DStar.Refresh = 2 * time.Hour },
	} {
		h := config.DefaultHost()
		spoil(&h)
		if err := h.Check(); err == nil || !strings.Contains(err.Error(), key) {
			t.Errorf("a bad %s gave %v", key, err)
		}
	}
}
