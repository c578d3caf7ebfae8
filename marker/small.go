package marker

import "time"

// Small packets carry calls, games and acknowledgements. Their senders cannot
// slow down, and a tunnel mixes them with the large packets of senders that can.
// So the Share law spares them, at a modest rate, even in a flow over its share.
const (
	// largestSpared holds a call's packet inside any common tunnel.
	largestSpared = 512
	// A flow's modest rate is 1/modestDivisor of the link, or twoCalls
	// (256 kbit/s) if that is more.
	modestDivisor      = 8
	twoCalls      Rate = 32_000
	// All flows together are spared up to 1/sparedDivisor of the link, so that
	// a flood gains little by using many flows.
	sparedDivisor = 2
	// A flow under 1/atRiskDivisor of its share loses nothing anyway.
	atRiskDivisor = 8
	// smallBurst is how far either may run ahead of its rate.
	smallBurst = 250 * time.Millisecond
)

// allowance is a leaky bucket of spared packets: the nanoseconds that its rate
// needs to pay for them.
type allowance uint32

func (a *allowance) drain(gap time.Duration) { *a -= allowance(min(gap, time.Duration(*a))) }

// take adds a packet, which leaves at most one more than smallBurst.
func (a *allowance) take(size uint32, rate Rate) {
	*a += allowance(min(drainTime(uint64(size), rate), MaxGap))
}

func sparedRate(link Rate) Rate { return max(link/sparedDivisor, 1) }

func modestRate(link Rate) Rate { return min(max(link/modestDivisor, twoCalls), sparedRate(link)) }

// spare reports whether a small packet is spared, and if so charges for it.
func (b *Bottleneck) spare(f *Flow, p Packet, link Rate) bool {
	room := allowance(smallBurst)
	if p.Control {
		room /= 2 // a later acknowledgement makes up for a lost one
	}
	if f.spared > allowance(smallBurst) || b.spared > room {
		return false
	}
	f.spared.take(p.Size, modestRate(link))
	b.spared.take(p.Size, sparedRate(link))
	return true
}
