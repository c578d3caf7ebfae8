package sim

import (
	"cmp"
	"math"
	"time"

	"acns/internal/router/loop"
)

// demand is what one direction had to give during some seconds, and what its flows wanted.
type demand struct {
	household *Household
	dir       loop.Direction
	carried   float64 // bytes of the flows' data
	// The rates that were left for such data, with the router and without.
	shaped, bare float64
	wants        []float64
	// spare is what download floods leave. They have crossed the modem before any
	// router can drop them.
	spare float64
}

func (j *judge) demand(dir loop.Direction, from, end int) demand {
	h := j.Household
	d := demand{household: h, dir: dir, wants: j.wants(from, end), spare: math.Inf(1)}
	var answers float64
	for _, s := range j.Lines[dir][from:end] {
		d.carried, answers = d.carried+float64(s.Carried-s.Answers), answers+float64(s.Answers)
	}
	rate := func(bare bool) float64 {
		return h.rateBetween(dir, time.Duration(from)*time.Second, time.Duration(end)*time.Second, bare) - answers/float64(end-from)
	}
	d.shaped, d.bare = rate(false), rate(true)
	for i, f := range h.Flows {
		if f.Direction == loop.Download && dir == loop.Download && f.isFlood() {
			d.spare = min(d.spare, d.bare) - d.wants[i]
		}
	}
	return d
}

// shares divides a rate among flows with some wants.
func (d *demand) shares(rate float64, wants []float64) []float64 {
	shares := d.household.fairShares(d.dir, rate, wants)
	d.household.confine(shares, d.spare)
	return shares
}

// wants returns the bytes of the link that each flow would send in a second. One that
// comes and goes, or that nothing has curbed, is taken to want what it got.
func (j *judge) wants(from, to int) []float64 {
	wants := make([]float64, len(j.Flows))
	for i, f := range j.Household.Flows {
		switch got := j.Flows[i].sum(from, to); {
		case !f.activeFor(from, to) || f.Size > 0 || f.RestFor > 0 || f.Place != Beyond || (f.isBulk() || f.Kind == Video) && !got.Curbed && got.Sent > 0:
			wants[i] = float64(got.Carried) / float64(to-from)
		case f.Rate > 0:
			payload := float64(cmp.Or(f.Payload, videoPayload))
			wants[i] = float64(f.Rate) * (payload + ethernetLen + ipv4Len + udpLen) / payload
		case f.Kind.isTCP():
			wants[i] = float64(int(math.MaxUint16)<<f.Scale) / f.RTT.Seconds()
		default:
			wants[i] = math.Inf(1)
		}
	}
	return wants
}
