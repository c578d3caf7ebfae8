package loop

import (
	"time"

	"acns/internal/router/qdisc"
	"acns/marker"
)

// Judging a packet costs a small router many times what forwarding it does, and while windows
// and lanes hold the flows, the law passes every one. So the loop says where it may not.

const (
	// Scrutiny lasts for scrutinyLife after its cause. That outlasts the rests of a flow that is
	// held by signals, and of a queue that they keep from overflowing.
	scrutinyLife = 2 * time.Second
	// The law drops packets to make room in the last quarter of a buffer.
	fullBuffer = 0.75
	// Flows without a record have no order that could single them out. Up to maxLight of
	// the link, they fit into the express lane.
	maxLight = 1.0 / expressDivisor
)

// scrutiny is the time until which the law must see some packets.
type scrutiny time.Duration

// lasts takes whether there is cause for it now.
func (s *scrutiny) lasts(now time.Duration, cause bool) bool {
	if cause {
		*s = scrutiny(now + scrutinyLife)
	}
	return now < time.Duration(*s)
}

// waives reports whether the law needs to see only the flows that are judged.
func (s *side) waives(now time.Duration) bool {
	l := &s.link
	full := float64(l.sample.WireBacklog(l.sample.Express.Plus(l.sample.Bulk))) > fullBuffer*float64(l.sample.Limit)
	unfollowed := isCrowd(len(s.flows)) || l.light/l.span > maxLight*l.rate && l.delay > s.target.aim()
	return !s.scrutiny.lasts(now, full || unfollowed) && s.bottleneck.policy.Law.Law == marker.Share
}

// isJudged reports whether the law may have to act on a flow. passes is its order's Pass.
func (s *side) isJudged(f *flow, passes bool) bool {
	exposed := !passes && f.last.Lane != qdisc.ExpressLane && f.rate() > farUnder*f.Share
	return f.scrutiny.lasts(s.now, exposed || f.means == commanded)
}
