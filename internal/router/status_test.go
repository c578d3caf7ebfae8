package router

import (
	"testing"

	"acns/internal/status"
)

func TestMarksAndDropsOutliveTheConditionerThatCountedThem(t *testing.T) {
	var signals laneSignals
	first, second := new(control), new(control)
	for i, step := range []struct {
		control       *control
		counted, want uint64
	}{{first, 5, 5}, {first, 0, 5}, {first, 7, 7}, {nil, 0, 7}, {second, 2, 9}} {
		var s status.Bottleneck
		s.LaneMarked, s.LaneDropped = step.counted, 2*step.counted
		if signals.addTo(&s, step.control); s.Marked != step.want || s.Dropped != 2*step.want {
			t.Errorf("step %d: %d marked and %d dropped, want %d and twice that", i, s.Marked, s.Dropped, step.want)
		}
	}
}
