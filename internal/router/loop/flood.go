package loop

import "acns/marker"

// conduct is how a flow answers marks, drops and commands.
//
//	responsive ──over its share, in a long queue──▶ suspect ──patience──▶ unresponsive
//	     ▲◀────────── as long without either ─────────┘                        │
//	     └─────────────── under its share for half of patience ◀───────────────┘
type conduct uint8

const (
	responsive conduct = iota
	suspect
	unresponsive // drops hold it to its share, or its own lane does
)

func (c conduct) String() string { return [...]string{"responsive", "suspect", "unresponsive"}[c] }

// The first four are those of marker's law, which finds floods where no loop runs.
const (
	// A flow is suspect from the weight at which the dataplane tells it to back off.
	// Its rate can account for half of that, so the queue must be twice the target.
	suspectWeight = 4
	// patience is the seconds that it has to do so: two round trips of a long path.
	// An ACNS flow gets longer, since it must not lose packets.
	patience          = 0.600
	commandedPatience = 2.0
	// overShare is the part of its share from which a flow counts as over it. The
	// dataplane holds a flood at that, or above.
	overShare = 15.0 / 16
	// In an own lane it is suspect from suspectChance, a loss at which even WebRTC slows down.
	suspectChance = 1.0 / 8
	// A limit is lowered so as to drain a standing queue within drainSpan, by half at most.
	// At its bare share, a simulated flood cost the other flow 5%.
	drainSpan = 0.200
)

// flood is the router's flood detector, for one flow.
type flood struct {
	conduct conduct
	overdue float64 // the time for which it has been pressed
}

// load and weightOf are those of marker's law.
func (s *side) load() float64 { return s.link.delay / s.target.aim() }

func (s *side) weightOf(f *flow) float64 {
	const maxRatio = 2
	ratio := min(f.rate()/max(f.Share, 1), maxRatio)
	return s.load() * ratio * ratio * ratio * ratio
}

// watch judges the conduct of a flow whose window does not hold it.
func (s *side) watch(f *flow, spared bool) {
	d, l, wait := &f.flood, &s.link, patience
	if f.means == commanded {
		wait = commandedPatience
	}
	ratio := f.rate() / max(f.Share, 1)
	over := !spared && ratio > overShare
	pressed := min(s.weightOf(f), s.load()*suspectWeight/2) >= suspectWeight
	if f.isApart() {
		// The share of one that is held may have been raised to what it sends. And the lane
		// of one with most of the link overflows before it is long enough for that chance.
		over = f.meanRate > overShare*s.usualShare(f)
		pressed = s.chance(f) > suspectChance || s.now-s.lanes.of(f.waitsIn()).fullAt < signalAfter
	} else {
		over = over && f.rate() > float64(callRate(l.sample.Rate))
	}
	switch {
	case d.conduct == unresponsive && over:
		d.overdue = wait
	case d.conduct == unresponsive:
		if d.overdue -= 2 * l.elapsed; d.overdue <= 0 {
			*d = flood{}
		}
	case !over || !pressed:
		if d.overdue -= l.elapsed; d.overdue <= 0 {
			*d = flood{}
		}
	case d.overdue > wait+2*l.delay: // the queue is part of both round trips
		d.conduct = unresponsive
	default:
		*d = flood{suspect, d.overdue + l.elapsed}
	}
}

// limitFor returns the rate to police an unresponsive flow to.
func (s *side) limitFor(f *flow) marker.Rate {
	excess := min(max(s.link.delay-s.target.aim(), 0), drainSpan/2)
	return max(marker.Rate(f.Share*(1-excess/drainSpan)), callRate(s.link.sample.Rate))
}
