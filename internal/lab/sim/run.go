package sim

import (
	"math"
	"time"

	"acns/internal/router/loop"
	"acns/internal/status"
	"acns/marker"
)

// Run is what happened in each second of a household's.
type Run struct {
	Household *Household
	Lines     [2][]LineSecond // by loop.Direction
	Flows     []FlowRecord    // as the household's
	// Rates are those of the router's shapers, at the end of each rateEvery.
	Rates   [2][]ShaperRate
	Remotes [2]status.Remote // as the router showed them at the end
}

// ShaperRate is a direction's at one time.
type ShaperRate struct {
	Rate marker.Rate
	Held bool // a flow that could fill the link has lately waited for its window, or in the shaper
}

const (
	rateEvery = 100 * time.Millisecond
	// A wait counts from heldFrom, and for heldLife, which is the longest round trip.
	heldFrom = 5 * time.Millisecond
	heldLife = mostRTT
)

// LineSecond is one second of one direction.
type LineSecond struct {
	// Carried is the bytes that have crossed both the router and the modem, and
	// Answers those of them that were no flow's data.
	Carried, Answers uint64
	// Delays is how long the data of TCP and QUIC waited in those two.
	Delays Histogram
	Target time.Duration // that the router showed at the end
}

// FlowRecord is one flow's part in a Run.
type FlowRecord struct {
	Seconds   []FlowSecond
	Delays    Histogram // after the warm-up
	Transfers []Transfer
}

// FlowSecond is one second of one flow.
type FlowSecond struct {
	Carried   uint64 // bytes of the link
	Delivered uint64 // bytes that reached the program
	// Sent counts segments or datagrams. Lost is those that were sent again, or never arrived.
	Sent, Lost int
	Waited     time.Duration // the longest
	// Curbed is set if a reliable sender waited for the receive window, or had ever been
	// told to slow down, or if a video call stopped growing. Otherwise the flow sent all
	// that its own algorithm wanted to.
	Curbed bool
}

// Transfer is a connection with a size, or a page of them. Ended is zero if it has not.
type Transfer struct{ Began, Ended time.Duration }

func newRun(h *Household) *Run { return &Run{Household: h, Flows: make([]FlowRecord, len(h.Flows))} }

func (r *Run) beginSecond() {
	for dir := range r.Lines {
		r.Lines[dir] = append(r.Lines[dir], LineSecond{})
	}
	for i := range r.Flows {
		r.Flows[i].Seconds = append(r.Flows[i].Seconds, FlowSecond{})
	}
}

func (f *FlowRecord) at(t time.Duration) *FlowSecond { return &f.Seconds[t/time.Second] }

// carry counts a packet that has crossed the link.
func (r *Run) carry(p *packet) {
	s := p.source
	line := &r.Lines[p.direction][s.now/time.Second]
	if s.Place != Near {
		if line.Carried += uint64(p.size); !p.data {
			line.Answers += uint64(p.size)
		}
	}
	if !p.data {
		return
	}
	second := s.record.at(s.now)
	second.Carried, second.Waited = second.Carried+uint64(p.size), max(second.Waited, p.waited)
	if s.Kind.isReliable() && !p.apart && s.Place != Near {
		line.Delays.add(p.waited, (p.size+fullFrame-1)/fullFrame)
	}
	if s.now >= r.Household.Warmup {
		s.record.Delays.add(p.waited, 1)
	}
}

// rateBetween returns what one direction can carry between two times, with the
// router or without.
func (h *Household) rateBetween(dir loop.Direction, from, to time.Duration, bare bool) float64 {
	l, rate := &h.Lines[dir], math.Inf(1)
	if len(l.Capacity.Steps) > 0 {
		rate = float64(l.Capacity.Curve().Mean(from, to))
	}
	if l.Shaped != 0 && (!bare || math.IsInf(rate, 1)) {
		rate = min(rate, float64(l.Shaped))
	}
	return min(rate, float64(openRate))
}

func (h *Household) meanRate(dir loop.Direction) marker.Rate {
	return marker.Rate(h.rateBetween(dir, 0, h.Duration, false))
}

// Histogram counts delays, in steps of 4% from 20 µs to 10 s.
type Histogram [320]uint32

const (
	leastDelay        = 20 * time.Microsecond
	stepsEachDoubling = 17
)

func (h *Histogram) add(d time.Duration, n uint32) {
	h[min(int(stepsEachDoubling*math.Log2(float64(max(d, leastDelay))/float64(leastDelay))), len(h)-1)] += n
}

// Add counts another's delays too.
func (h *Histogram) Add(other *Histogram) {
	for i, n := range other {
		h[i] += n
	}
}

// Quantile returns the delay that a part of those counted stay within, or zero.
func (h *Histogram) Quantile(part float64) time.Duration {
	var all, below float64
	for _, n := range h {
		all += float64(n)
	}
	for i, n := range h {
		if below += float64(n); n > 0 && below >= part*all {
			return time.Duration(float64(leastDelay) * math.Exp2((float64(i)+0.5)/stepsEachDoubling))
		}
	}
	return 0
}
