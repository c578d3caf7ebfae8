package compare

import (
	"math"
	"testing"
	"time"

	labresult "acns/internal/lab/result"
	"acns/internal/lab/scenario"
	"acns/marker"
)

func TestSweepTellsTheMachineFromACNS(t *testing.T) {
	ran := func(utilization, median, cores float64) Outcome {
		return Outcome{Cores: cores, Summary: labresult.Summary{
			Utilization: utilization, Jain: 1, Delay: labresult.Distribution{Median: median, P99: median},
		}}
	}
	rows := []struct {
		acns, control Outcome
		want          Verdict
	}{
		{acns: ran(0.99, 2, 0.1), want: Good},
		{acns: ran(0.99, 2, 2), want: Good},
		{acns: ran(0.99, 12, 0.1), want: Poor},
		{acns: ran(0.1, 2, 1.9), want: Uncarried},
		{acns: ran(0.2, 2, 1.2), control: ran(0.5, 0, 2), want: Uncarried},
		{acns: ran(0.5, 2, 0.1), control: ran(0.6, 0, 0.1), want: Poor}, // the worst
		{acns: ran(0.8, 2, 1.2), control: ran(1, 0, 2), want: Poor},
		{acns: Outcome{Failure: "it broke"}, want: Failed},
	}
	g := DefaultGrid()
	g.Rates, g.RTTs, g.Flows = []marker.Rate{100 * mbit}, []time.Duration{40 * time.Millisecond}, nil
	for i := range rows {
		g.Flows = append(g.Flows, i+1)
	}
	s, err := RunSweep(t.Context(), script(func(c scenario.Case) Outcome {
		if c.Queue == scenario.ACNS {
			return rows[len(c.Flows)-1].acns
		}
		return rows[len(c.Flows)-1].control
	}), g)
	wantError(t, err, "1 of 8 runs failed")
	for i, row := range rows {
		if c := s.Cells[i]; c.Verdict != row.want || (c.Reason == "") != (row.want == Good) {
			t.Errorf("row %d: got %+v, want %s", i, c, row.want)
		}
	}
	if s.Worst.Flows != 6 {
		t.Errorf("the worst cell is %+v", s.Worst)
	}
}

func TestAllowedDelayIncludesTheQueueThatFlowsForce(t *testing.T) {
	for want, c := range map[float64]Cell{
		5:      newCell(100*mbit, 40*time.Millisecond, 100),
		36.3:   newCell(mbit, 40*time.Millisecond, 1),
		242.24: newCell(10*mbit, 5*time.Millisecond, 100),
	} {
		if math.Abs(c.AllowedMS-want) > 0.1 {
			t.Errorf("%s: %.2f ms are allowed, want %g", c.Name(), c.AllowedMS, want)
		}
	}
}

func TestEveryCellOfTheDefaultGridCanRun(t *testing.T) {
	s, err := RunSweep(t.Context(), script(func(scenario.Case) Outcome { return Outcome{} }), DefaultGrid())
	if err != nil || len(s.Cells) != 36 {
		t.Errorf("%d cells, error %v", len(s.Cells), err)
	}
	g := DefaultGrid()
	g.Flows = []int{0}
	_, err = RunSweep(t.Context(), script(nil), g)
	wantError(t, err, "number of flows")
}
