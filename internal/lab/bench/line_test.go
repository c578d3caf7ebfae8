package bench

import (
	"io"
	"math"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"acns/config"
	"acns/marker"
)

func near(a, b float64) bool { return math.Abs(a-b) < 1e-6 }

func TestAddedWorkIsOverTheBaselineForTheSameGoodput(t *testing.T) {
	at := func(busy, bytes float64) []lineSample {
		return []lineSample{{busy: busy, daemon: 0.05, packets: 5000, flows: []float64{bytes / 2, bytes / 2}}}
	}
	shapers := []shaper{{name: plain}, {name: cake}, acnsd(config.EBPF, Auto)}
	rows := homeRows(homeLoad{50e6 / 8, 2}, shapers, [][]lineSample{at(0.20, 6e6), at(0.24, 6e6), at(0.22, 3e6)})
	// The last is less busy than CAKE only because it carries half as much.
	if got := rows[2]; got.Contender != "ebpf+auto" || !near(got.AddedPercent.Median, 12) || !near(got.TimesCAKE.Median, 6) ||
		!near(got.AddedInstructions.Median, 24_000) || !near(got.DaemonPercent.Median, 5) || got.Mbps.Median != 24 {
		t.Errorf("got %+v", got)
	}
	if rows[0].AddedPercent.Median != 0 || rows[0].TimesCAKE != nil || rows[1].DaemonPercent != nil {
		t.Errorf("figures are given where they were not measured: %+v", rows[:2])
	}
	rows = homeRows(homeLoad{50e6 / 8, 2}, shapers, [][]lineSample{at(0.20, 6e6), at(0.19, 6e6), at(0.95, 6e6)})
	if notes := homeNotes(rows); rows[2].TimesCAKE != nil || len(notes) != 1 || !strings.Contains(notes[0], "full under ebpf+auto") {
		t.Errorf("got the ratio %v to a CAKE that added nothing, and the notes %q", rows[2].TimesCAKE, notes)
	}
}

func TestAnIdleLineHasNoRatios(t *testing.T) {
	shapers := []shaper{{name: plain}, {name: cake}, acnsd(config.NFQueue, Fixed)}
	rows := homeRows(homeLoad{rate: idleRate}, shapers, [][]lineSample{{{busy: 0.002}}, {{busy: 0.003}}, {{busy: 0.052, wakeups: 30}}})
	if got := rows[2]; !near(got.AddedPercent.Median, 5) || got.TimesCAKE != nil || got.AddedInstructions != nil || got.Wakeups.Median != 30 {
		t.Errorf("got %+v", got)
	}
}

func TestAPlanHasEachLoadOnce(t *testing.T) {
	p := homePlan{HomeOptions: HomeOptions{Rates: []marker.Rate{1e6, 0, 1e6}, Downloads: []int{200, 8}}}
	if got, want := p.loads(), []homeLoad{{idleRate, 0}, {1e6, 8}, {1e6, 200}}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestEachModeIsTheConfigThatItNames(t *testing.T) {
	for _, mode := range DefaultOptions().Home.Modes {
		text := acnsd(config.EBPF, mode).config(50e6/8, netip.MustParseAddrPort("10.0.0.1:8080"))
		cfg, err := config.ParseRouter("bench", []byte(text))
		if err != nil || len(cfg.Bottlenecks) != 2 {
			t.Fatalf("%s: got %+v, with error %v", mode, cfg, err)
		}
		up, down := cfg.Bottlenecks[0], cfg.Bottlenecks[1]
		if auto := mode == Auto; up.Auto != auto || down.Auto != auto || !auto && (up.Rate != 10e6/8 || down.Rate != 50e6/8) ||
			(cfg.Web != "") != (mode == Page) || cfg.Dataplane != config.EBPF {
			t.Errorf("%s: got %+v", mode, cfg)
		}
	}
}

func TestCountersBecomeRates(t *testing.T) {
	before := lineCounters{tally: tally{Received: []uint64{100, 200}, Resent: 1, Twice: 1}, at: time.Unix(10, 0), packets: 10, wakeups: 4}
	after := lineCounters{tally{[]uint64{300, 800}, 5, 3, 60 * time.Millisecond}, time.Unix(12, 0), 30, 64, time.Second}
	if s := after.since(before); !slices.Equal(s.flows, []float64{100, 300}) || s.resent != 2 || s.twice != 1 || s.packets != 10 || s.wakeups != 30 ||
		s.daemon != 0.5 || s.roundTrip != 30*time.Millisecond {
		t.Errorf("got %+v", s)
	}
}

// fullGigabit returns a sample in which the flows share the line equally.
func fullGigabit(flows int) lineSample {
	share := float64(gigabit) * segmentBytes / frameBytes / float64(flows)
	return lineSample{flows: slices.Repeat([]float64{share}, flows), busy: 1, daemon: 0.1}
}

func TestEachSignOfUngovernedFlowsIsNamed(t *testing.T) {
	for want, spoil := range map[string]func(*lineSample){
		"":         func(s *lineSample) { s.resent, s.roundTrip = 800, 480*time.Millisecond },
		"unfilled": func(s *lineSample) { s.flows = s.flows[:17_000] },
		"starved":  func(s *lineSample) { s.flows[7] /= 3 },
		"resent":   func(s *lineSample) { s.resent = 900 },
		"delayed":  func(s *lineSample) { s.roundTrip = 500 * time.Millisecond },
	} {
		s := fullGigabit(20_000)
		spoil(&s)
		if got := ungoverned(gigabit, []lineSample{fullGigabit(20_000), s}); strings.Join(got, " ") != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestACrowdsCostIsThatOfAByte(t *testing.T) {
	many := fullGigabit(2000)
	many.flows, many.busy, many.resent, many.twice = many.flows[:1000], 1.5, 10, 7
	row := gigabitRow(acnsd(config.NFQueue, Fixed), gigabit, []lineSample{many}, []lineSample{fullGigabit(10)})
	if !near(row.UsedPercent.Median, 50) || !near(row.Growth.Median, 3) || !near(row.DaemonUS.Median, 100) || !near(row.Jain.Median, 1) ||
		!near(row.Lost.Median, 3) {
		t.Errorf("got %+v", row)
	}
}

func TestAMeterThatMissesTheKnownLoadIsRefused(t *testing.T) {
	blind := func(during func() error) (float64, error) { return 0, during() }
	if err := checkMeter(t.Context(), blind, io.Discard); err == nil || !strings.Contains(err.Error(), "reads as 0.00%") {
		t.Errorf("got %v", err)
	}
}
