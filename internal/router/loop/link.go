package loop

import (
	"time"

	"acns/internal/router/capacity"
	"acns/internal/router/qdisc"
	"acns/marker"
)

const (
	// A reading waits for a lock that a firewall's reload can hold for seconds.
	// Windows need only the rate meanwhile, so that is trusted for longer.
	trustRateFor = 5 * time.Second
	// loadSpan is the time over which the link's load is averaged: five packets of a call.
	loadSpan = 0.100
	// delaySpan is that for the delay: ten turns, and over a burst of one window.
	delaySpan = 0.040
	// minAvailable is the part of the link that flows without a record cannot take
	// from the others. Thin flows from outside can fill a link and heed nothing, and
	// yielding all to them would only complete their work.
	minAvailable = 0.25
	// overfull is a load that is beyond the noise in the flows' rates, and yet within
	// what a modem delivers if its link is shaped to 97%.
	overfull = 1.02
	// A detour is a mean over detourSpan, which outlasts the queue that a burst leaves in the
	// modem. Windows that grew for that queue would keep it there.
	detourSpan = 0.400
	// learnedGain lets flows show that a link has sped up, if its rate is only what
	// it has been seen to send. It applies while the queue is under learnedBelow bases.
	learnedGain  = 1.5
	learnedBelow = 0.25
)

// link is the bottleneck as the latest turn found it.
type link struct {
	sample qdisc.Sample // zero without a reading to trust
	readAt time.Duration
	queued float64 // the delay that waits for a packet of the bulk lane now
	delay  float64 // the same, smoothed
	dry    float64 // the part of the recent readings that found no queue
	// The delay beyond the router is the modem's queue, and a detour by which the path has grown.
	// standing is what of that queue has been there for a while.
	modem, detour, standing float64

	at          time.Duration
	elapsed     float64 // since the turn before
	light, span float64 // decayed sums of the bytes without a record, and of time
	rate        float64
	available   float64 // to the flows that have records
	withheld    float64 // from them, since floods have taken it in the modem
}

// readQueue takes the latest reading of the queue.
func (s *side) readQueue(now time.Duration) {
	l := &s.link
	var at time.Duration
	var sample qdisc.Sample
	if s.bottleneck != nil {
		sample, at = s.bottleneck.Queue.Sample()
	}
	if now-at >= trustRateFor || sample.Rate == 0 {
		l.sample, l.queued, l.modem, l.standing = qdisc.Sample{}, 0, 0, 0
		return
	}
	l.sample, l.readAt = sample, at
	s.lanes.read(&sample, at, s.dir)
	if l.queued = s.lanes.each[qdisc.BulkLane].queued; now-at > duration(loadSpan) {
		l.queued = s.target.base // so that no window moves for an old reading
	}
}

// findModemDelay finds the part of the delay beyond the router that is the modem's queue.
//
// A download that is too fast queues in the modem first, and must not take that
// for a longer path. But a longer path must not cost a link its speed either. So under
// a fixed rate a delay becomes a detour if it lasts while no more arrives than is sent on.
// An upload at a fixed rate makes no queue in the modem.
func (s *side) findModemDelay() {
	l, beyond := &s.link, s.remote.Delay().Seconds()
	switch {
	case s.bottleneck.Config.Auto:
		l.detour = 0
	case s.dir == Upload:
		l.detour = beyond
	case s.remote.Informed() && (beyond < l.detour || s.division.offered <= overfull*l.available):
		l.detour += (beyond - l.detour) * part(l.elapsed, detourSpan)
	}
	l.modem = max(beyond-l.detour, 0)
	l.standing = min(l.standing+(l.modem-l.standing)*part(l.elapsed, loadSpan), l.modem)
}

// judgeLink finds the rate that there is to share, and the delay to hold. All
// packets for the far ends leave by the upload's lanes.
func (s *side) judgeLink(now time.Duration, upload *lanes, role capacity.Role) {
	l := &s.link
	l.at, l.elapsed = now, min(max(now-l.at, 1).Seconds(), loadSpan)
	keep := 1 - part(l.elapsed, loadSpan)
	l.light, l.span = l.light*keep+s.light, l.span*keep+l.elapsed
	l.delay += (l.queued - l.delay) * part(l.elapsed, delaySpan)
	if l.dry *= keep; l.queued == 0 {
		l.dry += 1 - keep
	}

	s.watchRemote(now, upload, role)
	s.findModemDelay()
	if l.rate = float64(l.sample.Rate); s.bottleneck.Config.Auto {
		l.rate = float64(s.remote.rate)
	}
	s.chooseTarget()
	if l.sample.Learned && l.delay < learnedBelow*s.target.base {
		l.rate *= learnedGain
	}
	l.available = max(l.rate-l.light/l.span, minAvailable*l.rate)
	s.yieldToFloods()
}

// sizing is what a shaper's buffer and bursts were last chosen for. It moves in
// coarse steps, since each change rewrites the shaper.
type sizing struct {
	rate  marker.Rate
	floor float64
}

const (
	// A buffer of 100 ms at one rate is still between 33 and 300 at the next step.
	rateStep = 3
	// The dataplane keeps the last quarter of a buffer free, and the floor may grow
	// by a quarter before the next step.
	floorRoom = 1.5 * floorStep
	floorStep = 1.25
	// A buffer shrinks once the floor is under this part of what it was chosen for.
	floorRelease = 0.2
	// maxRoom, in seconds at the rate that is sized for, bounds a crowd's buffer. With
	// more, TCP's first timeout of a second would come before the first ACK.
	maxRoom = 0.5
)

// fit takes the link's rate, and the bytes that steered flows have under way with
// the least windows. A buffer that cannot hold those loses packets although every
// sender obeys. It returns the rate to size for, and the bytes to make room for.
func (s *sizing) fit(rate marker.Rate, floor float64) (marker.Rate, uint32) {
	if rate > rateStep*s.rate || rate < s.rate/rateStep {
		s.rate = rate
	}
	if floor > floorStep*s.floor || floor < floorRelease*s.floor {
		s.floor = floor
	}
	return s.rate, uint32(min(floorRoom*s.floor, maxRoom*float64(s.rate)))
}
