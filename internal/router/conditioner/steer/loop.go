package steer

import (
	"math"
	"time"

	"acns/internal/router/conditioner/stopwatch"
)

const (
	// A window limits its flow while the loop time is within slackFactor of the
	// round trip. Senders wait for room for a burst, and receivers delay ACKs.
	slackFactor = 1.5
	slackTime   = 0.004
	// The loop time is averaged over loopWindows windows, and over more if they
	// hold fewer than loopSegments segments.
	loopWindows  = 2.5
	loopSegments = 32
	minLoop      = 100e-6
)

// round is the time in which a sender uses up one window. Each begins where the
// one before ended, so that no burst counts twice and no pause is left out.
type round struct {
	began        stopwatch.Stamp // the ACK that offered the window
	window       uint32
	receiverEdge uint32
}

// timeLoop measures the loop time, and finds out whether the window is what
// limits the flow.
func (f *Flow) timeLoop(now time.Duration, p *Progress) {
	r, segment := &f.round, f.path.Segment
	if r.window != 0 {
		// A window of a few segments is used in coarse steps.
		longest := (slackFactor*f.roundTrip.total() + slackTime) * (1 + float64(segment)/float64(r.window))
		delivered := p.Acked.Value - r.began.Value
		if delivered <= r.window-segment {
			f.modest = f.modest || (now-r.began.At).Seconds() > 1.5*longest
			return
		}
		windows := float64(delivered) / float64(r.window)
		loop := (p.Acked.At - r.began.At).Seconds() / windows
		// A receiver whose window is closing delays its ACKs. That will end at once.
		wasUnread := f.unread
		f.unread = int64(int32(p.ReceiverEdge-r.receiverEdge)) < int64(delivered)/2
		if f.unread || wasUnread {
			f.startedAt = now
		}
		f.modest, f.latestLoop = loop > longest || f.unread, loop
		f.learnLoop(loop-f.queue, windows)
		*r = round{}
	}
	if held := p.Edge - p.Acked.Value; p.Acked.Value != f.last.Acked.Value && held >= segment {
		*r = round{p.Acked, held, p.ReceiverEdge}
	}
}

// learnLoop moves the loop time towards a sample that spans some windows.
func (f *Flow) learnLoop(sample, windows float64) {
	rtt := f.roundTrip.total()
	switch {
	case f.starting(): // it does not fill its window yet, and its bursts stretch the round trip
		sample = min(f.loop, rtt)
	case f.modest:
		sample = min(sample, rtt-f.queue)
	}
	gain := min(windows/max(loopWindows, loopSegments*float64(f.path.Segment)/max(f.window, 1)), 0.5)
	// One stall is no reason to open the window. A lasting change widens the bound.
	miss := min(sample-f.loop, 3*f.scatter+f.loop/16)
	f.scatter += (math.Abs(miss) - f.scatter) * gain
	f.loop = max(f.loop+miss*gain, (rtt-f.queue)/2, minLoop)
}
