package loop

import (
	"acns/internal/router/capacity"
	"acns/internal/status"
	"acns/marker"
)

const (
	// A state counts in a report once it has held for most of verdictSpan of the time
	// in which the link was in use. It fades over idleVerdict, so that a user who
	// looks after a download still finds it. Both are seconds.
	verdictSpan = 4
	idleVerdict = 600
	most        = 0.5
	// With a fixed rate, the queue is in the modem from bloatTargets of its targets,
	// which a burst does not reach. A link that carries over bloatBelow of what the
	// shaper sends has only grown longer.
	bloatTargets = 3
	bloatBelow   = 0.98
	// advisedPart of a modem's rate keeps its queue empty. That rate is a mean over
	// adviceSpan, in seconds, so the advice has settled before the verdict shows it.
	advisedPart = 0.95
	adviceSpan  = verdictSpan / 10.0
	// A fixed rate allows no trial, and a slow server looks like a slow modem. So TCP's word is
	// taken only for likelyPart of the user's rate, and for usualPart of what the link has
	// carried without a queue. A paced sender looks the same to a window's edge, so under
	// edgePart that says nothing at all.
	likelyPart, usualPart, edgePart = 0.25, 0.8, 0.5
)

// advice is what the user should be told of a link.
type advice struct {
	blind, bloated, sure float64 // the parts of the recent busy time
	bloatedRate          float64 // what it delivered meanwhile
	unqueued, best       float64 // what it delivers without a queue, and the most lately
}

func (a *advice) judge(e *capacity.Estimator, elapsed float64, shaper marker.Rate, inUse bool) {
	gain := elapsed / idleVerdict
	if inUse {
		gain = elapsed / verdictSpan
	}
	follow := func(part *float64, holds bool) {
		if *part -= *part * gain; holds && inUse {
			*part += gain
		}
	}
	var unqueued float64
	if e.Informed() && e.Delay() < e.Target() {
		unqueued = float64(e.Throughput())
	}
	a.unqueued += (unqueued - a.unqueued) * part(elapsed, verdictSpan)
	a.best = max(a.best*(1-elapsed/idleVerdict), a.unqueued)

	delivered, source := float64(e.Capacity()), e.Source()
	ofRate := delivered / float64(shaper)
	bloated := e.Delay() > bloatTargets*e.Target() && delivered != 0 && ofRate < bloatBelow && (source != capacity.WindowEdge || ofRate >= edgePart)
	sure := source == capacity.Ping || source != capacity.WindowEdge && ofRate >= likelyPart && delivered >= usualPart*a.best
	follow(&a.blind, !e.Informed())
	follow(&a.bloated, bloated)
	follow(&a.sure, bloated && sure)
	if bloated && inUse {
		a.bloatedRate += (delivered - a.bloatedRate) * part(elapsed, adviceSpan)
	}
}

func (r *remote) status(auto bool) status.Remote {
	s, a := status.Remote{Auto: auto, RemoteDelayMS: 1000 * r.Delay().Seconds()}, &r.advice
	switch rate := 8 * uint64(advisedPart*a.bloatedRate); {
	case auto:
		s.EstimateBPS, s.FewSamples = 8*uint64(r.Capacity()), a.blind > most
	case a.bloated <= most:
	case a.sure > most*a.bloated:
		s.SuggestedRateBPS = rate
	default:
		s.UnsureRateBPS = rate
	}
	return s
}
