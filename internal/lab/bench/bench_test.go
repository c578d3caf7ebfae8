package bench

import (
	"context"
	"io"
	"slices"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"acns/config"
	"acns/internal/lab/result/comparison"
	"acns/marker"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestRoundsTakeTurnsAndKeepSamplesApart(t *testing.T) {
	var order []string
	var entrants []entrant
	for i, name := range []string{"a", "b", "c"} {
		entrants = append(entrants, entrant{name, func(context.Context) (sample, error) {
			order = append(order, name)
			return sample{tracked: i}, nil
		}})
	}
	samples, err := bench{Options: Options{Repeats: 3, Progress: io.Discard}}.rounds(t.Context(), Offloads, entrants)
	if got := strings.Join(order, ""); err != nil || got != "abcbcacab" {
		t.Fatalf("got order %s and error %v", got, err)
	}
	for i, own := range samples {
		if len(own) != 3 || slices.ContainsFunc(own, func(s sample) bool { return s.tracked != i }) {
			t.Errorf("entrant %d has the samples %+v", i, own)
		}
	}
}

func TestRatiosCancelDrift(t *testing.T) {
	at := func(gbps float64) sample { return sample{seconds: 2, bytes: gbps * 2e9 / 8, packets: 100, seen: 75} }
	rows := throughputRows(true, []string{plain, "nfqueue"}, [][]sample{{at(8), at(32), at(16)}, {at(4), at(16), at(8)}})
	if want := (comparison.Spread{Median: 0.5, Min: 0.5, Max: 0.5}); rows[1].Ratio != want {
		t.Errorf("got ratio %+v", rows[1].Ratio)
	}
	if rows[0].Gbps != (comparison.Spread{Median: 16, Min: 8, Max: 32}) || rows[0].Seen != nil || rows[1].Seen.Median != 0.75 {
		t.Errorf("got %+v", rows)
	}
}

func TestFlowRowsRelateToPlainAndToTheFewestFlows(t *testing.T) {
	at := func(ns time.Duration, memory float64) []sample {
		return []sample{{seconds: 1, packets: 1000, ownCPU: 1000 * ns, memory: memory}}
	}
	rows := flowRows([]int{10, 100_010}, []string{plain, "ebpf"}, [][]sample{at(1000, 0), at(1200, 5e6), at(1100, 0), at(1800, 25e6)})
	few, many := rows[2], rows[3]
	if many.Contender != "ebpf" || many.AddedNS.Median != 700 || many.Growth.Median != 1.5 || many.BytesPerFlow.Median != 200 {
		t.Errorf("got %+v", many)
	}
	if few.BytesPerFlow != nil || rows[1].BytesPerFlow != nil {
		t.Error("memory a flow is given where it was not measured")
	}
}

func TestSprayedFlowsAreDistinct(t *testing.T) {
	seen := map[string]bool{}
	packet := make([]byte, 28)
	for _, flow := range []uint32{0, 1, sprayPorts - 1, sprayPorts, sprayPorts + 1, MaxFlows - 1} {
		sprayPacket(packet, flow)
		key := string(packet[12:24])
		if seen[key] || packet[15] < 2 || packet[15] == 255 {
			t.Errorf("flow %d has the addresses and ports % x", flow, key)
		}
		seen[key] = true
	}
}

func TestBadOptionsAreNamed(t *testing.T) {
	for want, spoil := range map[string]func(*Options){
		`no case "speed"`:    func(o *Options) { o.Cases = []Case{"speed"} },
		`no dataplane "xdp"`: func(o *Options) { o.Dataplanes = []config.Dataplane{"xdp"} },
		"chosen twice":       func(o *Options) { o.Cases = []Case{Flows, Flows} },
		"0 repeats":          func(o *Options) { o.Repeats = 0 },
		"from 100ms":         func(o *Options) { o.Duration = 0 },
		"flow counts":        func(o *Options) { o.FlowCounts = []int{0} },
		"downloads [0]":      func(o *Options) { o.Home.Downloads = []int{0} },
		"downloads [30001]":  func(o *Options) { o.Crowds = []int{MaxDownloads + 1} },
		"rate of 1mbit":      func(o *Options) { o.CrowdRate = 1e6 / 8 },
		"be idle, or from":   func(o *Options) { o.Home.Rates = []marker.Rate{0, 1000} },
		`no mode "slow"`:     func(o *Options) { o.Home.Modes = []Mode{"slow"} },
	} {
		o := DefaultOptions()
		spoil(&o)
		if _, err := Run(t.Context(), o); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
