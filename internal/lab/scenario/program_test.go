package scenario

import (
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"acns/internal/lab/result"
)

func TestProgramsGetTheirDefaults(t *testing.T) {
	c := mustParse(t, `flows:
  - {program: video-call}
  - {program: player, variant: bbr}
  - {program: page}
  - {program: page, objects: 3, size: [1kB, 2kB], pause: 0s}
  - {program: torrent}`).Cases[0]
	call, player, page, restless, torrent := c.Flows[0], c.Flows[1], c.Flows[2], c.Flows[3], c.Flows[4]
	if call.Name != "video-call1" || call.Rate != 312_500 || !slices.Contains(player.Steps, 725_000) || torrent.Peers != 1 {
		t.Errorf("got\n%+v\n%+v\n%+v", call, player, torrent)
	}
	if page.Objects != 20 || page.Sizes[0] != 100_000 || page.Pause != time.Second || restless.Objects != 3 || len(restless.Sizes) != 2 || restless.Pause != 0 {
		t.Errorf("the pages are\n%+v\n%+v", page, restless)
	}
	if c.HostOf(call).Agent != "" || c.HostOf(torrent).Agent != "" || c.HostOf(page).Agent == "" {
		t.Errorf("only the programs over TCP should have an agent, but the hosts are %+v", c.Hosts())
	}
}

func TestMistakesInProgramsAreNamed(t *testing.T) {
	for _, mistake := range [][2]string{
		{"flows: {program: videocall}", "did you mean video-call?"},
		{"flows:\n  program: video-call\n  variant: bbr", "test.yaml:4: flows[0].variant: program: video-call does not take this key; it takes rate, "},
		{"flows: {program: page, protocol: quic}", "does not take this key"},
		{"flows: {program: echo, size: 1MB}", "does not take this key"},
		{"flows: {objects: 20}", "objects needs program: page"},
		{"flows: {program: video-call, rate: 9mbit}", "100kbit to 8000kbit"},
		{"flows: {program: player, steps: []}", "needs a step"},
		{"flows: {program: page, objects: 257}", "write 1 to 256"},
		{"flows: {program: page, objects: 256, count: 17}", "4352 connections"},
		{"flows: {program: torrent, peers: 65}", "write 1 to 64"},
		{"duration: 1h\nflows: {program: torrent}", "more than the torrent's 2 GiB"},
		{"flows: {program: player}\ntargets: {metric: frozen}", "frozen needs a flow"},
		{"flows: {name: a, program: page}\ntargets: {metric: frozen, flow: a}", "program: video-call or player"},
	} {
		if _, err := Parse("test.yaml", []byte("version: 1\n"+mistake[0])); err == nil || !strings.Contains(err.Error(), mistake[1]) {
			t.Errorf("%q:\n got %v\nwant %s", mistake[0], err, mistake[1])
		}
	}
}

func TestFeltMetricsComeFromTheirEntry(t *testing.T) {
	s := mustParse(t, `
flows: [{name: call, program: video-call}, {name: dead, program: video-call}, {name: page, program: page}]
targets:
  - {metric: picture_rate, flow: call}
  - {metric: frozen, flow: call}
  - {metric: frame_median, flow: call}
  - {metric: frame_p95, flow: call}
  - {metric: load_time, flow: page}
  - {metric: frame_p95, flow: dead, max: 100}`)
	judged := s.Judge(&result.Result{Cases: []result.Case{{
		Name: "acns", Flows: []result.Flow{{Group: "call"}, {Group: "dead"}, {Group: "page"}},
		Groups: []result.Group{
			{Name: "call", Felt: &result.Felt{PictureMbps: 1, FrozenS: 2, FrameDelay: result.Distribution{Count: 9, Median: 3, P95: 4}}},
			{Name: "dead", Felt: &result.Felt{}},
			{Name: "page", Felt: &result.Felt{LoadTime: result.Distribution{Count: 9, Mean: 5}}},
		},
	}}})
	for i, target := range judged[:5] {
		if target.Measured != float64(i+1) {
			t.Errorf("got %+v, want %d", target, i+1)
		}
	}
	if judged[5].Met {
		t.Error("a call without a frame has met a bound on the frames' delay")
	}
}

func TestManualCoversThePrograms(t *testing.T) {
	manual, err := os.ReadFile("../../../docs/lab.md")
	if err != nil {
		t.Fatal(err)
	}
	for program, keys := range ownKeys {
		for _, word := range append([]string{string(program)}, keys...) {
			if !strings.Contains(string(manual), "`"+word+"`") {
				t.Errorf("docs/lab.md does not mention %s", word)
			}
		}
	}
}
