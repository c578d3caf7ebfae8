package sim

import (
	"slices"
	"testing"
	"time"

	"acns/config"
	"acns/internal/lab/capacity"
	"acns/internal/router/dataplane"
	"acns/internal/router/loop"
)

// Some of the flows have no record, and some not even a place in the conditioner's table.
func TestACrowdBeyondTheRecordsIsGoverned(t *testing.T) {
	t.Parallel()
	const flows, rate, from, to = dataplane.MaxOrders * 5 / 4, 100 * mbit, 14, 24
	s := newSimulator(t)
	for _, plane := range []config.Dataplane{config.NFQueue, config.EBPF} {
		l := Line{Capacity: capacity.Steady(rate), Buffer: bytesIn(100*ms, rate), Shaped: rate * 95 / 100}
		h := Household{Name: "crowd", Duration: to * time.Second, Lines: [2]Line{loop.Upload: l, loop.Download: l}, Dataplane: plane}
		for i := range flows {
			f := download("download", CUBIC)
			f.Start = 6 * time.Second * time.Duration(i) / flows
			h.Flows = append(h.Flows, f)
		}
		var each []uint64
		var all FlowSecond
		for _, f := range simulate(t, s, h).Flows {
			sum := f.sum(from, to)
			each = append(each, sum.Carried)
			all.Carried, all.Sent, all.Lost = all.Carried+sum.Carried, all.Sent+sum.Sent, all.Lost+sum.Lost
		}
		use, resent := float64(all.Carried)/float64((to-from)*l.Shaped), float64(all.Lost)/float64(all.Sent)
		least := float64(slices.Min(each)) * flows / float64(all.Carried)
		if t.Logf("%s: %.2f of the link, %.3f resent, and the least share is %.2f of the mean", plane, use, resent, least); use < 0.9 || resent > 0.08 || least < 0.5 {
			t.Errorf("%s: the crowd is not governed", plane)
		}
	}
}
