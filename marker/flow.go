package marker

import (
	"time"

	"acns/protocol"
)

// Flow is what the law remembers of one direction of a conversation. The zero
// Flow is a new one. It holds no pointer.
type Flow struct {
	meter    meter
	asked    time.Duration // when it last sent a request
	overdue  time.Duration // time under pressure since it last gave way
	dropped  time.Duration // when it last lost a packet for being held
	share    Rate
	weight   Ratio
	peak     Ratio  // the highest load since it last gave way
	credit   Ratio  // the fraction of a fallback, or of an L4S mark, that is owed
	pressure uint32 // others: nanoseconds towards the next mark or drop
	spared   allowance
	misses   uint8 // data packets in a row that did not bear out mode
	mode     Mode
	held     bool
	last     Action
}

// Report is a flow's state as of its latest packet.
type Report struct {
	Mode        Mode
	Held        bool // it ignores signals, so drops hold it to its share
	Rate, Share Rate
	Weight      Ratio
	Last        Action // the latest that was not Pass
}

// Report describes the flow.
func (f *Flow) Report(now time.Duration) Report {
	return Report{
		Mode: f.mode, Held: f.held, Rate: f.meter.rateAt(now), Share: f.share,
		Weight: f.weight, Last: f.last,
	}
}

// A flow loses its mode after maxMisses data packets that lack the mode's
// bits, and ACNS only once askTimeout has passed as well.
const (
	maxMisses  = 24
	askTimeout = time.Second
)

// learnMode judges by data packets and not by the handshake, so it is right
// for flows that are older than the router and for those whose agent has gone.
func (f *Flow) learnMode(now time.Duration, bits protocol.Data) {
	switch {
	case bits.Open():
		f.mode, f.asked, f.misses = ACNS, now, 0
	case f.mode == ACNS && bits.ECN == protocol.CE:
		// Perhaps a request that an earlier router answered with fallback.
	case f.mode != ACNS && bits.ECN != protocol.NotECT:
		f.mode, f.misses = ECN, 0
	case f.misses < maxMisses:
		f.misses++
	case f.mode == ECN:
		f.mode = Plain
	case f.mode == ACNS && now-f.asked > askTimeout:
		f.mode = ECN
	}
}
