package scenario

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"acns/config"
	"acns/marker"
)

func mustParse(t *testing.T, text string) *Scenario {
	t.Helper()
	s, err := Parse("test.yaml", []byte("version: 1\n"+text))
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func TestBuiltinsLoad(t *testing.T) {
	for _, name := range Names() {
		if s, err := Load(name); err != nil {
			t.Error(err)
		} else if s.Name != name || s.Description == "" || len(s.Targets) == 0 && name != "demo" {
			t.Errorf("%s lacks its name, a description or targets", name)
		}
	}
}

func TestCasesOverlayTheTopLevel(t *testing.T) {
	s := mustParse(t, `
link: {rate: 20mbit, rtt: 10ms}
router: {target: 5ms, max_flows: 1000}
flows: [{name: a}, {variant: bbr}]
cases:
  - {name: first, link: {rtt: 80ms}, router: {target: 7ms}, flows: {variant: cdg}}
  - {name: second, queue: cake}
`)
	first, second := s.Cases[0], s.Cases[1]
	if first.Link.Rate != 2_500_000 || first.Link.RTT != 80*time.Millisecond || len(first.Flows) != 1 {
		t.Errorf("first case: %+v", first)
	}
	if second.Link.RTT != 10*time.Millisecond || second.Flows[0].Variant != "cubic" || second.Flows[1].Name != "tcp2" {
		t.Errorf("the first case leaked into the second: %+v", second)
	}
	router, err := config.ParseRouter("", []byte(first.RouterConfig(first.Link.Rate)))
	if err != nil || router.Law.Target != 7*time.Millisecond || router.MaxFlows != 1000 || router.Bottlenecks[0].Rate != 2_500_000 {
		t.Errorf("acnsd would get %+v, %v", router, err)
	}
	if hosts := second.Hosts(); len(hosts) != 1 || !hosts[0].ECN || hosts[0].Agent != "" || second.ServerAgent() != "" {
		t.Errorf("under CAKE both flows should share a host with ECN and no agent, got %+v", hosts)
	}
}

func TestMistakesAreNamed(t *testing.T) {
	const ok = "version: 1\nflows: {name: a}\n"
	const line = ok + "modem: {down: 2mbit, up: 1mbit}\n"
	for text, want := range map[string]string{
		"":                                                 "test.yaml: the file is empty",
		"flows: {}":                                        "the version is missing",
		"novelty: 1\nversion: 2":                           "test.yaml:2: version: this acnslab reads version 1",
		"version: 1":                                       "there is no traffic",
		ok + "---\n" + ok:                                  "a second YAML document",
		ok + strings.Repeat("#", 1<<20):                    "larger than 1 MB",
		ok + "link:\n  rat: 1mbit":                         "test.yaml:4: link.rat: unknown key; did you mean rate?",
		ok + "link: {rate: 10}":                            `test.yaml:3: link.rate: "10" has no unit`,
		ok + "link: {rate: }":                              "link.rate: expected a single value",
		ok + "link: {loss: 0.01}":                          "write a percentage",
		ok + "link: {loss: NaN%}":                          "not a number",
		ok + "link: {buffer: 84}":                          "out of range",
		ok + "link: {shaper: ifb}":                         "add direction: download",
		ok + "link: {changes: {at: 1s}}":                   "needs both keys",
		ok + "queue: cake\nqueue: fifo":                    "test.yaml:4: queue: the key is given twice",
		ok + "queue: coke":                                 "did you mean cake?",
		ok + "duration: 2s":                                "nothing to measure",
		ok + "name: ../x":                                  "not a name",
		ok + "name: a/../x":                                "not a name",
		ok + "router: {targt: 1ms}":                        "acnsd would refuse its settings: targt",
		ok + "udp: {size: 200}":                            "udp[0]: give either a rate or an interval",
		ok + "udp: {name: a, rate: 1mbit}":                 "two flows or streams are named a",
		ok + "cases: [{name: x}, {name: x}]":               "cases[1]: each case needs a name of its own",
		ok + "targets: {metric: share}":                    "share needs a flow",
		ok + "targets: {metric: drain}":                    "level is needed",
		ok + "targets: {metric: rtt, case: b}":             "no case named b",
		ok + "targets: {metric: goodput, over: {flow: b}}": "no flow named b",
		ok + "restart: 15s":                                "the run ends at 15s",
		ok + "pauses: {every: 10ms, for: 10ms}":            "shorter than every",
		ok + "restart: 5s\npauses: {every: 1s, for: 9ms}":  "does not go with pauses",
		ok + "udp: {rate: 1mbit, scan: 10001}":             "write 1 to 10000",
		ok + "modem: {up: 1mbit, down: {rate: 1mbit, generate: cellular, outages: {every: 1s, for: 9ms}}}": "outages do not go with",
		ok + "modem: {down: 1mbit}":                                       "needs both directions",
		line + "link: {rate: 5mbit}":                                      "the modem is the bottleneck",
		line + "link: {changes: {at: 1s, rate: 1mbit}}":                   "under its down or up",
		ok + "modem: {down: {trace: absent.gz}, up: 1mbit}":               "modem.down.trace: open absent.gz",
		ok + "modem: {down: {rate: 1mbit, changes: {at: 1s}}}":            "rate: off} for an outage",
		ok + "modem: {shaped: 0%}":                                        "from 1% to 1000%",
		ok + "queue: cake\nmodem: {down: 1mbit, up: 1mbit, shaped: auto}": "cake needs a rate",
		line + "targets: {metric: modem_use}":                             "needs a direction",
		line + "targets: {metric: invalid}":                               "add firewall",
		line + "udp: {rate: 1mbit, via: far-server}":                      "needs a far server",
		ok + "targets: {metric: goodput, direction: upload}":              "has no modem",
		"version: 1\nflows: {direction: download}":                        "add a modem",
		"version: 1\nflows: {size: 1kB, pause: 1s}":                       "pause needs repeat",
		"version: 1\nflows: {size: 1kB, rate: 1mbit}":                     "rate is for an endless flow",
		"version: 1\nflows: {window_scale: 15}":                           "write 1 to 14",
		"version: 1\nflows: {window_scale: 7, window_scaling: false}":     "does not go with",
		"version: 1\nflows: {protocol: quic, rate: 1mbit}":                "are for TCP",
		"version: 1\nflows: {repeat: true}":                               "repeat needs a size",
		"version: 1\nflows: {protocol: quic, variant: bbr}":               "are for TCP",
		"version: 1\nflows: {start: 20s}":                                 "the run ends at 15s",
		"version: 1\nflows: {variant: bbr, sender: acns}":                 "the agent has no bbr",
		"version: 1\nflows: {agent: {cdg: {beta: 7}}}":                    "acns-agent would refuse its settings: cdg.beta",
		"version: 1\nflows: {sender: kernel, agent: {a: 1}}":              "agent needs",
		"version: 1\nflows: {sender: acns, ecn: false}":                   "ecn is for",
	} {
		if _, err := Parse("test.yaml", []byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.100q:\n got %v\nwant %s", text, err, want)
		}
	}
}

func TestScenariosAreReadAsConfigsAre(t *testing.T) {
	text := "\ufeffversion: 1\r\nLink: {NAT: yes}\r\nflows:\r\n  - &bbr {name: a, variant: bbr}\r\n  - {<<: *bbr, name: b}\r\n"
	s, err := Parse("test.yaml", []byte(text))
	if err != nil {
		t.Fatal(err)
	}
	if c := s.Cases[0]; !c.Link.NAT || c.Flows[1].Name != "b" || c.Flows[1].Variant != "bbr" {
		t.Errorf("got %+v", c)
	}
}

func TestAModemGivesTheRouterItsRates(t *testing.T) {
	s := mustParse(t, `
modem: {down: 80mbit, up: 20mbit}
flows: {}
cases:
  - {name: usual}
  - {name: own, modem: {shaped: 50%, down: {shaped: 32mbit}}, bottleneck: {download: {buffer: 50kB}}}
  - {name: upload-only, modem: {down: {shaped: off}}}
`)
	for i, want := range [][]marker.Rate{{2_375_000, 9_500_000}, {1_250_000, 4_000_000}, {2_375_000}} {
		c := s.Cases[i]
		router, err := config.ParseRouter("", []byte(c.RouterConfig(0)))
		var got []marker.Rate
		for _, b := range router.Bottlenecks {
			got = append(got, b.Rate)
		}
		if err != nil || !slices.Equal(got, want) {
			t.Errorf("%s: got the rates %v (%v), want %v", c.Name, got, err, want)
		}
		if m := c.NetworkModem(Download); m.Buffer != 3_000_000 || c.Hosts()[0].Agent != "" {
			t.Errorf("%s: the modem holds %d bytes, and the host is %+v", c.Name, m.Buffer, c.Hosts()[0])
		}
	}
}

func TestOutagesRecur(t *testing.T) {
	c := mustParse(t, "flows: {}\nmodem: {up: 1mbit, down: {rate: 8mbit, outages: {every: 200ms, for: 50ms}}}").Cases[0]
	curve := c.Modem.Down.Capacity().Curve()
	if in, mean := curve.Mean(950*time.Millisecond, time.Second), c.MeanRate(Download); in != 0 || mean < 749_000 || mean > 751_000 {
		t.Errorf("the line carries %d bytes a second in its fifth outage, and a mean of %d", in, mean)
	}
}

func TestATraceIsFoundBesideItsScenario(t *testing.T) {
	dir := t.TempDir()
	for name, text := range map[string]string{"link.down": "1\n2\n", "s.yaml": "version: 1\nflows: {}\nmodem: {down: {trace: link.down}, up: 1mbit}"} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	s, err := Load(filepath.Join(dir, "s.yaml"))
	if err != nil {
		t.Fatal(err)
	}
	if got := s.Cases[0].MeanRate(Download); got != 1_514_000 {
		t.Errorf("a frame each millisecond makes %d bytes a second", got)
	}
}

func TestAdjust(t *testing.T) {
	s := mustParse(t, "flows: {}\ncases: [{name: a}, {name: b}]")
	err := s.Adjust(Adjustments{Cases: []string{"b"}, Duration: 4 * time.Second, Set: []string{"link.rate=1mbit", "flows={count: 3}"}})
	if c := s.Cases[0]; err != nil || len(s.Cases) != 1 || c.Name != "b" || c.Warmup != 2*time.Second || c.Link.Rate != 125_000 || c.Flows[0].Count != 3 {
		t.Errorf("got %+v, %v", s.Cases, err)
	}
	for _, bad := range []string{"link.rate", "link.speed=1mbit", "warmup=1h"} {
		if s.Adjust(Adjustments{Set: []string{bad}}) == nil {
			t.Errorf("%s was accepted", bad)
		}
	}
}

func TestManualCoversTheFormat(t *testing.T) {
	manual, err := os.ReadFile("../../../docs/lab.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, words := range [][]string{Metrics(), new(Case).fields().names(), new(Link).fields().names(),
		new(Modem).fields().names(), new(Channel).fields().names()} {
		for _, word := range words {
			if !strings.Contains(string(manual), "`"+word+"`") {
				t.Errorf("docs/lab.md does not mention %s", word)
			}
		}
	}
	example := regexp.MustCompile("(?s)```yaml\n(.*?)```").FindSubmatch(manual)
	if _, err := Parse("docs/lab.md", example[1]); err != nil {
		t.Error(err)
	}
}

func FuzzParse(f *testing.F) {
	for _, name := range Names() {
		source, _ := Source(name)
		f.Add(source)
	}
	f.Add([]byte("version: 1\ncases: &a [*a]\nrouter: &b {x: *b}"))
	f.Fuzz(func(t *testing.T, data []byte) {
		if s, err := Parse("fuzz.yaml", data); err == nil && len(s.Cases) == 0 {
			t.Error("a scenario without cases was accepted")
		}
	})
}
