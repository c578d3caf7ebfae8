package check

import (
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"acns/config"
	"acns/internal/status"
	"acns/internal/status/control"
)

func homeRouter() Machine {
	return Machine{Forwarding: true, Capabilities: netAdmin, Links: []Interface{
		{Name: "lo", Up: true, Loopback: true},
		{Name: "lan1", Up: true, Bridge: "br0"},
		{Name: "br0", Up: true},
		{Name: "eth0.2", Up: true, DefaultRoute: true},
		{Name: "htb0", Up: true, Shaper: true},
		{Name: "wwan0"},
	}}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// expect holds the findings that are not ok against "level subject" pairs.
func expect(t *testing.T, findings []status.Finding, want ...string) {
	t.Helper()
	var got []string
	for _, f := range findings {
		if f.Level == status.OK {
			continue
		}
		got = append(got, string(f.Level)+" "+f.Subject)
		if f.Remedy == "" {
			t.Errorf("no remedy in %+v", f)
		}
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %+v, want %q", findings, want)
	}
}

func routerConfig(t *testing.T, text string) config.Router {
	t.Helper()
	cfg, err := config.ParseRouter("r.yaml", []byte(text))
	must(t, err)
	return cfg
}

func TestRouterFindings(t *testing.T) {
	clean := func(config.Router) []status.Finding { return nil }
	for text, want := range map[string][]string{
		"bottlenecks: {interface: eth0.2}":                  nil,
		"bottlenecks: {interface: ppp0, download: 1mbit}":   {"fault ppp0"},
		"bottlenecks: {interface: wwan0}":                   {"warning wwan0"},
		"bottlenecks: {interface: lan1}":                    nil,
		"bottlenecks: {interface: eth0.2}\ndataplane: ebpf": {"fault privileges", "warning kernel"},
	} {
		expect(t, Router(routerConfig(t, text), homeRouter(), clean), want...)
	}
	m := homeRouter()
	m.Forwarding = false
	lacking := func(config.Router) []status.Finding { return []status.Finding{fault("nftables", "absent", "load it")} }
	expect(t, Router(routerConfig(t, "bottlenecks: {interface: br0}"), m, lacking), "warning forwarding", "fault nftables")
}

func TestHostFindings(t *testing.T) {
	old := func(config.Host) []status.Finding { return []status.Finding{fault("kernel", "too old", "upgrade")} }
	m := homeRouter()
	expect(t, Host(config.Host{}, m, old), "fault privileges", "warning kernel")
	m.Capabilities |= sysAdmin
	expect(t, Host(config.Host{Interfaces: []string{"br0", "eth9"}}, m, old), "fault eth9", "fault kernel")
}

func TestPrivilegesNamesWhatIsMissing(t *testing.T) {
	if f := Privileges(bpf, HostNeeds); f.Text != "this process lacks CAP_NET_ADMIN, CAP_PERFMON" {
		t.Errorf("got %+v", f)
	}
}

func TestSettingsWithoutEffectAreNoted(t *testing.T) {
	const link = "bottlenecks: {interface: a}\n"
	expect(t, RouterFile(routerConfig(t, link+"target: 1ms")))
	expect(t, RouterFile(routerConfig(t, link+"fallback_from: 2")), "warning config")
	expect(t, RouterFile(routerConfig(t, link+"law: paper\ntarget: 1ms")), "warning config")
}

func TestEndpoints(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "run", "s")
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	must(t, err)
	defer func() { must(t, listener.Close()) }()
	expect(t, Endpoints(t.Context(), path, listener.Addr().String(), ""), "fault metrics")
	expect(t, Endpoints(t.Context(), dir, "", ""), "fault control")
	if left, _ := os.ReadDir(dir); len(left) > 0 {
		t.Errorf("the check made %v", left)
	}

	socket, err := control.Claim(t.Context(), path)
	must(t, err)
	defer func() { must(t, socket.Close()) }()
	must(t, socket.Serve(http.NotFoundHandler(), slog.New(slog.DiscardHandler)))
	expect(t, Endpoints(t.Context(), path, listener.Addr().String(), ""))
}

func TestRouterDrafts(t *testing.T) {
	const mbit = 125_000
	for _, c := range []struct {
		wishes Wishes
		want   []config.Bottleneck
	}{
		{Wishes{}, routerConfig(t, "bottlenecks: [{interface: eth0.2, rate: auto, download: auto}]").Bottlenecks},
		{Wishes{Interface: "htb0"}, []config.Bottleneck{{Interface: "htb0", Steer: true}}},
		{
			Wishes{Rate: "19 Mbit/s", Download: "95mbit"},
			[]config.Bottleneck{
				{Interface: "eth0.2", Rate: 19 * mbit, Steer: true, Express: true},
				{Interface: "eth0.2", Ingress: true, Rate: 95 * mbit, Steer: true, Express: true},
			},
		},
	} {
		draft, err := DraftRouter(homeRouter(), c.wishes)
		must(t, err)
		if got := routerConfig(t, draft).Bottlenecks; !slices.Equal(got, c.want) {
			t.Errorf("%+v gave %+v", c.wishes, got)
		}
		if probes := routerConfig(t, draft).AutoProbes[c.want[0].Interface]; probes != c.want[0].Auto {
			t.Errorf("%+v gave probes: %v", c.wishes, probes)
		}
	}
	if _, err := DraftRouter(homeRouter(), Wishes{Interface: "ppp0"}); err == nil || !strings.Contains(err.Error(), "eth0.2") {
		t.Errorf("an absent interface gave %v", err)
	}
	if _, err := DraftRouter(Machine{Links: homeRouter().Links[:1]}, Wishes{}); err == nil {
		t.Error("loopback was taken for the uplink")
	}
}

func TestDraftsLoadWithTheirExamplesSwitchedOn(t *testing.T) {
	uncomment := strings.NewReplacer("# rules", "rules", "#   -", "  -", "# metrics", "metrics", "# download", "download", "# interfaces", "interfaces", "# peers", "peers")
	draft, err := DraftRouter(homeRouter(), Wishes{Rate: "1mbit"})
	must(t, err)
	if cfg := routerConfig(t, uncomment.Replace(draft)); len(cfg.Rules) != 2 || len(cfg.Bottlenecks) != 2 || cfg.Metrics == "" {
		t.Errorf("got %+v", cfg)
	}
	machine, own := homeRouter(), []netip.Prefix{netip.MustParsePrefix("10.1.0.0/16"), netip.MustParsePrefix("fd00:1::/64")}
	machine.Links[1].Networks, machine.Links[2].Networks = own, own[:1]
	cfg, err := config.ParseHost("h.yaml", []byte(uncomment.Replace(DraftHost(machine))))
	if err != nil || !slices.Equal(cfg.Peers, own) || !slices.Equal(cfg.Interfaces, []string{"eth0.2"}) {
		t.Errorf("got %+v, %v", cfg, err)
	}
}

func TestOnlyASmallMachineGetsSmallerTables(t *testing.T) {
	for memory, want := range map[uint64]int{0: 131072, 120 << 20: 16384, 900 << 20: 131072} {
		if got := routerConfig(t, "bottlenecks: [{interface: a}]"+Machine{MemoryBytes: memory}.Limits()).MaxFlows; got != want {
			t.Errorf("%d bytes gave max_flows %d, want %d", memory, got, want)
		}
	}
}
