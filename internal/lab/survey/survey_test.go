package survey

import (
	"context"
	"errors"
	"reflect"
	"slices"
	"strings"
	"testing"

	"acns/internal/lab/result"
	"acns/internal/lab/roottest"
	"acns/internal/lab/scenario"
	"acns/internal/lab/sim"
	"acns/internal/router/loop"
	"acns/marker"
)

// slowSeeds returns those of households whose lines are slow, and so quick to simulate.
func slowSeeds(n int) (seeds []uint64) {
	const slow marker.Rate = 250_000
	for seed := uint64(0); len(seeds) < n; seed++ {
		if h := sim.Draw(seed); h.Lines[loop.Download].Capacity.Steps[0].Rate < slow && len(h.Flows) < 10 {
			seeds = append(seeds, seed)
		}
	}
	return seeds
}

func TestVerdictsDoNotDependOnTheWorkers(t *testing.T) {
	roottest.Require(t)
	seeds, calls := slowSeeds(5), 0
	alone, err := Run(t.Context(), seeds, sim.Draw, 1, func(int, int, int) { calls++ })
	if err != nil || len(alone) != len(seeds) || calls != len(seeds) {
		t.Fatalf("%d verdicts and %d reports of progress for %d seeds (%v)", len(alone), calls, len(seeds), err)
	}
	for i := range alone[1:] {
		if alone[i].Strain() < alone[i+1].Strain() {
			t.Errorf("the worst are not first: %v", alone)
		}
	}
	slices.Reverse(seeds)
	if together, err := Run(t.Context(), seeds, sim.Draw, 3, func(int, int, int) {}); err != nil || !reflect.DeepEqual(alone, together) {
		t.Errorf("%v\none worker:    %v\nthree workers: %v", err, alone, together)
	}
}

func TestAnInterruptedSurveyKeepsItsVerdicts(t *testing.T) {
	roottest.Require(t)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	if verdicts, err := Run(ctx, slowSeeds(5), sim.Draw, 1, func(int, int, int) { cancel() }); len(verdicts) != 1 || !errors.Is(err, context.Canceled) {
		t.Errorf("got %d verdicts and %v", len(verdicts), err)
	}
}

func TestSeeds(t *testing.T) {
	if got, err := ParseSeeds([]string{"7,", "2-4,3", "010", "18446744073709551615"}); err != nil || !slices.Equal(got, []uint64{2, 3, 4, 7, 10, 1<<64 - 1}) {
		t.Errorf("got %v and %v", got, err)
	}
	for word, want := range map[string]string{
		"9-3": "write 3-9", "1..5": "neither", "5-": "neither", "1-2-3": "neither", "18446744073709551616": "neither", ",": "no seed",
		"0-18446744073709551615": "in parts", "1-600000,700001-1300000": "in parts",
	} {
		if _, err := ParseSeeds([]string{word}); !IsSeeds(word) || err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %s", word, err, want)
		}
	}
	if i := slices.IndexFunc(scenario.Names(), IsSeeds); i >= 0 || IsSeeds("17.yaml") {
		t.Error("a scenario is taken for seeds")
	}
}

func TestAPairAgreesWithinItsTolerances(t *testing.T) {
	for simulated, want := range map[Measure][2]bool{
		{21.9, 7.9}: {true, true}, {18.1, 2.1}: {true, true}, {22.1, 5}: {false, true}, {17.9, 5}: {false, true}, {20, 8.1}: {true, false}, {20, 1.9}: {true, false},
	} {
		if p := (Pair{Simulated: simulated, Real: Measure{20, 5}}); [2]bool{p.RateAgrees(), p.DelayAgrees()} != want {
			t.Errorf("%+v: want %v", p, want)
		}
	}
}

func TestAResultOfAnotherSetupIsRefused(t *testing.T) {
	s, err := scenario.Parse("test.yaml", []byte("version: 1\nflows: {name: bulk}"))
	if err != nil {
		t.Fatal(err)
	}
	for want, change := range map[string]func(*result.Case){
		"":                 func(*result.Case) {},
		"dataplane ebpf":   func(c *result.Case) { c.Setup.Dataplane = "ebpf" },
		"a duration of 8s": func(c *result.Case) { c.Setup.DurationS = 8 },
		"an RTT of 20ms":   func(c *result.Case) { c.Setup.RTTMS = 20 },
		"a rate of 50mbit": func(c *result.Case) { c.Setup.RateMbps = 50 },
		"other flows":      func(c *result.Case) { c.Groups = nil },
	} {
		c := result.Case{
			Setup:  result.Setup{Queue: "acns", Law: "share", Dataplane: "nfqueue", RateMbps: 10, RTTMS: 40, DurationS: 15, WarmupS: 3},
			Groups: []result.Group{{Name: "bulk"}},
		}
		change(&c)
		if err := SameSetup(s.Cases[0], &c); (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
