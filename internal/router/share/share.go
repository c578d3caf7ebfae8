// Package share divides a link among the flows that claim it. It is the router's
// only allocator: windows, commands, lanes and drops all enforce what it says.
//
// The division is weighted max-min fairness, found by water-filling. Those who
// want less than their part get what they want, and the others divide the rest in
// proportion to their stakes. Where claims have hosts, the hosts divide the link
// first, and each then divides its own share in the same way.
//
// All rates are in bytes a second.
package share

import (
	"cmp"
	"slices"
)

// Claim is one flow's part in a division.
type Claim struct {
	// Inputs. Stake must be above zero, and Host is nil if flows share directly.
	Stake, Demand float64
	Host          *Host

	// Share is the rate that the flow may have, and Granted the lesser of that
	// and its Demand. The grants add up to the capacity at most.
	Share, Granted float64
}

// Host is a group of claims that has one stake in the link.
type Host struct {
	Stake float64

	claim   Claim
	members []*Claim
}

// Allocator divides links. It keeps nothing but memory from one call to the next,
// and the zero Allocator is ready for use.
type Allocator struct {
	claims []*Claim
	hosts  []*Host
}

// Divide sets the outputs of the claims, and returns the capacity that nobody wants.
func (a *Allocator) Divide(capacity float64, claims []*Claim) (spare float64) {
	a.claims, a.hosts = a.claims[:0], a.hosts[:0]
	for _, c := range claims {
		h := c.Host
		if h == nil {
			a.claims = append(a.claims, c)
			continue
		}
		if len(h.members) == 0 {
			h.claim = Claim{Stake: h.Stake}
			a.claims, a.hosts = append(a.claims, &h.claim), append(a.hosts, h)
		}
		h.members, h.claim.Demand = append(h.members, c), h.claim.Demand+c.Demand
	}
	spare = fill(capacity, a.claims)
	for _, h := range a.hosts {
		fill(h.claim.Share, h.members)
		clear(h.members)
		h.members = h.members[:0]
	}
	return spare
}

// fill serves the claims in the order of their demand for each unit of stake, so
// what one leaves raises the shares of all that follow.
func fill(capacity float64, claims []*Claim) (spare float64) {
	slices.SortFunc(claims, func(a, b *Claim) int { return cmp.Compare(a.Demand*b.Stake, b.Demand*a.Stake) })
	var stakes float64
	for _, c := range claims {
		stakes += c.Stake
	}
	for _, c := range claims {
		c.Share = capacity * c.Stake / max(stakes, c.Stake)
		c.Granted = min(c.Demand, c.Share)
		capacity, stakes = max(capacity-c.Granted, 0), stakes-c.Stake
	}
	return capacity
}
