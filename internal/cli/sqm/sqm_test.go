package sqm

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"acns/config"
	"acns/marker"
)

// options are those of a machine with one interface of each kind.
var options = Options{HeaderLen: func(name string) (int, bool) {
	n, known := map[string]int{"eth1": 14, "wwan0": 0}[name]
	return n, known
}}

func write(t testing.TB, dir, name, text string) string {
	t.Helper()
	path := filepath.Join(dir, name)
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// outcome words what acnsd would do by a file's import, with the overhead from
// the IP packet, and returns the notes.
func outcome(t *testing.T, path string, o Options) (does, notes string) {
	t.Helper()
	draft, said, err := Import(path, o)
	if err != nil {
		t.Fatal(err)
	}
	cfg, err := config.ParseRouter("draft", []byte(draft))
	if err != nil {
		t.Fatal(err)
	}
	var parts []string
	for _, b := range cfg.Bottlenecks {
		header := map[bool]int{true: 14}[strings.HasPrefix(b.Interface, "eth")]
		f := b.Framing(header)
		part := fmt.Sprintf("%s %d +%d", b.Name(), b.Rate*8/1000, int(f.Overhead)+header)
		for _, flag := range []struct {
			set  bool
			word string
		}{
			{f.MinFrame != 0, fmt.Sprint("≥", f.MinFrame)}, {f.Cells != marker.NoCells, f.Cells.String()}, {!b.IgnoreDSCP, "dscp"},
			{b.ShareBy == config.BySource, "src"}, {b.ShareBy == config.ByDestination, "dst"},
		} {
			if flag.set {
				part += " " + flag.word
			}
		}
		parts = append(parts, part)
	}
	return strings.Join(parts, "; "), strings.Join(said, "\n")
}

func want(t *testing.T, path string, o Options, wantDoes string, wantNotes ...string) {
	t.Helper()
	does, notes := outcome(t, path, o)
	if does != wantDoes {
		t.Errorf("got  %s\nwant %s", does, wantDoes)
	}
	for _, note := range wantNotes {
		if !strings.Contains(notes, note) {
			t.Errorf("no %q in:\n%s", note, notes)
		}
	}
}

func TestSamples(t *testing.T) {
	want(t, "testdata/sqm", options, "eth1 9500 +44 ≥84 dscp src; eth1:download 85000 +44 ≥84 dst; pppoe-wan 800 +40 atm",
		"layer_cake.qos", "squash_dscp 1", "egress_ecn NOECN", "rtt 50ms", "debug_logging", "eth2: left out", "bare IP")
	want(t, "testdata/eth0.iface.conf", options, "eth0 9500 +18 ≥64 src; eth0:download 95000 +18 ≥64 dst", "ack-filter")
	want(t, write(t, t.TempDir(), "ethX.IFACE.CONF", "UPLINK=100"), options, "ethX 100 +14 dscp")
	picked := options
	picked.Interface = "eth2"
	want(t, "testdata/sqm", picked, "eth2 1000 +14 dscp; eth2:download 1000 +14", "eth1: left out")
}

func TestSettingsKeepTheirMeaning(t *testing.T) {
	for settings, does := range map[string]string{
		"LINKLAYER=ethernet OVERHEAD=8 QDISC=fq_codel":             "eth1 1000 +22 dscp",
		"LINKLAYER=ethernet OVERHEAD=8 LLAM=tc_stab QDISC=cake":    "eth1 1000 +22 dscp",
		"LINKLAYER=ethernet OVERHEAD=8 QDISC=cake":                 "eth1 1000 +8 dscp",
		"LINKLAYER=ethernet OVERHEAD=-4 QDISC=cake":                "eth1 1000 +-4 dscp",
		"LINKLAYER=ethernet OVERHEAD=8 IFACE=wwan0":                "wwan0 1000 +8 dscp",
		"LINKLAYER=none OVERHEAD=44":                               "eth1 1000 +14 dscp",
		"LINKLAYER=atm OVERHEAD=44 EQDISC_OPTS=docsis":             "eth1 1000 +18 ≥64 dscp",
		"LINKLAYER=atm OVERHEAD=44 EQDISC_OPTS=raw":                "eth1 1000 +14 dscp",
		"EQDISC_OPTS='ethernet ether-vlan ether-vlan'":             "eth1 1000 +46 ≥84 dscp",
		"EQDISC_OPTS='overhead 30 ether-vlan ptm mpu 68'":          "eth1 1000 +34 ≥68 ptm dscp",
		"EQDISC_OPTS='pppoe-llcsnap noatm overhead 42'":            "eth1 1000 +42 dscp",
		"EQDISC_OPTS='bandwidth 2mbit besteffort triple-isolate'":  "eth1 2000 +14 src",
		"EQDISC_OPTS=docsis QDISC=fq_codel":                        "eth1 1000 +14 dscp",
		"SCRIPT=piece_of_cake.qos EQDISC_OPTS=diffserv4":           "eth1 1000 +14 dscp",
		"DOWNLINK=$UPLINK EQDISC_OPTS='pppoe-ptm dual-srchost'":    "eth1 1000 +30 ≥68 ptm dscp src; eth1:download 1000 +14",
		"DOWNLINK=5000 IGNORE_DSCP_INGRESS=0":                      "eth1 1000 +14 dscp; eth1:download 5000 +14 dscp",
		"UPLINK=0 DOWNLINK=5000 IQDISC_OPTS='docsis dual-dsthost'": "eth1 0 +14 dscp; eth1:download 5000 +18 ≥64 dst",
	} {
		t.Run(settings, func(t *testing.T) {
			dir := t.TempDir()
			write(t, dir, "default.conf", "UPLINK=1000\nDOWNLINK=0")
			want(t, write(t, dir, "eth1.iface.conf", settings), options, does)
		})
	}
	if draft, _, err := Import(write(t, t.TempDir(), "eth1.iface.conf", "DOWNLINK=99 IQDISC_OPTS=autorate-ingress"), options); !strings.Contains(draft, "rate: auto") {
		t.Errorf("got %q, %v", draft, err)
	}
	for _, link := range cakeLinks {
		outcome(t, write(t, t.TempDir(), "eth1.iface.conf", "UPLINK=1000 EQDISC_OPTS="+link), options)
	}
}

func TestSpellingsReadAlike(t *testing.T) {
	const plain = "config queue\n option enabled 1\n option interface eth1\n option upload 1000\n option eqdisc_opts 'docsis srchost'\n"
	for name, text := range map[string]string{
		"windows": "\ufeff" + strings.ReplaceAll(plain, "\n", "\r\n"),
		"utf-16":  "\xff\xfe" + strings.Join(strings.Split(plain, ""), "\x00") + "\x00",
		"forum":   strings.NewReplacer("'docsis", "‘docsis", "host'", "host’", " ", "\u00a0").Replace(plain),
		"export":  "package sqm\n# it's fine\n" + strings.Replace(plain, "enabled 1", `"enabled" "yes" # on`, 1),
		"wrapped": strings.Replace(plain, "docsis ", "docsis\n\t", 1),
		"lists":   strings.Replace(plain, "option eqdisc_opts 'docsis ", "list eqdisc_opts docsis; list eqdisc_opts \\\n'", 1),
		"twice":   plain + strings.Replace(plain, "1000", "2000", 1),
		"show":    "sqm.@queue[0]=queue\nsqm.@queue[0].enabled='1'\nsqm.@queue[0].interface='eth1'\nsqm.@queue[0].upload='1000'\nsqm.@queue[0].eqdisc_opts='docsis srchost'",
	} {
		t.Run(name, func(t *testing.T) {
			want(t, write(t, t.TempDir(), "sqm", text), options, "eth1 1000 +18 ≥64 dscp src")
		})
	}
}

func TestMistakesAreNamed(t *testing.T) {
	const start = "config queue\noption enabled 1\noption interface eth1\n"
	for text, want := range map[string]string{
		"":                                   "has no settings",
		"\x00\x01":                           "not a small file of text",
		"bottlenecks: []":                    `sqm:1: cannot read "bottlenecks:"`,
		"UPLINK=1000":                        "--interface",
		"config interface 'lan'":             "right file",
		"config queue\noption interface a":   "a: left out, since its queue is not enabled",
		start + "option upload 0":            "no rate for either direction",
		start + "option upload 10.000":       `sqm:4: upload: "10.000" will not do`,
		start + "option upload 10mbit":       "kbit/s",
		start + "option upload 5":            "from 16",
		start + "option upload '1000":        "sqm:4: a quote is left open",
		start + "option a 'b\noption c 'd\n": "sqm:4: a quote is left open",
		start + "upload 1000":                "sqm:4: cannot read",
		start + "option linklayer vdsl":      "none, ethernet or atm",
		start + "option upload 99\noption eqdisc_opts mpu": "a value after mpu",
	} {
		if _, _, err := Import(write(t, t.TempDir(), "sqm", text), options); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func FuzzImport(f *testing.F) {
	for _, sample := range []string{"testdata/sqm", "testdata/eth0.iface.conf"} {
		text, err := os.ReadFile(sample)
		if err != nil {
			f.Fatal(err)
		}
		f.Add(string(text))
	}
	f.Fuzz(func(t *testing.T, text string) {
		draft, _, err := Import(write(t, t.TempDir(), "eth1.iface.conf", text), options)
		if err != nil {
			return
		}
		if cfg, err := config.ParseRouter("draft", []byte(draft)); err != nil || cfg.Metrics+cfg.Web != "" || cfg.Rules != nil {
			t.Errorf("%v in:\n%s", err, draft)
		}
	})
}
