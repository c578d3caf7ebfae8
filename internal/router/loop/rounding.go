package loop

import "math"

const (
	// A flow's steps stay within maxOffset of its exact window, and all flows'
	// together within maxExcess of theirs. Each is a quarter step more than rounding
	// needs, so that noise moves nothing.
	maxOffset = 1.25
	maxExcess = 0.75
	// Two flows trade a step once they are unfair by tradeFrom steps and round
	// trips. Each trade is a small burst, so it should be rare: twice a second at 30 ms.
	tradeFrom = 16
	// A move shows only with the flow's next ACK, so more than movesPerTurn overshoot.
	// Eight left 3% of the link idle under 64 simulated flows.
	movesPerTurn = 3
)

// rounding turns a flow's window into whole steps. A window is offered in units
// of up to 16 kB and used in whole segments, which is coarse beside a share of a
// few segments. So flows take turns at the steps above and below, in such a way
// that each gets its due in the long run, and all together at every moment.
type rounding struct {
	steps float64
	owed  float64 // steps times round trips
}

// grain is the size of a step.
func (f *flow) grain() float64 { return float64(max(f.Segment, f.WindowUnit)) }

// least returns the smallest window that the flow can be given.
func (f *flow) least() float64 {
	unit := max(f.WindowUnit, 1)
	return float64((f.Segment + unit - 1) / unit * unit)
}

// stepRate is what one step adds to the flow's rate.
func (f *flow) stepRate() float64 { return f.grain() / (f.loop + f.queue) }

// rounded returns the window that the flow's steps make.
func (f *flow) rounded() float64 {
	unit := float64(max(f.WindowUnit, 1))
	return math.Ceil(f.window.steps*f.grain()/unit) * unit
}

// offset returns by how many steps the rounded window exceeds the exact one.
func (f *flow) offset() float64 { return (f.worth(f.rounded()) - f.window.exact) / f.grain() }

// worth returns the bytes that a window lets through in one loop time.
func (f *flow) worth(window float64) float64 {
	if f.lone(uint32(window)) {
		return window * (1 - part(f.ackDelay, f.loop+f.queue))
	}
	return window
}

// roundWindows sets the steered flows' Window.
func roundWindows(elapsed float64, flows []*flow) {
	var excess float64 // of all flows, as a rate
	for _, f := range flows {
		switch {
		case f.fillsWindow():
			w, exact := &f.window, f.window.exact/f.grain()
			// One step may be worth far less than the exact window, so two are always allowed.
			w.steps = min(max(w.steps, math.Ceil(exact-maxOffset), 1), max(math.Floor(exact+maxOffset), 2))
			offset := f.offset()
			if given := f.last.Given; f.lone(given) { // a wider one has to wait for the ACK
				offset = min(offset, (f.worth(float64(given))-w.exact)/f.grain())
			}
			w.owed = min(max(w.owed-offset*elapsed/(f.loop+f.queue), -tradeFrom), tradeFrom)
			excess += offset * f.stepRate()
		case f.means == steered:
			f.window.steps = max(math.Round(f.window.exact/f.grain()), 1)
		}
	}
	for range movesPerTurn {
		creditor, debtor := mostUnfair(flows)
		switch {
		case creditor != nil && excess < -maxExcess*creditor.stepRate():
			debtor = nil
		case debtor != nil && excess > maxExcess*debtor.stepRate():
			creditor = nil
		case creditor == nil || debtor == nil || creditor.window.owed-debtor.window.owed < tradeFrom:
			creditor, debtor = nil, nil
		}
		if creditor == debtor {
			break
		}
		excess += creditor.move(1) + debtor.move(-1)
	}
}

// mostUnfair returns the flow that most deserves a step up, and the one that most
// deserves a step down. Either may be nil.
func mostUnfair(flows []*flow) (creditor, debtor *flow) {
	most, least := math.Inf(-1), math.Inf(1)
	for _, f := range flows {
		if !f.fillsWindow() {
			continue
		}
		offset := f.offset()
		switch due := f.window.owed - offset; {
		case offset < 0 && due > most:
			creditor, most = f, due
		case offset > 0 && f.window.steps > 1 && due < least:
			debtor, least = f, due
		}
	}
	return creditor, debtor
}

// move changes the steps of a flow, if there is one, and returns the rate gained.
func (f *flow) move(steps float64) float64 {
	if f == nil {
		return 0
	}
	before := f.offset()
	f.window.steps += steps
	return (f.offset() - before) * f.stepRate()
}
