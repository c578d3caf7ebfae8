package capacity

import "time"

const (
	// Deliveries are averaged over deliverySpan, which covers a few grants of a cable or
	// cellular link, and over deliveryPackets, so that one packet is a fifth at most.
	deliverySpan    = 30 * time.Millisecond
	deliveryPackets = 5
	maxDeliverySpan = 10 * deliverySpan
)

// meter measures what the link delivers.
type meter struct {
	download bool
	sent     history
	// An upload is seen before the link. What was sent before crossedAt has crossed it.
	crossedAt            time.Duration
	delivered            float64       // bytes ever
	sampled              bool          // since the step before
	sampledAt            time.Duration // the latest step with a sample
	deliveredThen        float64
	unsampled            time.Duration // of an upload, which recentT does not have yet
	recentBytes, recentT float64       // decayed sums
}

func (m *meter) throughput() float64 {
	return m.recentBytes / max(m.recentT, time.Millisecond.Seconds())
}

// sample notes that a packet has crossed the link, which left at some time.
func (m *meter) sample(left time.Duration) { m.sampled, m.crossedAt = true, max(m.crossedAt, left) }

// count takes the bytes that have ever crossed the interface. An upload counts as
// delivered up to crossedAt, which samples move on while the link is timed.
func (m *meter) count(now, elapsed, span time.Duration, bytes uint64, timed bool) {
	total := float64(bytes)
	if !m.download {
		m.sent.add(now, bytes)
		total = m.sent.at(m.crossedAt)
		// Only a sample tells what has crossed. Its bytes belong to all the time since the
		// one before, or the throughput would peak at each, and pass for more capacity.
		if m.unsampled += elapsed; timed && !m.sampled {
			return
		}
		elapsed, m.unsampled = m.unsampled, 0
	}
	delivered := max(total-m.delivered, 0)
	m.delivered += delivered
	keep := float64(span) / float64(span+elapsed)
	m.recentBytes, m.recentT = m.recentBytes*keep+delivered, m.recentT*keep+elapsed.Seconds()
}

// sinceSample returns what was delivered between a sample of this step and the one
// before, and in what time. Without a new sample, that time is zero.
func (m *meter) sinceSample(now time.Duration) (delivered float64, gap time.Duration) {
	if !m.sampled {
		return 0, 0
	}
	delivered, gap = m.delivered-m.deliveredThen, now-m.sampledAt
	m.sampled, m.deliveredThen, m.sampledAt = false, m.delivered, now
	return delivered, gap
}
