package sim

import (
	"testing"

	"acns/internal/router/loop"
)

func TestAHouseholdCountsUnderItsFirstHardship(t *testing.T) {
	h := Household{Flows: []Flow{{Kind: CUBIC, RTT: 30 * ms}}}
	h.Lines[loop.Upload].Shaped = 250_000
	for _, step := range []struct {
		change func()
		want   Hardship
	}{
		{func() {}, NoHardship},
		{func() { h.Flows = append(h.Flows, Flow{Kind: BBR, RTT: 300 * ms}) }, LongPath},
		{func() { h.Flows = append(h.Flows, Flow{Kind: Datagrams, Payload: callPayload}) }, Crowded},
		{func() { h.Flows[2].Payload = 1400 }, Flooded},
		{func() { h.Lines[loop.Download].Auto = true }, AutoRate},
	} {
		if step.change(); h.Hardship() != step.want {
			t.Errorf("got %q, want %q", h.Hardship(), step.want)
		}
	}
}
