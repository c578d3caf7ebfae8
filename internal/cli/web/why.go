package web

import (
	"fmt"
	"slices"

	"acns/internal/cli/view"
	"acns/internal/status"
	"acns/marker"
)

const (
	// fullFrom is the part of its capacity from which a link counts as full.
	fullFrom = 0.85
	// limitedFrom is the part of its share from which that is what limits a flow.
	limitedFrom = 0.7
)

// full reports whether a link was the limit in its last two seconds: it was
// nearly used up, or kept a queue.
func full(points []point, targetMS float64) bool {
	return slices.ContainsFunc(points[max(len(points)-2, 0):], func(p point) bool {
		return p.Capacity > 0 && float64(p.Sent) >= fullFrom*float64(p.Capacity) || targetMS > 0 && float64(p.DelayMS) > targetMS
	})
}

// conditions are what all flows of a bottleneck have in common.
type conditions struct{ governed, full bool }

// limited reports whether it is acnsd that sets a flow's speed.
func (c conditions) limited(f *status.Flow) bool {
	return c.governed && (f.Held || c.full && float64(f.RateBPS) >= limitedFrom*float64(f.ShareBPS))
}

// why says in a sentence why a flow is as fast as it is.
func (c conditions) why(f *status.Flow) string {
	share := "its share of " + view.Rate(f.ShareBPS)
	switch {
	case f.Priority < 0:
		share = "its background share of " + view.Rate(f.ShareBPS)
	case f.Priority > 0:
		share += fmt.Sprintf(" at priority %d", f.Priority)
	}
	switch {
	case !c.governed:
		return "acnsd is not governing this link, so nothing here sets its speed."
	case f.Held:
		return "It ignores signals to slow down, so drops hold it to " + share + "."
	case f.Lane == status.ExpressLane && float64(f.RateBPS) < limitedFrom*float64(f.ShareBPS):
		return "It sends little, so it passes the queue in the express lane."
	case !c.full:
		return "The link has room, so its program, its peer or the path beyond sets its speed."
	case !c.limited(f):
		return "It uses less than " + share + ", and the rest goes to others."
	}
	means := "drops keep"
	switch f.Mode {
	case marker.ACNS.String():
		means = "commands to its agent keep"
	case marker.Steered.String():
		means = "a receive window of " + view.Size(uint64(f.WindowBytes)) + " keeps"
	case marker.ECN.String():
		means = "ECN marks keep"
	}
	if f.Lane == status.OwnLane {
		means = "a queue of its own keeps"
	}
	sentence := "The link is full, so " + means + " it near " + share
	if f.NotSteered != "" {
		sentence += "; it is not steered, as " + f.NotSteered
	}
	return sentence + "."
}

// whyHost is why for all of a host's flows.
func (c conditions) whyHost(h host) string {
	switch {
	case h.flows == 1 || !c.governed || !c.full && !h.fastest.Held:
		return c.why(h.fastest)
	case c.limited(h.fastest):
		return fmt.Sprintf("It has %d flows, and the busiest gets all that its share of the link allows.", h.flows)
	}
	return fmt.Sprintf("It has %d flows, and even the busiest uses less than its share.", h.flows)
}
