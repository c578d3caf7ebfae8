package sim

import (
	"fmt"
	"slices"
	"testing"
)

// households are the seeds that every change must pass. Together they take under a
// minute on two cores. "acnslab simulate" runs many more,
// and not all of those pass.
var households = []uint64{
	1, 6, 10, 12, 13, 24, 27, 29, 39, 44, 45, 59, 63, 65, 67,
	69, 84, 85, 97, 103, 106, 107, 118, 122, 129, 134, 162,
}

// crowds pass the checks of every second, but not those of the whole run: their shares
// are about a segment a round trip, or under a video call's least rate.
var crowds = []uint64{20, 40, 93, 98, 117}

func TestHouseholdsPassEveryCheck(t *testing.T) {
	simulators := make(chan *Simulator, 2) // each runs one household at a time
	for range cap(simulators) {
		simulators <- newSimulator(t)
	}
	for _, seed := range slices.Concat(households, crowds) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			s, h := <-simulators, Draw(seed)
			defer func() { simulators <- s }()
			findings := simulate(t, s, h).Judge()
			if len(findings) == 0 {
				t.Error("no check applied")
			}
			for _, f := range findings {
				if f.Failed() && (f.Check != Due && f.Check != Call || !slices.Contains(crowds, seed)) {
					t.Errorf("%v (strain %.2f)", f, f.Strain)
				}
			}
			if t.Failed() {
				t.Logf("%s\n\"acnslab simulate %d --seconds --trace\" shows more.", h.Describe(), seed)
			}
		})
	}
}
