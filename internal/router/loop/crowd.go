package loop

import "acns/internal/router/dataplane"

// Where more flows are busy than can have records, they take turns. Those that have one are
// then a sample of all, and the others are held to what that shows, at no cost for each.

// firstGrowth is how many first windows the Conditioner lets a flow without an order grow to.
const firstGrowth = 2

// isCrowd reports whether so many flows fill a table, but for the room that it makes for newcomers.
func isCrowd(flows int) bool { return flows >= dataplane.MaxOrders-dataplane.MaxOrders/displaceDivisor }

// allowForCrowd extends a division to the flows without a record.
func (s *side) allowForCrowd(d *division) {
	if !isCrowd(len(s.flows)) || d.offered == 0 {
		return
	}
	d.floor *= 1 + s.link.light/s.link.span/d.offered
	// The dataplane cannot know that a window holds them, and would drop the packets of those
	// that it has rounded up. That doubles one at most.
	d.level *= 1 + float64(d.filling)/float64(len(s.flows))
}

// commonWindow lowers a first window, so that a crowd's flows grow to the mean of the sample's.
func (s *side) commonWindow(first float64) float64 {
	if !isCrowd(len(s.flows)) || s.division.filling == 0 {
		return first
	}
	var sum float64
	for _, f := range s.flows {
		if f.fillsWindow() {
			sum += f.window.exact
		}
	}
	return min(first, sum/float64(s.division.filling)/firstGrowth)
}
