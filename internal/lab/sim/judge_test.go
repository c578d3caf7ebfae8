package sim

import (
	"slices"
	"testing"
	"time"

	"acns/internal/router/loop"
)

// scale changes what one flow of the download got in a second, and the link with it.
func scale(r *Run, flow, second int, by float64) {
	f, line := &r.Flows[flow].Seconds[second], &r.Lines[loop.Download][second]
	line.Carried -= f.Carried
	f.Carried, f.Delivered = uint64(by*float64(f.Carried)), uint64(by*float64(f.Delivered))
	line.Carried += f.Carried
}

func scaleAll(r *Run, second int, by float64) {
	for flow := range r.Flows {
		scale(r, flow, second, by)
	}
}

func queue(r *Run, second int, delay time.Duration) {
	line := &r.Lines[loop.Download][second]
	line.Delays = Histogram{}
	line.Delays.add(delay, 1000)
}

func TestTheJudgeFailsDoctoredRuns(t *testing.T) {
	t.Parallel()
	h := shapedLine(download("a", CUBIC), download("b", CUBIC), download("c", CUBIC), download("d", CUBIC), datagrams("call", callPayload, callRate))
	good := simulate(t, newSimulator(t), h)
	findings := good.Judge()
	if len(findings) != len(Checks)-1 /* the rate is fixed */ || slices.ContainsFunc(findings, Finding.Failed) {
		t.Fatalf("the run must pass every check before it is doctored: %v", findings)
	}
	inTurns := func(second, length int, even, odd float64) float64 { return [...]float64{even, odd}[second/length%2] }
	for name, c := range map[string]struct {
		doctor func(r *Run, second int)
		fails  Check
		flow   string
	}{
		"60% use":                      {func(r *Run, s int) { scaleAll(r, s, 0.6) }, Use, ""},
		"a rate that swings quickly":   {func(r *Run, s int) { scaleAll(r, s, inTurns(s, 1, 1, 0.3)) }, Use, ""},
		"a rate that swings slowly":    {func(r *Run, s int) { scaleAll(r, s, inTurns(s, 3, 1, 0.6)) }, Use, ""},
		"a long queue":                 {func(r *Run, s int) { queue(r, s, 100*time.Millisecond) }, Delay, ""},
		"a queue that comes and goes":  {func(r *Run, s int) { queue(r, s, seconds(inTurns(s, 1, 0.001, 0.1))) }, Delay, ""},
		"one second with a long queue": {func(r *Run, _ int) { queue(r, 12, 100*time.Millisecond) }, Delay, ""},
		"a lossy flow":                 {func(r *Run, s int) { r.Flows[1].Seconds[s].Lost = r.Flows[1].Seconds[s].Sent / 10 }, Loss, "b"},
		"a flow at 60% of its share":   {func(r *Run, s int) { scale(r, 0, s, 0.6) }, Due, "a"},
		"a call that loses 1%":         {func(r *Run, s int) { r.Flows[4].Seconds[s].Lost = s % 2 }, Call, "call"},
		"a starved flow on a full link": {func(r *Run, s int) {
			for flow, by := range []float64{1.3, 1.3, 0.1, 1.3} {
				scale(r, flow, s, by)
			}
		}, Bare, "c"},
		"a greedy flow": {func(r *Run, s int) {
			for flow, by := range []float64{0.3, 0.3, 0.3, 3.1} {
				scale(r, flow, s, by)
			}
		}, Share, "d"},
	} {
		t.Run(name, func(t *testing.T) {
			r := *good
			r.Lines[loop.Download], r.Flows = slices.Clone(r.Lines[loop.Download]), slices.Clone(r.Flows)
			for i := range r.Flows {
				r.Flows[i].Seconds = slices.Clone(r.Flows[i].Seconds)
			}
			for second := range r.Lines[loop.Download] {
				c.doctor(&r, second)
			}
			if got := r.Judge(); !slices.ContainsFunc(got, func(f Finding) bool { return f.Failed() && f.Check == c.fails && f.Flow == c.flow }) {
				t.Errorf("want %s to fail for %q, got %v", c.fails, c.flow, got)
			}
		})
	}
}

func TestTheJudgeFailsARateThatStaysLow(t *testing.T) {
	t.Parallel()
	good := simulate(t, newSimulator(t), autoAt(rigRate, download("bulk", CUBIC)))
	for name, c := range map[string]struct {
		lasts       time.Duration
		held, fails bool
	}{"briefly": {time.Second, true, false}, "for long": {3 * time.Second, true, true}, "without harm": {3 * time.Second, false, false}} {
		r := *good
		r.Rates[loop.Download] = slices.Clone(r.Rates[loop.Download])
		for i := range int(c.lasts / rateEvery) {
			r.Rates[loop.Download][50+i] = ShaperRate{rigRate * 6 / 10, c.held}
		}
		if got := r.Judge(); slices.ContainsFunc(got, func(f Finding) bool { return f.Failed() && f.Check == Rate }) != c.fails {
			t.Errorf("%s: %v", name, got)
		}
	}
	if !good.Rates[loop.Download][50].Held {
		t.Error("a steered download does not count as held")
	}
}

func TestTheJudgeFailsAPageThatHangs(t *testing.T) {
	t.Parallel()
	page := download("page", CUBIC)
	page.Size, page.Repeat, page.Pause = 100_000, true, time.Second
	r := simulate(t, newSimulator(t), shapedLine(download("bulk", CUBIC), page))
	if got := r.Judge(); slices.ContainsFunc(got, Finding.Failed) {
		t.Fatalf("the run must pass before it is doctored: %v", got)
	}
	r.Flows[1].Transfers = []Transfer{{Began: time.Second}}
	if got := r.Judge()[0]; !got.Failed() || got.Check != Bare || got.Flow != "page" {
		t.Errorf("the worst finding is %v", got)
	}
}

func TestTheJudgeFailsALineWithoutARouter(t *testing.T) {
	t.Parallel()
	got := simulate(t, newSimulator(t), bareLine(download("bulk", CUBIC))).Judge()
	if !got[0].Failed() || got[0].Check != Delay {
		t.Errorf("the full FIFO should be the worst finding: %v", got)
	}
}
