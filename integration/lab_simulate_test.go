package integration

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"acns/internal/lab/network"
	"acns/internal/lab/result"
	"acns/internal/lab/sim"
	"acns/internal/lab/timed"
	"acns/internal/lab/traffic"
	"acns/internal/router/loop"
)

// smallHousehold finds one that is light enough for any machine, on a steady line that
// polices, with a bulk download, a stream, a page and a call. Such ones are rare, so the search
// begins at one, and takes long only with another dataplane or after a change of sim.Draw.
func smallHousehold(t *testing.T) sim.Household {
	t.Helper()
	const mostRate, mostFlows, firstSeed = 10e6 / 8, 10, 189_261
	for seed := uint64(firstSeed); seed < firstSeed+1_000_000; seed++ {
		h := sim.Draw(seed)
		down := h.Lines[loop.Download]
		if !down.Polices || down.Shaped == 0 || down.Shaped > mostRate || len(h.Flows) > mostFlows || h.Stalls.Every > 0 || h.Flows[0].RTT > 50*time.Millisecond {
			continue
		}
		about := h.Describe()
		has := func(word string) bool { return strings.Contains(about, word) }
		bulk := slices.ContainsFunc(h.Flows, func(f sim.Flow) bool {
			return f.Kind == sim.CUBIC && f.Direction == loop.Download && f.Rate == 0 && f.Size == 0
		})
		if bulk && has("stream") && has("page") && has("call") && !has("flood") && has(defaultDataplane()) &&
			!slices.ContainsFunc(h.Flows, func(f sim.Flow) bool { return f.Kind == sim.BBR }) { // which a kernel may lack
			return h
		}
	}
	t.Fatal("no seed gives a small household")
	return sim.Household{}
}

func acnslabOutput(t *testing.T, args ...string) (string, error) {
	t.Helper()
	cmd, _ := acnslabCommand(t, args...)
	out, err := cmd.CombinedOutput()
	return string(out), err
}

func TestAnExportedHouseholdRunsOnTheRealKernel(t *testing.T) {
	timed.Mark(t)
	requireRoot(t)
	h, dir := smallHousehold(t), t.TempDir()
	file, path := filepath.Join(dir, "exported.yaml"), filepath.Join(dir, h.Name+".json")
	text, err := acnslabOutput(t, "simulate", fmt.Sprint(h.Seed), "--export")
	must(t, err)
	must(t, os.WriteFile(file, []byte(text), 0o600))
	if out, err := acnslabOutput(t, "run", file, "--duration", "8s", "--out", dir); err != nil {
		t.Fatalf("%v\n%s\n%s", err, out, text)
	}
	r, err := result.Read(path)
	must(t, err)
	c := &r.Cases[0]
	if d := c.Direction("download"); d.Summary.Utilization < 0.6 || d.Modem.Queue.Max > 0 {
		t.Errorf("the download used %.2f of its line, and waited %g ms in a policer\n%s", d.Summary.Utilization, d.Modem.Queue.Max, text)
	}
	for _, f := range h.Flows {
		i := slices.IndexFunc(c.Flows, func(m result.Flow) bool { return m.Name == f.Name })
		if i < 0 || c.Flows[i].Bytes == 0 || f.Rate > 0 && float64(c.Flows[i].Bytes) > 8.5*float64(f.Rate) {
			t.Errorf("%s is missing, got nothing, or outran its rate:\n%s", f.Name, text)
		}
	}

	// How near the two come depends on the machine, but the status must follow the table.
	out, err := acnslabOutput(t, "simulate", file, "--duration", "8s", "--against", path)
	t.Log(out)
	if !strings.Contains(out, fmt.Sprintf("of %d agree", len(h.Flows))) || (err != nil) != strings.Contains(out, "DIFFER") {
		t.Errorf("the comparison ended with %v", err)
	}
	for i := range c.Groups {
		c.Groups[i].Summary.GoodputMbps += 100
	}
	must(t, r.Write(path))
	if out, err = acnslabOutput(t, "simulate", file, "--duration", "8s", "--against", path); err == nil || !strings.Contains(out, "\n0 of ") {
		t.Errorf("against a doctored result: %v\n%s", err, out)
	}
}

func TestSimulateSumsUpShowsAndRefuses(t *testing.T) {
	requireRoot(t)
	seed := smallHousehold(t).Seed
	for _, c := range []struct {
		args  string
		fails bool
		want  []string
	}{
		{fmt.Sprint(seed, " --seconds --trace"), false, []string{"token bucket", "page-", "change of state", "link Mbit/s", "strain"}},
		{fmt.Sprint("1,", seed, " --worst 2"), false, []string{"of 2 households pass", "worst seed", "fail due", "policed"}},
		{"one-flow --duration 4s", false, []string{"Left out: one-flow, case cubic", "one-flow/acns: 10 Mbit/s up"}},
		{"one-flow --case cubic", true, []string{"no model of queue: fifo"}},
		{"home-both-ways --duration 6s --set modem.shaped=300% --strict", true, []string{"FAILED", "failed a check: 1"}},
		{"1-9 --export", true, []string{"--export does not go with several seeds"}},
		{"1 one-flow", true, []string{"either seeds or one scenario"}},
	} {
		out, err := acnslabOutput(t, strings.Fields("simulate "+c.args)...)
		if (err != nil) != c.fails || slices.ContainsFunc(c.want, func(want string) bool { return !strings.Contains(out, want) }) {
			t.Errorf("simulate %s: got %v, want %q in:\n%s", c.args, err, c.want, out)
		}
	}
}

func TestSimulateNeedsRootButExportDoesNot(t *testing.T) {
	t.Parallel()
	requireRoot(t)
	const nobody = 65534
	for args, want := range map[string]string{"1": "needs root", "1-9": "needs root", "1 --export": "version: 1"} {
		cmd, tmp := acnslabCommand(t, strings.Fields("simulate "+args)...)
		cmd.Path, cmd.Dir = publicBinary(t, "acnslab"), tmp
		must(t, os.Chmod(tmp, 0o755))
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
		if out, err := cmd.CombinedOutput(); (err != nil) != (want == "needs root") || bytes.Count(out, []byte(want)) != 1 {
			t.Errorf("simulate %s: got %v and %q, want %q once", args, err, out, want)
		}
	}
}

func TestAReceiverOffersTheWindowScaleThatItIsGiven(t *testing.T) {
	t.Parallel()
	p := newPath(t, network.PathConfig{})
	for _, scale := range []int{1, 7, 14} {
		for _, download := range []bool{false, true} {
			ends := upload(p)
			ends.Download = download
			stop := startCapture(t, p.Router.WAN())
			transferAll(t, traffic.TCP{Ends: ends, Size: 50_000, WindowScale: scale})
			offered := -1
			for _, packet := range stop() {
				tcp, ok := gopacket.NewPacket(packet.Data, layers.LayerTypeEthernet, gopacket.Default).Layer(layers.LayerTypeTCP).(*layers.TCP)
				if !ok || !tcp.SYN || tcp.ACK == download {
					continue
				}
				if i := slices.IndexFunc(tcp.Options, func(o layers.TCPOption) bool { return o.OptionType == layers.TCPOptionKindWindowScale }); i >= 0 {
					offered = int(tcp.Options[i].OptionData[0])
				}
			}
			if offered != scale {
				t.Errorf("download %t: the receiver offered a scale of %d, want %d", download, offered, scale)
			}
		}
	}
}
