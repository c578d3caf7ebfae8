package view_test

import (
	"net/netip"
	"strings"
	"testing"

	"acns/internal/cli/view"
	"acns/internal/status"
)

func TestUnits(t *testing.T) {
	for _, c := range [][2]string{
		{view.Rate(0), "0 bit/s"}, {view.Rate(9_486_000), "9.49 Mbit/s"}, {view.Rate(10e6), "10 Mbit/s"}, {view.Rate(100e6), "100 Mbit/s"},
		{view.Rate(999_700), "1 Mbit/s"}, {view.Size(126_000), "126 kB"}, {view.Millis(0.25), "0.25 ms"}, {view.Millis(1200), "1200 ms"},
	} {
		if c[0] != c[1] {
			t.Errorf("got %q, want %q", c[0], c[1])
		}
	}
}

func shows(t *testing.T, lines []string, wants ...string) {
	t.Helper()
	text := strings.Join(strings.Fields(strings.Join(lines, " ")), " ")
	for _, want := range wants {
		if !strings.Contains(text, want) {
			t.Errorf("no %q in:\n%s", want, strings.Join(lines, "\n"))
		}
	}
}

func TestRouter(t *testing.T) {
	before := status.Router{UptimeSeconds: 10, Bottlenecks: []status.Bottleneck{{Name: "gone"}, {Name: "wan", SentBytes: 1e6}, {Name: "reset", SentBytes: 9}}}
	after := status.Router{UptimeSeconds: 12, WatchOnly: true, ReloadError: "f:1: bad", Bottlenecks: []status.Bottleneck{
		{Name: "wan", SentBytes: 3e6, RateBPS: 10e6, DelayMS: 2.5, TargetMS: 2, Traffic: status.Traffic{Normal: 7, Freeze: 8, Fallback: 9}},
		{Name: "reset", Problem: "the interface is down"},
	}}
	shows(t, view.Router(&before, &after), "Watching only", "f:1: bad", "wan: ok rate 8 Mbit/s of 10 Mbit/s", "2.5 ms, target 2 ms",
		"7 normal, 8 freeze, 9 fallback", "reset: NOT GOVERNED: the interface is down rate - of")
}

func TestTheAdviceAboutProbesFitsWhatIsInUse(t *testing.T) {
	of := func(r status.Remote) []string {
		r.Auto = true
		s := status.Router{Bottlenecks: []status.Bottleneck{{Name: "wan", Remote: r}}}
		return view.Router(&s, &s)
	}
	shows(t, of(status.Remote{FewSamples: true}), `write "probe: auto"`)
	shows(t, of(status.Remote{FewSamples: true, AutoProbe: true}), "no hop's pings show a queue", "list a host")
	shows(t, of(status.Remote{FewSamples: true, AutoProbe: true, NoProbe: "denied"}), "left open, and no probes: denied")
	shows(t, of(status.Remote{UnsureRateBPS: 3e6}), "cannot tell", "set the rate to auto", "3 Mbit/s")
	shows(t, of(status.Remote{AutoProbe: true, Witness: netip.MustParseAddr("192.0.2.1"), RemoteDelayMS: 4}), "beyond the router 4 ms (witness 192.0.2.1)")
}

func TestTables(t *testing.T) {
	a, b := netip.MustParseAddrPort("192.0.2.1:1"), netip.MustParseAddrPort("192.0.2.2:2")
	shows(t, view.Flows([]status.Flow{{
		Bottleneck: "wan", Protocol: "udp", Source: a, Destination: b, AgeSeconds: 61.5, Priority: -1,
		Mode: "plain", Held: true, RateBPS: 2e6, ShareBPS: 1e6, Weight: 1.5, LastCommand: "drop",
	}}), "192.0.2.1:1 192.0.2.2:2 plain,held 2 Mbit/s 1 Mbit/s bg 1m1s - - - 1.5 drop udp wan")
	shows(t, view.Connections([]status.Connection{{
		Local: a, Remote: b, Negotiated: "ecn", Reason: "peer declined", Variant: "cdg", Window: 30, RTTMS: 42, MinRTTMS: 40, Normal: 1, Freeze: 2, Fallback: 3, Trend: 1.5,
	}}), "192.0.2.1:1 192.0.2.2:2 ecn cdg 30 42 ms 40 ms 1 2 3 1.50 peer declined")
	shows(t, view.Host(&status.Host{Variant: "cdg", Problem: "displaced", Events: map[string]uint64{"offered": 4}}), "cdg without ACNS", "PROBLEM: displaced", "offered 4")
}
