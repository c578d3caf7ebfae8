package qdisc

import (
	"testing"

	"acns/marker"
)

// A link that has not been measured is shaped to 10 Gbit/s, and may turn out to have 2 Mbit/s.
func TestTurnsGoByWeightsAndAreNoLongerThanPacketsNeed(t *testing.T) {
	var services Services
	services[BulkLane].Weight, services[FirstOwnLane].Weight = 3000, 1000
	for rate, want := range map[marker.Rate]uint32{250_000: 2018, 1_250_000_000: aggregateBytes} {
		quanta := Shape{Rate: rate}.Quanta(ethernet, &services)
		if quanta[FirstOwnLane] != want || quanta[BulkLane] != 3*want || quanta[FirstOwnLane+1] != 0 {
			t.Errorf("at %v the quanta begin with %v, want %d for the lightest", rate, quanta[:FirstOwnLane+2], want)
		}
	}
}
