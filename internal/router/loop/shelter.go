package loop

import "acns/internal/router/share"

// A page's connections are young and many, so by their stakes they would take nearly the
// whole link for a moment. A steered flow is back at its share a few round trips later. But
// a video call takes seconds to recover from a cut, and QUIC's whole window waits in its lane.

const (
	// A flow's usual share is a mean over usualSpan, which outlasts a newcomer's youth.
	usualSpan = 2.0
	// Any flow keeps leastKept of that, which saves its window the slowest steps back.
	leastKept = 1.0 / 16
	// Signalled flows other than floods keep their usual shares as far as an even division of
	// shelteredPart of the link covers them. With more, a page beside QUIC takes longer.
	shelteredPart = 0.25
)

// shelter limits what a burst of newcomers takes from the other flows, and reports
// whether it has raised a stake for that.
func (s *side) shelter() (raised bool) {
	s.sheltered = s.sheltered[:0]
	for _, f := range s.flows {
		f.usualPart += (f.Share/s.link.rate - f.usualPart) * part(s.link.elapsed, usualSpan)
		f.shelter = share.Claim{Stake: 1, Demand: min(f.Demand, s.usualShare(f))}
		if f.means == signalled && f.flood.conduct != unresponsive {
			s.sheltered = append(s.sheltered, &f.shelter)
		}
	}
	s.allocator.Divide(shelteredPart*s.link.available, s.sheltered)
	for _, f := range s.flows {
		if kept := s.kept(f); kept > f.Share && f.Share > 0 {
			f.Stake, raised = f.Stake*kept/f.Share, true
		}
	}
	return raised
}

// kept returns the share that newcomers cannot take from a flow.
func (s *side) kept(f *flow) float64 {
	usual := s.usualShare(f)
	kept := max(min(usual*leastKept, f.Demand), min(usual, f.shelter.Share))
	if f.means == signalled { // what it has been leaving unused costs the newcomers little
		kept = max(kept, usual-f.Demand)
	}
	if f.means == signalled && s.isCall(f) || f.flood.conduct == unresponsive && f.isApart() { // a call cannot slow down
		kept = max(kept, min(f.Demand, float64(callRate(s.link.sample.Rate))))
	}
	return kept
}

// usualShare follows the link's rate at once. A share of a faster link, such as one that
// has not been measured yet, could be more than all of this one.
func (s *side) usualShare(f *flow) float64 { return f.usualPart * s.link.rate }
