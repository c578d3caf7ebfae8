package integration

import (
	"encoding/xml"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"acns/internal/lab/frame"
	"acns/internal/lab/network"
	"acns/internal/lab/result"
	"acns/internal/lab/result/comparison"
	"acns/internal/lab/scenario"
	"acns/internal/lab/timed"
	"acns/internal/lab/traffic"
	"acns/protocol"
)

// wantChart draws a stored result, and looks for words in the picture.
func wantChart(t *testing.T, path string, words ...string) {
	t.Helper()
	svg, err := exec.CommandContext(t.Context(), binaryPath(t, "acnslab"), "chart", path).Output()
	must(t, err)
	must(t, xml.Unmarshal(svg, new(struct{})))
	for _, word := range words {
		if !strings.Contains(string(svg), word) {
			t.Errorf("the chart lacks %q", word)
		}
	}
}

func TestALineGivesAcnsdBothRatesAndChartsThem(t *testing.T) {
	t.Parallel()
	timed.Mark(t)
	requireRoot(t)
	dir := t.TempDir()
	cmd, _ := acnslabCommand(t, "run", "home-both-ways", "--duration", "3s", "--set", "modem={down: 4mbit, up: 2mbit}",
		"--dataplane", defaultDataplane(), "--out", dir)
	out, err := cmd.CombinedOutput()
	if err != nil || !strings.Contains(string(out), "call-up, upload") {
		t.Fatalf("%v\n%s", err, out)
	}
	path := filepath.Join(dir, "home-both-ways.json")
	r, err := result.Read(path)
	must(t, err)
	for name, want := range map[string]float64{"download": 3.8, "upload": 1.9} {
		d := r.Cases[0].Direction(name)
		if rates := d.Series.RouterRateMbps; rates[len(rates)-1] < 0.9*want || rates[len(rates)-1] > want {
			t.Errorf("acnsd's rate for the %s is %v, want %g", name, rates, want)
		}
		if s := d.Summary; s.GoodputMbps < want/10 || s.OwnDelay.Count == 0 || s.Delay.Count == 0 || s.AddedDelay.Count == 0 {
			t.Errorf("the %s has the figures %+v", name, s)
		}
	}
	wantChart(t, path, "Rates of the download", "Queueing delay of the upload", "acnsd&#39;s rate")
}

func TestCompareOnALine(t *testing.T) {
	t.Parallel()
	timed.Mark(t)
	dir := t.TempDir()
	res, _, err := measureCommand[comparison.Comparison](t, dir, "compare",
		"--scenario bulk-flows/up-cubic-4 --contender acns,fifo --repeats 1 --duration 4500ms --set modem.up=4mbit")
	must(t, err)
	all := res.Scenarios[0].Contenders
	if acns, fifo := all[0].Line.CallP99MS.Median, all[1].Line.CallP99MS.Median; fifo < 100 || acns > fifo {
		t.Errorf("the call's p99 is %g ms with acnsd and %g ms behind the bare modem", acns, fifo)
	}
	wantChart(t, filepath.Join(dir, "compare.json"), "up-cubic-4", "fifo", "Throughput")
}

func TestAHostCanSendECT1(t *testing.T) {
	t.Parallel()
	p := newPath(t, network.PathConfig{NoOffloads: true}) // so that checksums are verified
	must(t, p.Client.SetSysctl("net.ipv4.tcp_ecn", "1"))
	for _, ipv6 := range []bool{false, network.HasIPv6()} {
		ends := upload(p)
		ends.IPv6, ends.Port = ipv6, 5000
		must(t, p.Client.SendECT1(ipv6, ends.Port, false))
		stop := startCapture(t, p.Router.WAN())
		transferAll(t, traffic.TCP{Ends: ends, Size: 50_000, Congestion: "cubic"})
		codes := map[protocol.ECN]int{}
		for _, packet := range stop() {
			if f, ok := frame.Parse(packet.Data); ok && f.Payload > 0 {
				codes[f.Bits().ECN]++
			}
		}
		if codes[protocol.ECT1] < 30 || codes[protocol.ECT0] > 0 {
			t.Errorf("IPv6 %t: the data's ECN fields are %v", ipv6, codes)
		}
	}
}

func TestAScenarioCanRestartAndPauseAcnsd(t *testing.T) {
	t.Parallel()
	timed.Mark(t)
	// Under the paper's law a flood fills the shaper, which drops for as long as it lasts.
	s, err := scenario.Parse("disturbed.yaml", []byte(`
version: 1
duration: 3s
warmup: 1s
link: {rate: 2mbit, buffer: 20kB}
cases:
  - {name: restart, restart: 2s, law: paper, udp: {rate: 8mbit, stop: 1500ms}, flows: {sender: kernel, rate: 50kbit}}
  - {name: pauses, pauses: {every: 500ms, for: 200ms}, dataplane: nfqueue, law: paper, udp: {size: 200, interval: 10ms, scan: 2}}
`))
	must(t, err)
	r := runInLab(t, s, 2)
	if got := r.Case("restart").Summary; got.QueueDrops+got.RouterDrops < 400 {
		t.Errorf("of about 800 drops before the restart, the result has %d and %d", got.QueueDrops, got.RouterDrops)
	}
	// Under that law no flow has a waiver. So the pauses hold two datagrams in five, and the scan sends every second one to no receiver.
	if got := r.Case("pauses").Summary; got.AddedDelay.P95 < 100 || got.Loss < 0.4 || got.Loss > 0.7 {
		t.Errorf("the stream waited %+v, and lost %.2f", got.AddedDelay, got.Loss)
	}
}
