package capacity

import (
	"cmp"
	"time"
)

const (
	// Deliveries are averaged over deliverySpan, which covers a few grants of a cable or
	// cellular link, and over deliveryPackets, so that one packet is a fifth at most.
	deliverySpan    = 30 * time.Millisecond
	deliveryPackets = 5
	maxDeliverySpan = 10 * deliverySpan
)

// meter measures what the link delivers, by the time at which it does.
//
// A download is seen then. An upload is seen before the link, and only a sample tells
// that a packet has crossed, and after what wait. The sample's own time would not do:
// a download's queue holds ACKs up, and then lets many through at once.
type meter struct {
	download  bool
	sent      history
	crossedAt time.Duration // what was sent before has crossed the link
	waited    time.Duration // in its queue, by the last of that
	sampled   bool          // since the step before

	delivered            reading
	sampledThen          reading // at the latest step with a sample
	recentBytes, recentT float64 // decayed sums
}

// reading is the bytes that the link has ever delivered by some time.
type reading struct {
	at    time.Duration
	bytes float64
}

func (m *meter) throughput() float64 {
	return m.recentBytes / max(m.recentT, time.Millisecond.Seconds())
}

// cross notes that a packet has crossed the link, which left at some time and then waited.
func (m *meter) cross(left, waited time.Duration) {
	if left >= m.crossedAt {
		m.crossedAt, m.waited = left, waited
	}
}

// count takes the bytes that have ever crossed the interface. An upload counts as delivered
// up to crossedAt, which samples move on while the link is timed.
func (m *meter) count(now, span time.Duration, bytes uint64, timed bool) {
	r := reading{now, float64(bytes)}
	if !m.download {
		if m.sent.add(now, bytes); timed && !m.sampled {
			return
		}
		r = reading{m.crossedAt + m.waited, m.sent.at(m.crossedAt)}
	}
	elapsed, delivered := min(max(r.at-cmp.Or(m.delivered.at, r.at-maxStep), 0), busyLife), max(r.bytes-m.delivered.bytes, 0)
	m.delivered = reading{max(m.delivered.at, r.at), m.delivered.bytes + delivered}
	keep := 1 - part(elapsed, span)
	m.recentBytes, m.recentT = m.recentBytes*keep+delivered, m.recentT*keep+elapsed.Seconds()
}

// sinceSample returns what was delivered between a sample of this step and the one
// before, and in what time. Without a new sample, that time is zero.
func (m *meter) sinceSample() (delivered float64, gap time.Duration) {
	if m.sampled && m.delivered.at > m.sampledThen.at {
		delivered, gap = m.delivered.bytes-m.sampledThen.bytes, m.delivered.at-m.sampledThen.at
		m.sampledThen = m.delivered
	}
	m.sampled = false
	return delivered, gap
}
