package marker

import "time"

// fullStakeDivisor says how little other traffic, as a part of all that a host
// sends, earns it a whole stake. A name lookup beside a backup must not.
const fullStakeDivisor = 8

// HostStake returns the Share law's stake of a host that sends at a total rate,
// of which some has the priority Background. It is One unless nearly all has,
// and falls to what a Background flow has against a default one.
func HostStake(background, total Rate) Ratio {
	const least = One / backgroundDivisor
	other := uint64(total - min(background, total))
	if other >= uint64(total)/fullStakeDivisor {
		return One
	}
	return least + Ratio(uint64(One-least)*other*fullStakeDivisor/uint64(total))
}

// Host is what the law remembers of a host, when a bottleneck is shared among
// hosts first. The zero Host is a new one. It holds no pointer.
type Host struct {
	meter      meter
	background meter
	level      level // among the host's own flows
}

func (h *Host) add(now time.Duration, p Packet) {
	h.meter.advance(now, maxMeterSpan, MaxGap)
	h.background.advance(now, maxMeterSpan, MaxGap)
	h.meter.add(p.Size)
	if p.Priority == Background {
		h.background.add(p.Size)
	}
}

// remove takes back the packet just added.
func (h *Host) remove(p Packet) {
	h.meter.remove(p.Size)
	if p.Priority == Background {
		h.background.remove(p.Size)
	}
}

// claim is what a flow, and its host if any, bring to the sharing.
type claim struct {
	rate, hostRate   Rate
	stake, hostStake Ratio
	allotted         Rate // the flow's share, if the caller has given one
}

// observe pulls the levels towards what a packet's flow and host are getting.
func (b *Bottleneck) observe(c *claim, h *Host, size uint32, link Rate) {
	if c.allotted != 0 {
		return
	}
	if h == nil {
		b.level.observe(perStake(c.rate, c.stake), size, link)
		return
	}
	b.level.observe(perStake(c.hostRate, c.hostStake), size, link)
	h.level.observe(perStake(c.rate, c.stake), size, c.hostRate)
}

// share returns the rate that the flow is entitled to, at least 1. Among hosts,
// that is its part of what the host sends, applied to the host's own share.
func (b *Bottleneck) share(c *claim, h *Host, link Rate) Rate {
	if c.allotted != 0 {
		return c.allotted
	}
	stake := c.stake
	if h != nil {
		part := min(ratioOf(uint64(h.level.worth(c.stake)), uint64(c.hostRate)), One)
		stake = Ratio(uint64(part) * uint64(c.hostStake) >> 16)
	}
	return min(b.level.worth(stake), link)
}
