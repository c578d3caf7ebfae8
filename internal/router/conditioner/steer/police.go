package steer

import "acns/marker"

const (
	// patience is how long a flow may stay over its share, with the queue at
	// pressedFrom targets, before it counts as one that ignores marks and drops.
	patience    = 0.600
	pressedFrom = 4
	// Its limit is lowered so as to drain a standing queue within drainSpan.
	drainSpan = 0.200
	// neverPoliced (256 kbit/s) leaves calls alone, however small their shares.
	neverPoliced = 32_000
)

// police sets the flow's Limit. delay is the queue's, smoothed.
func (f *Flow) police(elapsed float64, q Queue, delay float64) {
	share, target := float64(f.Share), q.Target.Seconds()
	switch over := q.Police && f.Kind == Signalled && f.rate() > max(share, neverPoliced); {
	case !over:
		f.overdue = max(f.overdue-2*elapsed, 0)
	case f.Limit != 0:
		f.overdue = patience
	case delay > pressedFrom*target:
		f.overdue += elapsed
	}
	if f.overdue < patience && (f.Limit == 0 || f.overdue == 0) {
		f.Limit = 0
		return
	}
	f.Limit = marker.Rate(max(share*max(1-max(delay-target, 0)/drainSpan, 0.5), neverPoliced))
}
