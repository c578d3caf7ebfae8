package marker

import "time"

const (
	// A meter averages over a quarter of its flow's age within these bounds,
	// so that it keeps up with slow start and is steady afterwards.
	minMeterSpan = 8 * time.Millisecond
	maxMeterSpan = 128 * time.Millisecond
	// An ACNS flow is paced, so less will do, and it then overshoots its share less.
	pacedMeterSpan = 64 * time.Millisecond
	// meterPackets is the least that a meter averages over, however slow the flow.
	meterPackets = 8
	// firstGap is the gap assumed before a flow's first packet.
	firstGap = 20 * time.Millisecond
	// MaxGap is the longest silence that counts as a gap between packets.
	MaxGap = time.Second
	// On a slow link, the Share law allows the time of this many packets instead.
	crowdedGapPackets = 512
	maxCrowdedGap     = 8 * time.Second
)

// meter estimates a rate as decayed bytes over decayed time. Unlike an average
// of instant rates, this has no bias for bursts and needs no warming up.
// It holds up to 100 Gbit/s.
type meter struct {
	bytes uint64 // in 1/256 byte
	span  uint64 // nanoseconds; zero before the first packet
	last  time.Duration
}

func meterSpan(age time.Duration, mode Mode) time.Duration {
	if mode == ACNS {
		return min(max(age/4, minMeterSpan), pacedMeterSpan)
	}
	return min(max(age/4, minMeterSpan), maxMeterSpan)
}

// longestGap returns the longest silence that counts as a gap between packets.
// Where a crowd shares a slow link, a fair gap is itself over MaxGap, and a
// starved flow must still be told from the others.
func longestGap(link Rate) time.Duration {
	return min(max(drainTime(crowdedGapPackets*fullPacket, link), MaxGap), maxCrowdedGap)
}

// advance moves the meter to now, and returns the time since its last packet,
// up to longest.
func (m *meter) advance(now, span, longest time.Duration) time.Duration {
	if m.span == 0 {
		m.span, m.last = uint64(firstGap), now
		return 0
	}
	gap := min(max(now-m.last, 0), longest)
	m.last = max(m.last, now)
	window := uint64(span)
	// A span far beyond the window is left from a pause. It must fade by the
	// packet, or it would hide the burst that follows.
	if uint64(gap) >= window/meterPackets || m.span > 2*window {
		m.bytes -= m.bytes / meterPackets
		m.span -= m.span / meterPackets
	} else {
		m.bytes -= m.bytes * uint64(gap) / window
		m.span -= m.span * uint64(gap) / window
	}
	m.span += uint64(gap)
	return gap
}

func (m *meter) add(size uint32) { m.bytes += uint64(size) << 8 }

// remove takes back the packet just added, when it is dropped.
func (m *meter) remove(size uint32) { m.bytes -= uint64(size) << 8 }

func (m *meter) rate() Rate { return Rate((m.bytes >> 8) * uint64(time.Second) / m.span) }

// rateAt is the rate for a report, which falls while the flow is silent.
func (m *meter) rateAt(now time.Duration) Rate {
	if m.span == 0 {
		return 0
	}
	silence := uint64(max(now-m.last, 0))
	if silence > uint64(MaxGap)+m.span {
		return 0
	}
	return Rate((m.bytes >> 8) * uint64(time.Second) / max(m.span, silence))
}
