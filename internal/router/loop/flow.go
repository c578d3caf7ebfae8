package loop

import (
	"time"

	"acns/flowtable"
	"acns/internal/router/capacity"
	"acns/internal/router/dataplane"
	"acns/internal/router/share"
	"acns/marker"
)

const (
	// A rate is averaged over a round trip, which evens out a window's bursts. The
	// least span covers ten turns, and the most keeps a stalled flow's from freezing.
	minRateSpan = 0.040
	maxRateSpan = 0.400
	// segmentHeaders is the bytes of Ethernet, IPv4 and TCP with timestamps.
	segmentHeaders = 66
	// minEfficiency keeps retransmissions from closing a window.
	minEfficiency = 0.5
)

// means is how a flow can be held to its share.
type means uint8

const (
	signalled means = iota // by an own lane, marks and drops
	commanded              // by ACNS
	steered                // by its receive window
)

func (m means) String() string { return [...]string{"signalled", "commanded", "steered"}[m] }

func (b *Bottleneck) meansFor(c *Connection, counters *Counters) means {
	switch {
	case counters.ACNS:
		return commanded
	case b.Config.Steer && c.Segment != 0 && counters.NotSteerable == "":
		return steered
	}
	return signalled
}

// flow is the record of one direction of a conversation. Each stage of a turn
// writes its own part, and reads those before.
type flow struct {
	// Who it is.
	entry Entry
	Connection
	inside     flowtable.Key
	lookups    int // of inside
	lookUpAt   time.Duration
	followedAt time.Duration
	priority   marker.Priority
	hostNumber uint16
	ranked     bool // priority holds
	means      means

	// How it fares.
	last                 Counters
	seenAt, heardAt      time.Duration // when it was last read, and last sent
	acked                uint32        // bytes, in the latest turn
	resentAt             time.Duration
	workedAt, resumedAt  time.Duration // when its sender last had data, and had it after a pause
	bytes, payload, span float64       // decayed sums
	segments, resent     float64       // in the latest turn
	queue                float64       // the mean delay that its packets have met
	roundTrip            roundTrip
	sender

	// What it shows of the link. The ACK of a lone segment waits for the receiver's timer, so
	// those have a gauge of their own, to which that wait is part of the path.
	gauge, loneGauge *capacity.Gauge
	share.Claim
	meanShare, meanRate float64
	usualPart           float64 // of the link
	shelter             share.Claim

	// Its orders.
	place
	window    window
	flood     flood
	scrutiny  scrutiny
	ordered   dataplane.Order // as the dataplane was last told
	orderedAt time.Duration
}

func newFlow(now time.Duration, e Entry, c Connection, counters Counters) *flow {
	f := &flow{entry: e, inside: c.Wire, last: counters, followedAt: now, seenAt: now, heardAt: now, workedAt: now, resumedAt: now}
	f.setConnection(c)
	return f
}

func (f *flow) setConnection(c Connection) {
	f.Connection, f.roundTrip = c, newRoundTrip(&c)
	f.sender = sender{startedAt: f.seenAt, lostAt: -lossMemory, loop: f.roundTrip.total()}
	f.window = window{exact: float64(f.last.Allowed), reach: float64(f.last.Allowed), opening: true}
}

// discountHandshake takes the modem's queue off the first round trip. That delay is known
// from other flows, so it is trusted for half at most.
func (f *flow) discountHandshake(modem float64) {
	far, _ := f.farSide()
	*far = max(*far-modem, *far/2)
	f.loop = f.roundTrip.total()
}

// checkHandshake holds the first round trip against the first that is measured. A handshake may
// have waited for a radio to wake, and a window for that long a path would fill any queue.
func (f *flow) checkHandshake() {
	r := &f.roundTrip
	far, l := f.farSide()
	if !r.checked && l != (lap{}) {
		r.checked, *far = true, min(*far, l.elapsed.Seconds())
		f.loop = min(f.loop, r.total())
	}
}

// farSide returns the part of the round trip that crosses the link, and its latest lap.
func (f *flow) farSide() (*float64, lap) {
	r := &f.roundTrip
	if f.Direction == Upload {
		return &r.receiver, r.receiverLap
	}
	return &r.sender, r.senderLap
}

// observe takes the flow's counters, and the delay that waits for its packets.
func (f *flow) observe(now time.Duration, c *Counters, queue float64, linkIdle bool) {
	elapsed, rtt := (now - f.seenAt).Seconds(), f.roundTrip.total()
	keep := 1 - part(elapsed, min(max(rtt, minRateSpan), maxRateSpan))
	f.bytes = f.bytes*keep + rise(f.last.Bytes, c.Bytes)
	f.payload = f.payload*keep + rise(f.last.Sent.Value, c.Sent.Value)
	f.span = f.span*keep + elapsed
	// Half a round trip back is the middle of the span that a loop time covers.
	if f.queue += (queue - f.queue) * part(elapsed, rtt/2); now == f.followedAt {
		f.queue = queue
	}
	if c.Bytes != f.last.Bytes {
		f.heardAt = now
	}
	if c.Sent.Value != f.last.Acked.Value || c.Offered < f.Segment { // its program has more to send
		if now-f.workedAt > restAfter+2*duration(rtt) { // a whole window may be on its way here
			f.resumedAt = now
		}
		f.workedAt = now
	}
	if f.Segment != 0 {
		f.segments, f.resent = rise(f.last.Bytes, c.Bytes)/float64(f.Segment+segmentHeaders), float64(c.Resent-f.last.Resent)
		if f.acked = uint32(rise(f.last.Acked.Value, c.Acked.Value)); f.resent > 0 {
			f.resentAt = now
		}
		// While others' packets arrive, a silent flow's may be waiting behind them.
		// Giving up its laps then added half to the p99 of a simulated auto-steps.
		if f.limit == idle && linkIdle {
			f.roundTrip.senderWatch.abandon()
		}
		f.roundTrip.observe(now, c, &f.last, f.queue, f.limit == idle)
		f.checkHandshake()
		f.window.reach += float64(f.acked)
	}
	f.findLimit(now, c)
	f.last, f.seenAt = *c, now
}

func (f *flow) rate() float64 {
	if f.span == 0 {
		return 0
	}
	return f.bytes / f.span
}

// efficiency is the part of a TCP flow's bytes that is new payload.
func (f *flow) efficiency() float64 {
	full := float64(f.Segment) / float64(f.Segment+segmentHeaders)
	if f.bytes < float64(f.Segment) {
		return full
	}
	return min(max(f.payload/f.bytes, minEfficiency), full)
}

// age is the flow's since it began. A steered one begins anew after a pause, as a player
// would that opened a connection for each segment of its film.
func (f *flow) age() time.Duration {
	if f.means == steered {
		return f.seenAt - max(f.Born, f.resumedAt)
	}
	return f.seenAt - f.Born
}

func (f *flow) silence() time.Duration { return f.seenAt - f.heardAt }

// over reports whether the flow has been silent for so long that it needs no record.
func (f *flow) over() bool {
	if f.last.Finished {
		return f.silence() >= restAfter
	}
	return f.silence() >= forgetAfter+2*duration(f.roundTrip.total())
}

// part returns how far an average over span moves towards a sample that covers elapsed.
func part(elapsed, span float64) float64 { return elapsed / (elapsed + span) }

// rise returns by how much a count that wraps has grown. Two processors that count at once
// may take it a step back, which is no rise.
func rise(from, to uint32) float64 { return float64(max(int32(to-from), 0)) }

func duration(seconds float64) time.Duration { return time.Duration(seconds * float64(time.Second)) }
