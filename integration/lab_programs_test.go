package integration

import (
	"errors"
	"strings"
	"testing"

	"acns/internal/lab/scenario"
	"acns/internal/lab/sim"
	"acns/internal/lab/timed"
	"acns/internal/lab/traffic"
)

// onABareLine runs traffic behind a modem alone, with NAT, and wants its targets met.
func onABareLine(t *testing.T, keys string) {
	t.Helper()
	t.Parallel()
	timed.Mark(t)
	s, err := scenario.Parse("programs.yaml", []byte("version: 1\nqueue: fifo\nlink: {rtt: 40ms, direction: download, nat: true}\n"+keys))
	must(t, err)
	meetTargets(t, s)
}

// Both calls start at 1 Mbit/s.
func TestAVideoCallRisesOnAnEmptyLineAndYieldsToANarrowOne(t *testing.T) {
	onABareLine(t, `
duration: 10s
warmup: 6s
modem: {down: 10mbit, up: 700kbit}
flows:
  - {name: roomy, program: video-call, rate: 1400kbit}
  - {name: narrow, program: video-call, direction: upload}
targets:
  - {metric: picture_rate, flow: roomy, min: 1.1, max: 1.55}
  - {metric: loss, flow: roomy, max: 0}
  - {metric: frozen, flow: roomy, max: 1}
  - {metric: frame_median, flow: roomy, min: 20, max: 200}
  - {metric: picture_rate, flow: narrow, min: 0.2, max: 0.72}
  - {metric: loss, flow: narrow, max: 0.15} # it would lose 0.35 at its first rate
`)
}

func TestAVideoCallRepairsLossAndFreezesInAnOutage(t *testing.T) {
	onABareLine(t, `
duration: 5s
warmup: 1s
modem: {down: {rate: 4mbit, buffer: 5kB, changes: [{at: 2s, rate: off}, {at: 3s, rate: 4mbit}]}, up: 2mbit}
flows: {name: video, program: video-call, rate: 500kbit}
targets:
  - {metric: frozen, flow: video, min: 0.9, max: 2.5}
  - {metric: loss, flow: video, min: 0.05, max: 0.5}
`)
}

func TestAPlayerFindsItsStepAndAPageItsLoadTime(t *testing.T) {
	onABareLine(t, `
duration: 7s
warmup: 4s
modem: {down: 4mbit, up: 2mbit, buffer: 1s}
flows:
  - {name: player, program: player, steps: [500kbit, 1mbit, 6mbit]}
  - {name: page, program: page, direction: upload, objects: 8, size: [5kB, 15kB], pause: 200ms}
targets:
  - {metric: picture_rate, flow: player, min: 0.95, max: 1.01}
  - {metric: frozen, flow: player, max: 0}
  - {metric: load_time, flow: page, min: 370, max: 1200} # the 80 kB alone take 335 ms
`)
}

func TestAnEchoLoadsBothDirections(t *testing.T) {
	onABareLine(t, `
duration: 4s
warmup: 2s
modem: {down: 3mbit, up: 3mbit, buffer: 100ms}
flows: {program: echo, direction: upload}
targets:
  - {metric: goodput, min: 1.2, max: 3.6}
  - {metric: modem_use, direction: upload, min: 0.5}
  - {metric: modem_use, direction: download, min: 0.5}
  - {metric: own_median, min: 10, max: 400}
`)
}

func TestATorrentFillsALineEachWay(t *testing.T) {
	if err := traffic.CheckLibtorrent(); err != nil {
		skipOrFail(t, err.Error())
	}
	onABareLine(t, `
duration: 8s
warmup: 5s
modem: {down: 4mbit, up: 3mbit}
flows:
  - {name: fetch, program: torrent, peers: 3}
  - {name: seed, program: torrent, peers: 3, direction: upload}
targets:
  - {metric: goodput, flow: fetch, min: 1.2, max: 4.6}
  - {metric: goodput, flow: seed, min: 1, max: 3.5}
`)
}

func TestTheHouseholdDemoShowsEachUsersFigures(t *testing.T) {
	timed.Mark(t)
	requireRoot(t)
	cmd, _ := acnslabCommand(t, "demo", "household", "--duration", "2s", "--dataplane", defaultDataplane())
	out, err := cmd.CombinedOutput()
	for _, want := range []string{"bare line", "with acnsd", "video-up: frozen", "player: picture", "pages: mean load time", "game-down: p99", "backup: goodput"} {
		if err != nil || !strings.Contains(string(out), want) {
			t.Fatalf("%v, or no %q in:\n%s", err, want, out)
		}
	}
}

func TestTheSimulatorNamesTheProgramsThatItLacks(t *testing.T) {
	t.Parallel()
	for name, want := range map[string]string{
		"video-player": "program: player",
		"echo":         "program: echo", "torrent": "program: torrent", "shallow-modem": "a token bucket with a queue",
	} {
		s, err := scenario.Load(name)
		must(t, err)
		if _, err := sim.FromCase(s.Cases[len(s.Cases)-1]); !errors.Is(err, errors.ErrUnsupported) || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %s", name, err, want)
		}
	}
}
