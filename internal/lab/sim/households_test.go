package sim

import (
	"fmt"
	"testing"
)

// households are the seeds that every change must pass. Together they take under a
// minute on one slow core, with the race detector. "acnslab simulate" runs many more,
// and not all of those pass.
var households = []uint64{
	1, 6, 10, 12, 13, 20, 24, 27, 29, 39, 40, 44, 45, 59, 63, 65, 67,
	69, 79, 84, 85, 93, 97, 98, 100, 103, 106, 107, 110, 117, 118, 129, 134,
}

func TestHouseholdsPassEveryCheck(t *testing.T) {
	s := newSimulator(t)
	for _, seed := range households {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			h := Draw(seed)
			findings := simulate(t, s, h).Judge()
			if len(findings) == 0 {
				t.Error("no check applied")
			}
			for _, f := range findings {
				if f.Failed() {
					t.Errorf("%v (strain %.2f)", f, f.Strain)
				}
			}
			if t.Failed() {
				t.Logf("%s\n\"acnslab simulate %d --seconds --trace\" shows more.", h.Describe(), seed)
			}
		})
	}
}
