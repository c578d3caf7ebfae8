package config_test

import (
	"errors"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"acns/config"
	"acns/marker"
)

const (
	mbit    = 125_000
	oneLink = "bottlenecks:\n  - interface: wan\n"
)

func mustRouter(t *testing.T, text string) config.Router {
	t.Helper()
	cfg, err := config.ParseRouter("/etc/acns/router.yaml", []byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return cfg
}

func same[T any](t *testing.T, got, want T) {
	t.Helper()
	if diff := cmp.Diff(want, got, cmpopts.EquateComparable(netip.Prefix{})); diff != "" {
		t.Errorf("-want +got:\n%s", diff)
	}
}

const everyRouterKey = `
version: 1
bottlenecks:
  - interface: eth0.2
    rate: 10 Mbit/s
    buffer: 126kB
    overhead: 18
    target: 4ms
    ignore_dscp: yes
    share_by: source
    download: 50Mbps
  - interface: LAN
    class: 1:1a
    download: {rate: 1.5gbit, buffer: 1MiB, overhead: 4, target: 1ms, ignore_dscp: on, share_by: source}
rules:
  - {dscp: [EF, 26], port: [22, 5060-5061], prefix: [10.0.0.0/8, "2001:db8::1"], priority: 50}
  - port: 873, 6881
    priority: background
  - {prefix: 192.168.1.7, priority: af41}
law: paper
target: 3 ms
v_p: 0.75
v_a: 0.25
p_max: 60
freeze_from: 0.5
fallback_from: 2
dataplane: ebpf
watch_only: true
max_flows: 1000
mark_mask: 0xf000
queue_base: 7
queues: 2
control: sockets/r.sock
metrics: "[::1]:9464"
`

func TestEveryRouterKey(t *testing.T) {
	same(t, mustRouter(t, everyRouterKey), config.Router{
		Bottlenecks: []config.Bottleneck{
			{Interface: "eth0.2", Rate: 10 * mbit, Buffer: 126_000, Overhead: 18, Target: 4 * time.Millisecond, IgnoreDSCP: true, ShareBy: config.BySource},
			{Interface: "eth0.2", Ingress: true, Rate: 50 * mbit, Overhead: 18, Target: 4 * time.Millisecond, IgnoreDSCP: true, ShareBy: config.ByDestination},
			{Interface: "LAN", Class: 0x1001a},
			{Interface: "LAN", Ingress: true, Rate: 1500 * mbit, Buffer: 1 << 20, Overhead: 4, Target: time.Millisecond, IgnoreDSCP: true, ShareBy: config.BySource},
		},
		Rules: []config.Rule{
			{
				DSCPs: []uint8{46, 26}, Ports: []config.PortRange{{First: 22, Last: 22}, {First: 5060, Last: 5061}}, Priority: 50,
				Prefixes: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8"), netip.MustParsePrefix("2001:db8::1/128")},
			},
			{Ports: []config.PortRange{{First: 873, Last: 873}, {First: 6881, Last: 6881}}, Priority: marker.Background},
			{Prefixes: []netip.Prefix{netip.MustParsePrefix("192.168.1.7/32")}, Priority: 34},
		},
		Law: marker.Params{
			Law: marker.Paper, PriorityFactor: marker.One * 3 / 4, AgeFactor: marker.One / 4, PriorityScale: 60,
			FreezeFrom: marker.One / 2, FallbackFrom: 2 * marker.One, Target: 3 * time.Millisecond,
		},
		Dataplane: config.EBPF, WatchOnly: true, MaxFlows: 1000, MarkMask: 0xf000, QueueBase: 7, Queues: 2,
		Control: "/etc/acns/sockets/r.sock", Metrics: "[::1]:9464",
	})
}

func TestAnInterfaceIsEnough(t *testing.T) {
	want := config.DefaultRouter()
	want.Bottlenecks = []config.Bottleneck{{Interface: "wan", Steer: true}}
	same(t, mustRouter(t, oneLink), want)
	same(t, mustRouter(t, "bottlenecks: {interface: wan}\nrules: []\ntarget: auto\nqueues: auto\nmetrics: off"), want)
}

func TestSteerAndExpressAreInherited(t *testing.T) {
	const both = oneLink + "    rate: 1mbit\n    download:\n      rate: 2mbit\n"
	// Steer and Express of the upload, then of the download.
	for text, want := range map[string][4]bool{
		both:                                     {true, true, true, true},
		both + "law: paper":                      {false, true, false, true},
		both + "law: paper\nsteer: true":         {true, true, true, true},
		both + "steer: off\nexpress: off":        {},
		both + "steer: on\nwatch_only: on":       {},
		both + "    steer: off":                  {false, true, false, true},
		both + "    express: on\nexpress: off":   {true, true, true, true},
		both + "      steer: on\n    steer: off": {false, true, true, true},
		both + "      express: off":              {true, true, true, false},
		oneLink + "    download: 2mbit":          {true, false, true, true},
	} {
		b := mustRouter(t, text).Bottlenecks
		if got := [4]bool{b[0].Steer, b[0].Express, b[1].Steer, b[1].Express}; got != want {
			t.Errorf("%q gave %v, want %v", text, got, want)
		}
	}
}

func TestLinksByName(t *testing.T) {
	const shaped, ethernetHeader = oneLink + "    rate: 1mbit\n    ", 14
	// What each makes of an IP packet on an Ethernet interface.
	for text, want := range map[string]marker.Framing{
		"link: ethernet":                   {Overhead: 38, MinFrame: 84},
		"link: pppoe-ethernet":             {Overhead: 46, MinFrame: 84},
		"link: DOCSIS":                     {Overhead: 18, MinFrame: 64},
		"link: pppoe-ptm":                  {Overhead: 30, MinFrame: 68, Cells: marker.PTM},
		"link: pppoe-ptm vlan":             {Overhead: 34, MinFrame: 68, Cells: marker.PTM},
		"link: [bridged-ptm, ether-vlan]":  {Overhead: 26, MinFrame: 68, Cells: marker.PTM},
		"link: pppoe-atm":                  {Overhead: 40, Cells: marker.ATM},
		"link: pppoe-vcmux":                {Overhead: 32, Cells: marker.ATM},
		"link: bridged-llcsnap":            {Overhead: 32, Cells: marker.ATM},
		"link: bridged-vcmux":              {Overhead: 24, Cells: marker.ATM},
		"link: pppoa-llc":                  {Overhead: 14, Cells: marker.ATM},
		"link: pppoa-vcmux":                {Overhead: 10, Cells: marker.ATM},
		"link: ipoa-llcsnap":               {Overhead: 16, Cells: marker.ATM},
		"link: conservative":               {Overhead: 48, Cells: marker.ATM},
		"overhead: -4":                     {Overhead: 10},
		"min_frame: 64 bytes":              {Overhead: 14, MinFrame: 64},
		"cells: ATM":                       {Overhead: 14, Cells: marker.ATM},
		"overhead: 8\n    link: docsis":    {Overhead: 22, MinFrame: 64},
		"cells: none\n    link: pppoe-atm": {Overhead: 40},
	} {
		want.Overhead -= ethernetHeader
		for _, b := range mustRouter(t, shaped+text+"\n    download: 2mbit").Bottlenecks {
			if got := b.Framing(ethernetHeader); got != want {
				t.Errorf("%q gives %s %+v, want %+v", text, b.Name(), got, want)
			}
		}
	}
	both := mustRouter(t, shaped+"link: pppoe-atm\n    overhead: 3\n    download: {rate: 2mbit, link: docsis}").Bottlenecks
	same(t, []marker.Framing{both[0].Framing(0), both[1].Framing(0)}, []marker.Framing{{Overhead: 3, Cells: marker.ATM}, {Overhead: 18, MinFrame: 64}})
}

func TestPortsOfOneProtocol(t *testing.T) {
	rules := mustRouter(t, oneLink+"rules: [{port: [udp/9987, 53, 'TCP:80', 5060-5061/udp, tcp 6000:6010], priority: 1}]").Rules
	same(t, rules, []config.Rule{{
		Ports:    []config.PortRange{{First: 53, Last: 53}},
		TCPPorts: []config.PortRange{{First: 80, Last: 80}, {First: 6000, Last: 6010}},
		UDPPorts: []config.PortRange{{First: 9987, Last: 9987}, {First: 5060, Last: 5061}},
		Priority: 1,
	}})
}

func TestOneFactorGivesTheOther(t *testing.T) {
	for _, line := range []string{"v_p: 0.75", "v_a: .25"} {
		law := mustRouter(t, oneLink+line).Law
		same(t, []marker.Ratio{law.PriorityFactor, law.AgeFactor}, []marker.Ratio{marker.One * 3 / 4, marker.One / 4})
	}
}

func TestAnchorsAndMerges(t *testing.T) {
	got := mustRouter(t, "steer: no\nexpress: no\nbottlenecks:\n  - &a {interface: a, rate: &r 8mbit}\n  - {<<: *a, interface: b, download: *r}\n").Bottlenecks
	same(t, got, []config.Bottleneck{{Interface: "a", Rate: 8 * mbit}, {Interface: "b", Rate: 8 * mbit}, {Interface: "b", Ingress: true, Rate: 8 * mbit}})
}

// mistake is a file, and the place and the advice that its error must give.
type mistake struct {
	text   string
	line   int
	key    string
	advice string
}

func (m mistake) check(t *testing.T, err error) {
	t.Helper()
	var got *config.Error
	if !errors.As(err, &got) {
		t.Errorf("%q gave %v, want a config.Error", m.text, err)
		return
	}
	if got.File != "f.yaml" || got.Line != m.line || got.Key != m.key || !strings.Contains(got.Message, m.advice) {
		t.Errorf("%q gave\n%v\nwant line %d, key %q and %q", m.text, got, m.line, m.key, m.advice)
	}
}

var routerMistakes = []mistake{
	{"", 0, "bottlenecks", "required"},
	{"bottlenecks: []", 0, "bottlenecks", "required"},
	{"bottlenecks:", 1, "bottlenecks", "no value"},
	{"bottlenecks: [wan]", 1, "bottlenecks[0]", "interface"},
	{"bottlenecks:\n  -\n", 2, "bottlenecks[0]", "empty"},
	{"```yaml\n" + oneLink + "```", 1, "", "Markdown"},
	{"just words", 1, "", "key: value"},
	{"bottlenecks:\n\t- interface: wan", 2, "interface", "indent with spaces"},
	{"bottlenecks:\n  - interface: eth0.2@eth0", 2, "bottlenecks[0].interface", `write "eth0.2"`},
	{"bottlenecks:\n  - interface: a-name-that-is-too-long", 2, "bottlenecks[0].interface", "at most 15"},
	{oneLink + "    rate: 10", 3, "bottlenecks[0].rate", "10mbit"},
	{oneLink + "    rate: 10MBps", 3, "bottlenecks[0].rate", "80mbit"},
	{oneLink + "    rate: 1kbit", 3, "bottlenecks[0].rate", "16kbit to"},
	{oneLink + "    rate:", 3, "bottlenecks[0].rate", "no value"},
	{oneLink + "    rate: ''", 3, "bottlenecks[0].rate", "no value"},
	{oneLink + "    rate: [1mbit]", 3, "bottlenecks[0].rate", "one value"},
	{oneLink + "    rte: 1mbit", 3, "bottlenecks[0].rte", `did you mean "rate"`},
	{oneLink + "    bandwidth: 1mbit", 3, "bottlenecks[0].bandwidth", `did you mean "rate"`},
	{oneLink + "    law: paper", 3, "bottlenecks[0].law", "top level"},
	{oneLink + "    buffer: 1MB", 3, "bottlenecks[0].buffer", "add a rate"},
	{oneLink + "    rate: 1mbit\n    buffer: 1000", 4, "bottlenecks[0].buffer", "not packets"},
	{oneLink + "    rate: 1mbit\n    buffer: 4294970296", 4, "bottlenecks[0].buffer", "out of range"},
	{oneLink + "    rate: 1mbit\n    class: 1:10", 4, "bottlenecks[0].class", "keep one"},
	{oneLink + "    rate: 1mbit\n    RATE: 2mbit", 4, "bottlenecks[0].rate", "line 3"},
	{oneLink + "    express: true", 3, "bottlenecks[0].express", "add a rate"},
	{oneLink + "    class: 10", 3, "bottlenecks[0].class", "1:10"},
	{oneLink + "    overhead: -65", 3, "bottlenecks[0].overhead", "-64 to 256"},
	{oneLink + "    overhead: --4", 3, "bottlenecks[0].overhead", "-64 to 256"},
	{oneLink + "    rate: 0", 3, "bottlenecks[0].rate", "leave the key out"},
	{oneLink + "    rate: 0kbit", 3, "bottlenecks[0].rate", "leave the key out"},
	{oneLink + "    download: 0", 3, "bottlenecks[0].download", "leave the key out"},
	{oneLink + "    download: Off", 3, "bottlenecks[0].download", "leave the key out"},
	{oneLink + "    rate: 500M", 3, "bottlenecks[0].rate", "write 500mbit"},
	{oneLink + "    download: 1.5 g", 3, "bottlenecks[0].download", "write 1.5gbit"},
	{oneLink + "    link: docsis", 3, "bottlenecks[0].link", "add a rate"},
	{oneLink + "    mpu: 64", 3, "bottlenecks[0].mpu", `"min_frame"`},
	{oneLink + "    rate: 1mbit\n    min_frame: -1", 4, "bottlenecks[0].min_frame", "0 to 256"},
	{oneLink + "    rate: 1mbit\n    link: vdsl", 4, "bottlenecks[0].link", "pppoe-ptm or bridged-ptm"},
	{oneLink + "    rate: 1mbit\n    link: pppoe_ptm", 4, "bottlenecks[0].link", `did you mean "pppoe-ptm"`},
	{oneLink + "    rate: 1mbit\n    link: vlan", 4, "bottlenecks[0].link", "one kind"},
	{oneLink + "    rate: 1mbit\n    link: docsis overhead 18", 4, "bottlenecks[0].link", "one kind"},
	{oneLink + "rules: [{port: sctp/9, priority: 3}]", 3, "rules[0].port", "tcp/ or udp/"},
	{oneLink + "rules: [{port: udp/, priority: 3}]", 3, "rules[0].port", "1 to 65535"},
	{oneLink + "    download: 50", 3, "bottlenecks[0].download", "50mbit"},
	{oneLink + "    download: {target: 1ms}", 3, "bottlenecks[0].download", "no rate"},
	{oneLink + "  - rate: 1mbit", 3, "bottlenecks[1]", "remove the dash"},
	{oneLink + "  - interface: wan", 3, "bottlenecks[1].interface", "line 2"},
	{oneLink + "   rate: 1mbit\nlaw: share\n", 3, "", "not valid YAML"},
	{oneLink + "law: share\ntarget: *nothing\nqueues: 1\n", 4, "", "not valid YAML"},
	{oneLink + "rate: 1mbit", 3, "rate", `under "bottlenecks"`},
	{oneLink + "variant: cdg", 3, "variant", "acns-agent"},
	{oneLink + "colour: red", 3, "colour", "the keys here are"},
	{oneLink + "watch-only: true", 3, "watch-only", `"watch_only"`},
	{oneLink + "watch_only: perhaps", 3, "watch_only", "true or false"},
	{oneLink + "law: shar", 3, "law", `did you mean "share"`},
	{oneLink + "target: 5", 3, "target", "5ms"},
	{oneLink + "target: 5s", 3, "target", "out of range"},
	{oneLink + "v_p: 0.8\nv_a: 0.3", 4, "v_a", "add up to 1.1"},
	{oneLink + "v_p: 0,8", 3, "v_p", "point"},
	{oneLink + "v_p: NaN", 3, "v_p", "0 to 1"},
	{oneLink + "p_max: 257", 3, "p_max", "1 to 63"},
	{oneLink + "freeze_from: 1.5", 3, "freeze_from", "above fallback_from"},
	{oneLink + "queue_base: 65537", 3, "queue_base", "whole number"},
	{oneLink + "max_flows: 18446744073709552616", 3, "max_flows", "whole number"},
	{oneLink + "max_flows: 100.5", 3, "max_flows", "whole number"},
	{oneLink + "mark_mask: 0x505", 3, "mark_mask", "adjacent"},
	{oneLink + "mark_mask: 0x1000000f0", 3, "mark_mask", "32-bit"},
	{oneLink + "metrics: 9464", 3, "metrics", "127.0.0.1:9464"},
	{oneLink + "control: off", 3, "control", "path of a socket"},
	{oneLink + "control: /" + strings.Repeat("x", 110), 3, "control", "shorter"},
	{oneLink + "version: 2", 3, "version", "format 1"},
	{oneLink + "---\nlaw: paper", 3, "", "second YAML document"},
	{oneLink + "law: sh\xe4re", 3, "", "UTF-8"},
	{oneLink + "law: sh\x1bre", 3, "", "control character"},
	{oneLink + "rules: [{port: 22}]", 3, "rules[0]", "no priority"},
	{oneLink + "rules: [{priority: 3}]", 3, "rules[0]", "nothing to match"},
	{oneLink + "rules: [{port: [], priority: 3}]", 3, "rules[0].port", "empty"},
	{oneLink + "rules: [{port: [1, 65558], priority: 3}]", 3, "rules[0].port[1]", "1 to 65535"},
	{oneLink + "rules: [{port: 9-8, priority: 3}]", 3, "rules[0].port", "rising"},
	{oneLink + "rules: [{dscp: 184, priority: 3}]", 3, "rules[0].dscp", "write 46"},
	{oneLink + "rules: [{prefix: 10.1.2.3/8, priority: 3}]", 3, "rules[0].prefix", "10.0.0.0/8"},
	{oneLink + "rules: [{port: 22, priority: 64}]", 3, "rules[0].priority", "0 to 63"},
	{oneLink + "p_max: 7\nrules: [{port: 22, priority: EF}]", 4, "rules[0].priority", "p_max"},
}

func TestRouterMistakes(t *testing.T) {
	for _, m := range routerMistakes {
		_, err := config.ParseRouter("f.yaml", []byte(m.text))
		m.check(t, err)
	}
}

func TestAllMistakesAreReportedInOrder(t *testing.T) {
	_, err := config.ParseRouter("f.yaml", []byte("queues: 0\n"+oneLink+"    rate: 10\n"))
	same(t, err.Error(), `f.yaml:1: queues: "0" will not do; write a whole number from 1 to 64`+"\n"+
		`f.yaml:4: bottlenecks[0].rate: "10" has no unit; write 10kbit, 10mbit or 10gbit`)
}
