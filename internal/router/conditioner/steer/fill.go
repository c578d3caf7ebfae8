package steer

import (
	"cmp"
	"math"
	"slices"

	"acns/marker"
)

// claim is one party's part in a division of the link.
type claim struct {
	stake, demand float64
	granted       float64 // its demand, or less
	entitled      float64 // what it would get if it asked for all
}

// fill divides capacity among claims in proportion to their stakes, gives none
// more than its demand, and returns what is left. This is weighted max-min
// fairness, by water-filling. It reorders claims.
func fill(claims []*claim, capacity float64) (spare float64) {
	slices.SortFunc(claims, func(a, b *claim) int { return cmp.Compare(a.demand/a.stake, b.demand/b.stake) })
	var stakes float64
	for _, c := range claims {
		stakes += c.stake
	}
	// The level only rises as modest claims leave their parts to the others.
	for _, c := range claims {
		c.entitled = capacity * c.stake / max(stakes, c.stake)
		c.granted = math.Min(c.demand, c.entitled)
		capacity, stakes = capacity-c.granted, stakes-c.stake
	}
	return max(capacity, 0)
}

// Host is a host among which a link is shared first. The zero Host is a new one.
type Host struct {
	// Stake is an input.
	Stake marker.Ratio

	claim
	members []*claim
}

// divider divides a link among flows, or among hosts and then their flows.
type divider struct {
	claims []*claim
	hosts  []*Host
}

// divide meets the flows' demands as far as it can, and returns what is left.
func (d *divider) divide(flows []*Flow, capacity float64) (spare float64) {
	d.claims, d.hosts = d.claims[:0], d.hosts[:0]
	for _, f := range flows {
		h := f.Host
		if h == nil {
			d.claims = append(d.claims, &f.claim)
			continue
		}
		if len(h.members) == 0 {
			h.claim = claim{stake: h.Stake.Float()}
			d.claims, d.hosts = append(d.claims, &h.claim), append(d.hosts, h)
		}
		h.members, h.demand = append(h.members, &f.claim), h.demand+f.demand
	}
	spare = fill(d.claims, capacity)
	for _, h := range d.hosts {
		// A host that gets all it asks for has room for more, up to its own share.
		fill(h.members, h.entitled)
		clear(h.members)
		h.members = h.members[:0]
	}
	return spare
}
