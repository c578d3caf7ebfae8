package sim

import (
	"slices"

	"acns/marker"
)

// Hardship is what makes a household hard to serve.
type Hardship string

// The hardships.
const (
	AutoRate   Hardship = "with rate: auto"
	Flooded    Hardship = "with a flood"
	Crowded    Hardship = "with under 1 Mbit/s for each flow"
	LongPath   Hardship = "with a round trip over 200 ms"
	NoHardship Hardship = "the others"
)

// Hardships lists them, in the order in which they are tried.
var Hardships = []Hardship{AutoRate, Flooded, Crowded, LongPath, NoHardship}

// Hardship returns the first that the household has.
func (h *Household) Hardship() Hardship {
	const crowdedBelow, longFrom = marker.Rate(125_000), 200 * ms
	var wanted [2]marker.Rate
	crowded := false
	for _, f := range h.Flows {
		wanted[f.Direction] += crowdedBelow
		crowded = crowded || wanted[f.Direction] > h.Lines[f.Direction].Shaped
	}
	switch {
	case h.Lines[0].Auto || h.Lines[1].Auto:
		return AutoRate
	case slices.ContainsFunc(h.Flows, func(f Flow) bool { return f.isFlood() }):
		return Flooded
	case crowded:
		return Crowded
	case slices.ContainsFunc(h.Flows, func(f Flow) bool { return f.RTT > longFrom }):
		return LongPath
	}
	return NoHardship
}
