package sim

import (
	"math"
	"time"

	"acns/internal/router/loop"
	"acns/marker"
)

// fairShares returns what each of one direction's flows should get of a rate, given
// what they want. It finds the water's level by halving, and so shares no code with
// the router's allocator.
func (h *Household) fairShares(dir loop.Direction, rate float64, wants []float64) []float64 {
	law, shares := marker.DefaultParams(), make([]float64, len(h.Flows))
	groups := map[uint8][]int{}
	var order []uint8
	for i, f := range h.Flows {
		var group uint8
		if h.ByHost {
			group = f.Host
		}
		if f.Direction != dir {
			continue
		}
		if groups[group] == nil {
			order = append(order, group)
		}
		groups[group] = append(groups[group], i)
	}
	groupWants, groupStakes := make([]float64, len(order)), make([]float64, len(order))
	for g, group := range order {
		var background float64
		for _, i := range groups[group] {
			if groupWants[g] += min(wants[i], rate); marker.PriorityOf(h.Flows[i].DSCP) == marker.Background {
				background += min(wants[i], rate)
			}
		}
		groupStakes[g] = marker.HostStake(marker.Rate(background), marker.Rate(groupWants[g])).Float()
	}
	for g, part := range level(rate, groupWants, groupStakes) {
		var memberWants, stakes []float64
		for _, i := range groups[order[g]] {
			memberWants, stakes = append(memberWants, wants[i]), append(stakes, law.Stake(marker.PriorityOf(h.Flows[i].DSCP), time.Hour).Float())
		}
		for m, share := range level(part, memberWants, stakes) {
			shares[groups[order[g]][m]] = share
		}
	}
	return shares
}

// confine scales down the shares of all but floods, so that they add up to a rate at most.
func (h *Household) confine(shares []float64, rate float64) {
	var sum float64
	for i := range shares {
		if !h.Flows[i].isFlood() {
			sum += shares[i]
		}
	}
	for i := range shares {
		if !h.Flows[i].isFlood() && sum > max(rate, 0) {
			shares[i] *= max(rate, 0) / sum
		}
	}
}

// level returns the max-min fair division of a rate.
func level(rate float64, wants, stakes []float64) []float64 {
	const halvings, leastStake = 40, 0.01
	shares, low, high := make([]float64, len(wants)), 0.0, math.Max(rate, 0)/leastStake
	for range halvings {
		middle, sum := (low+high)/2, 0.0
		for i := range shares {
			shares[i] = min(wants[i], middle*stakes[i])
			sum += shares[i]
		}
		if sum > rate {
			high = middle
		} else {
			low = middle
		}
	}
	return shares
}
