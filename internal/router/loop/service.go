package loop

import (
	"acns/internal/router/qdisc"
	"acns/marker"
)

const (
	// maxTurn is the most packets that a lane sends in its turn, since all others wait for
	// those. A lane that this leaves with too long a turn is held by a ceiling.
	maxTurn = 4
	// A modem that is 5% faster than the shaper would take 2 s to drain 100 ms. With
	// holdGain it takes a sixth of that.
	holdGain, maxHeld = 8, 0.5
)

// serveLanes gives each lane the grants of its flows, and room for one to take its share.
func (s *side) serveLanes() (services qdisc.Services) {
	ls, link := &s.lanes, float64(s.link.sample.Rate)
	apart, least, most := s.weighLanes(), link, 0.0
	for _, l := range ls.each[qdisc.BulkLane:] {
		if l.weight > 0 {
			least, most = min(least, l.weight), max(most, l.weight)
		}
	}
	least, held := max(least, most/maxTurn), s.heldBack()
	// The data for a window that opens is a round trip away. A lane that borrowed its part
	// meanwhile would call for more data too, and both would meet in the modem.
	reserved := s.dir == Download && s.division.opening > 0
	for i := qdisc.BulkLane; int(i) < len(ls.each); i++ {
		l := &ls.each[i]
		if l.rate = min(l.weight, link); l.weight == 0 {
			continue
		}
		weight := l.weight
		if l.flows > 0 { // the others' weights include what it leaves of its share
			weight = min(weight*(link-l.granted)/max(link-weight, 1), max(weight, least*maxTurn))
		}
		services[i].Weight = marker.Rate(max(weight, least))
		if s.follows() && s.remote.HasRoom() {
			continue
		}
		if l.flows > 0 && l.wanting && (held > 0 || reserved) {
			services[i].Ceiling = marker.Rate(l.rate * (1 - held))
		} else if l.flows > 0 && (l.weight < least || s.link.withheld > 0) {
			services[i].Ceiling = marker.Rate(l.rate)
		}
	}
	bulk := &ls.each[qdisc.BulkLane]
	bulk.rate = max(bulk.rate, link-apart)
	// At high rates a packet may be an aggregate, of nearly the shaper's burst.
	ls.apart, ls.turnWait = marker.Rate(link-bulk.rate), apart/least*float64(s.link.sample.Burst)/link/2
	return services
}

// heldBack returns the part of their shares that the own lanes must leave unused.
//
// While more of a download arrives than the shaper sends, a queue may stand in the modem,
// and it moves here only by that difference. A window would shrink for it. A sender without
// one hears of it only once its own lane is long, and follows the pace at which that is served.
func (s *side) heldBack() float64 {
	if s.dir != Download {
		return 0
	}
	return min(max(holdGain*(s.division.responsive/s.link.available-overfull), 0), maxHeld)
}

// weighLanes sets each lane's weight, and returns the grants of the own lanes.
func (s *side) weighLanes() (apart float64) {
	ls := &s.lanes
	for i := range ls.each {
		ls.each[i].granted, ls.each[i].weight, ls.each[i].wanting = 0, 0, false
	}
	for _, f := range s.flows {
		if f.last.Lane != qdisc.ExpressLane || f.lane != 0 || f.Segment != 0 {
			l := ls.of(f.waitsIn())
			l.granted, l.weight = l.granted+f.Granted, max(l.weight, f.Share-f.Granted)
			l.wanting = l.wanting || f.Demand > f.Granted && f.flood.conduct != unresponsive
		}
	}
	for i := range ls.each {
		l := &ls.each[i]
		if l.weight += l.granted; qdisc.Lane(i) >= qdisc.FirstOwnLane {
			apart += l.granted
		}
		switch qdisc.Lane(i) { // newcomers wait in these two
		case qdisc.BulkLane:
			l.weight = max(l.weight, s.division.least, 1)
		case ls.vacant:
			l.weight = max(s.division.least, float64(callRate(s.link.sample.Rate)))
		}
	}
	return apart
}
