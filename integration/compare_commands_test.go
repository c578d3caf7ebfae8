package integration

import (
	"encoding/json"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"acns/internal/lab/bench"
	"acns/internal/lab/compare"
	"acns/internal/lab/daemon"
	"acns/internal/lab/result/comparison"
	"acns/internal/lab/soak"
	"acns/internal/lab/timed"
)

// measureCommand runs one of acnslab's measuring commands, and returns what it
// stored, what it printed and how it ended.
func measureCommand[Result any](t *testing.T, dir, command, flags string) (res Result, printed string, err error) {
	t.Helper()
	requireRoot(t)
	binaryPath(t, daemon.Router)
	binaryPath(t, daemon.Agent)
	args := append([]string{command, "--out", dir}, strings.Fields(flags)...)
	out, err := exec.CommandContext(t.Context(), binaryPath(t, "acnslab"), args...).CombinedOutput()
	t.Logf("acnslab %s %s:\n%s", command, flags, out)
	text, readErr := os.ReadFile(filepath.Join(dir, command+".json"))
	if readErr != nil {
		t.Fatal(errors.Join(err, readErr))
	}
	must(t, json.Unmarshal(text, &res))
	return res, string(out), err
}

func TestCompareCommand(t *testing.T) {
	timed.Mark(t)
	dir := t.TempDir()
	res, printed, err := measureCommand[comparison.Comparison](t, dir, "compare",
		"--scenario s4 --contender acns,cubic,cake --repeats 1 --duration 4500ms")
	must(t, err)
	all := res.Scenarios[0].Contenders
	acns, cubic, cake := all[0], all[1], all[2]
	for _, c := range all[:2] {
		if c.Runs != 1 || c.GoodputMbps.Median < 3 || c.GoodputMbps.Median > 12 || len(c.FlowMbps) != 4 || len(c.Ping.CDF) == 0 {
			t.Errorf("%s: %d runs, %v Mbit/s in all, flows %v", c.Name, c.Runs, c.GoodputMbps, c.FlowMbps)
		}
	}
	if acns.Delay.MedianMS.Median > cubic.Delay.MedianMS.Median/2 {
		t.Errorf("the median delay is %v with ACNS and %v without", acns.Delay.MedianMS, cubic.Delay.MedianMS)
	}
	if has := kernelHasQdisc(t, "cake"); has != (cake.Runs == 1) || has == strings.Contains(printed, "lacks the cake qdisc; --vm") {
		t.Errorf("the kernel has CAKE: %v; it ran %d times, and compare printed:\n%s", has, cake.Runs, printed)
	}
	html, err := os.ReadFile(filepath.Join(dir, "compare.html"))
	if err != nil || !strings.Contains(string(html), "<svg") {
		t.Errorf("the report has no plot; error %v", err)
	}
}

func TestSweepCommand(t *testing.T) {
	t.Parallel()
	timed.Mark(t)
	res, _, err := measureCommand[compare.Sweep](t, t.TempDir(), "sweep", "--rates 4mbit --rtts 10ms --flows 2 --duration 1s")
	must(t, err)
	if len(res.Cells) != 1 || res.Cells[0].Utilization < 0.3 || res.Cells[0].MedianMS <= 0 {
		t.Errorf("got %+v", res.Cells)
	}
}

// TestBenchCommand fills every processor, so it runs alone.
func TestBenchCommand(t *testing.T) {
	const flows = 12_000
	res, _, err := measureCommand[bench.Result](t, t.TempDir(), "bench",
		"--case offloads,packets,latency,flows,agent,steered --repeats 1 --duration 200ms --flows 10,12000")
	must(t, err)
	if len(res.Throughput) != 6 || len(res.Agent) != 6 || len(res.Latency) != 3 || len(res.Flows) != 6 || len(res.Steered) != 6 || len(res.SteeredFlows) != 6 {
		t.Fatalf("rows are missing from %+v", res)
	}
	for _, row := range slices.Concat(res.Throughput, res.Steered) {
		if row.Contender != "plain" && (row.Seen == nil || row.Seen.Median <= 0) {
			t.Errorf("acnsd saw no packet in %+v", row)
		}
		if payload := row.Gbps.Median * 1e6 / 8 / row.Kpps.Median; !row.Offloads && payload > 3000 {
			t.Errorf("%s: packets of %.0f bytes with offloads off", row.Contender, payload)
		}
	}
	for _, row := range slices.Concat(res.Flows, res.SteeredFlows) {
		if row.Contender != "plain" && row.Flows == flows && (row.Tracked < flows*9/10 || row.BytesPerFlow == nil) {
			t.Errorf("%s tracked %d of %d flows", row.Contender, row.Tracked, flows)
		}
	}
}

// TestBenchCommandFillsALine runs alone too. Its crowd takes two processes.
func TestBenchCommandFillsALine(t *testing.T) {
	res, printed, err := measureCommand[bench.Result](t, t.TempDir(), "bench",
		"--case gigabit,crowd --dataplane nfqueue --repeats 1 --duration 500ms --crowd 1100 --crowd-rate 200mbit")
	must(t, err)
	if len(res.Gigabit) != 2 || len(res.Crowd) != 2 || !strings.Contains(printed, "all governed") {
		t.Fatalf("rows are missing from %+v", res)
	}
	for _, row := range slices.Concat(res.Gigabit, res.Crowd) {
		if want := map[float64]int{1000: 100, 200: 1100}[row.LineMbps]; row.Downloads != want || row.RoundTripMS.Median <= 0 {
			t.Errorf("want %d downloads and their round trip in %+v", want, row)
		}
		// A loss that is mended within the measurement can deliver older bytes too.
		if used := row.UsedPercent.Median; used <= 0 || used > 120 {
			t.Errorf("%s let %.0f%% of %g Mbit/s through", row.Contender, used, row.LineMbps)
		}
		if (row.Contender == "nfqueue") != (row.DaemonUS != nil && row.DaemonUS.Median > 0 && row.Steered.Median > 0) {
			t.Errorf("acnsd's figures do not fit the contender in %+v", row)
		}
	}
}

// TestSoakCommand is too short for tables to level off, so it checks the
// traffic and the readings, and that the exit status follows the verdict.
func TestSoakCommand(t *testing.T) {
	t.Parallel()
	eachDataplane(t, func(t *testing.T, dataplane string) {
		res, _, err := measureCommand[soak.Result](t, t.TempDir(), "soak", "--duration 4s --churn 20 --dataplane "+dataplane)
		if verdict := res.Verdict(); (err == nil) != (verdict == nil) {
			t.Errorf("it ended with %v, and the verdict is %v", err, verdict)
		}
		if tr := res.Traffic; tr.Failed > 0 || tr.Completed < 10 || tr.Reset == 0 || tr.UDPFlows == 0 || tr.LongBytes == 0 {
			t.Errorf("the traffic was %+v", tr)
		}
		if len(res.Daemons) != 3 {
			t.Fatalf("%d daemons were watched", len(res.Daemons))
		}
		for _, d := range res.Daemons {
			last := d.Readings[len(d.Readings)-1]
			hasBPF := d.Name != daemon.Router || dataplane == "ebpf"
			if last.HeapBytes == 0 || last.Descriptors < 3 || last.Tracked == 0 || hasBPF != (last.BPFEntries > 0) {
				t.Errorf("%s: the last reading is %+v", d.Name, last)
			}
		}
	})
}
