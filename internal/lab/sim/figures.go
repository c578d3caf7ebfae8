package sim

import (
	"time"

	"acns/internal/router/loop"
)

// Figures sum up the flows of one name after the warm-up.
type Figures struct {
	Name      string
	Direction loop.Direction
	Goodput   float64 // Mbit/s
	// Delays is how long packets waited in the router and the modem.
	Delays Histogram
	// Lost is the part of the segments that were sent again, or of the datagrams
	// that never arrived.
	Lost float64
	Jain float64
	// Completion is the mean time of the transfers with a size, in the whole run.
	// One that was cut off counts with the time that it had.
	Completion time.Duration
}

// Figures returns those of each name, in the order of the flows.
func (r *Run) Figures() (all []Figures) {
	h := r.Household
	// The last second's datagrams may still be on their way.
	from, to := int(h.Warmup/time.Second), int(h.Duration/time.Second)
	for first := 0; first < len(h.Flows); {
		f := Figures{Name: h.Flows[first].Name, Direction: h.Flows[first].Direction}
		var flows, squares, sent, transfers float64
		for ; first < len(h.Flows) && h.Flows[first].Name == f.Name; first++ {
			record := &r.Flows[first]
			goodput := float64(record.sum(from, to).Delivered) / float64(to-from) / float64(mbit)
			flows, f.Goodput, squares = flows+1, f.Goodput+goodput, squares+goodput*goodput
			settled := record.sum(from, to-1)
			sent, f.Lost = sent+float64(settled.Sent), f.Lost+float64(settled.Lost)
			f.Delays.Add(&record.Delays)
			for _, t := range record.Transfers {
				if t.Ended == 0 {
					t.Ended = h.Duration
				}
				transfers, f.Completion = transfers+1, f.Completion+t.Ended-t.Began
			}
		}
		if f.Lost, f.Completion = f.Lost/max(sent, 1), f.Completion/time.Duration(max(transfers, 1)); squares > 0 {
			f.Jain = f.Goodput * f.Goodput / flows / squares
		}
		all = append(all, f)
	}
	return all
}

// sum adds up some seconds.
func (f *FlowRecord) sum(from, to int) (sum FlowSecond) {
	for _, s := range f.Seconds[from:max(to, from)] {
		sum = FlowSecond{sum.Carried + s.Carried, sum.Delivered + s.Delivered, sum.Sent + s.Sent, sum.Lost + s.Lost, max(sum.Waited, s.Waited), sum.Curbed || s.Curbed}
	}
	return sum
}
