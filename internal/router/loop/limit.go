package loop

import (
	"time"
)

// limit is what keeps a flow from sending more.
//
//	idle ──sends──▶ slow start ──startRounds──▶ window-limited
//	 ▲                  ▲  │                       │    ▲
//	 │ silence,   reads │  └──── a slow round ─────┤    │ a quick round
//	 │ from any   again │                          ▼    │
//	               receiver-limited            application-limited
//
// A round is the time in which the sender uses up one window. It is slow if it
// takes much longer than a round trip. Loss and the sender's own congestion window
// look like its application from here.
type limit uint8

const (
	slowStart limit = iota
	windowLimited
	applicationLimited
	receiverLimited // the program at the receiver does not keep up
	idle
)

func (l limit) String() string {
	return [...]string{"slow start", "window-limited", "application-limited", "receiver-limited", "idle"}[l]
}

const (
	// A flow is idle after two round trips and idleAfter without a packet, which
	// covers Linux's delayed ACK.
	idleAfter = 0.050
	// startRounds take slow start from ten segments to thousands.
	startRounds = 10
	// A round is slow beyond slackFactor round trips and slackTime. Senders wait for
	// room for a burst, and receivers delay ACKs. With 20 ms to spare at most,
	// more of the simulated households lost packets.
	slackFactor = 1.5
	slackTime   = 0.004
	// The loop time is averaged over loopWindows windows. A window takes effect one
	// round later, so a mean over fewer than two would swing.
	loopWindows = 2.5
	// maxAckDelay is a little over the 200 ms for which Windows may hold an ACK back.
	maxAckDelay = 0.220
	// minLoop is less than any round trip through a router.
	minLoop = 100e-6
	// A retransmission makes a path count as lossy for lossMemory, which spans the
	// gap between losses at 0.1% and 10 Mbit/s.
	lossMemory = 2 * time.Second
)

// sender is what the router can tell of a flow's sender.
type sender struct {
	limit      limit
	startedAt  time.Duration // when it began, or went on after a pause
	lostAt     time.Duration // when it last sent a segment again
	round      round         // under way
	loop       float64       // the time that it takes for a window, less the queue
	latestLoop float64       // as measured, queue included
	ackDelay   float64       // what a lone window adds to loop
}

// round is the use of one window. Each begins where the one before ended, so that
// no burst counts twice and no pause is left out.
type round struct {
	began        Stamp // the ACK that offered the window
	window       uint32
	receiverEdge uint32
}

// fillsWindow reports whether a wider window would make the flow send more.
func (f *flow) fillsWindow() bool { return f.means == steered && f.limit <= windowLimited }

// findLimit moves the flow from one limit to another.
func (f *flow) findLimit(now time.Duration, c *Counters) {
	pause := 2*f.roundTrip.total() + idleAfter
	if f.lone(f.last.Given) {
		pause += maxAckDelay
	}
	switch {
	case c.Finished || (now-f.heardAt).Seconds() > pause:
		f.limit = idle
		return
	case f.limit == idle && f.heardAt != now:
		return
	case f.limit == idle: // a pause says nothing about the path
		f.limit, f.startedAt, f.round = slowStart, now, round{}
		f.window.opening, f.window.reach = true, float64(c.Allowed)
	}
	if f.means != steered {
		return
	}
	if c.Resent != f.last.Resent && f.limit != receiverLimited {
		f.lostAt = now
	}
	f.timeRound(now, c)
	if f.limit == slowStart && !f.starting(now) {
		f.limit = windowLimited
	}
	if f.roundTrip.probe(now, f.limit == applicationLimited, f.rate(), f.latestLoop) {
		f.loop = max(f.roundTrip.total()-f.queue, minLoop)
	}
}

// lone reports whether a steered flow's window is too small for two segments. A
// receiver then waits in vain for the second before it answers.
func (f *flow) lone(window uint32) bool { return f.means == steered && window < 2*f.Segment }

func (f *flow) starting(now time.Duration) bool {
	return (now - f.startedAt).Seconds() < startRounds*(f.loop+slackTime)
}

// isNew reports whether the connection is in its first slow start.
func (f *flow) isNew() bool {
	return (f.seenAt - f.Born).Seconds() < startRounds*(f.loop+f.queue+slackTime)
}

// timeRound ends the round under way if its window is used up, and begins the next.
func (f *flow) timeRound(now time.Duration, c *Counters) {
	r := &f.round
	if r.window != 0 {
		longest := slackFactor*f.roundTrip.total() + slackTime
		if f.lone(r.window) {
			longest += maxAckDelay
		}
		longest *= 1 + float64(f.Segment)/float64(r.window) // a window of a few segments is used in coarse steps
		delivered := uint32(rise(r.began.Value, c.Acked.Value))
		if delivered <= r.window-f.Segment {
			if f.limit != receiverLimited && (now-r.began.At).Seconds() > slackFactor*longest {
				f.limit = applicationLimited
			}
			return
		}
		windows := float64(delivered) / float64(r.window)
		f.latestLoop = (c.Acked.At - r.began.At).Seconds() / windows
		// A receiver whose program has read under half of the round's data is closing
		// its window, and delays its ACKs. That will end at once. Linux's first
		// window is a guess, and stands still for a while whatever the program does.
		closing := !f.isNew() && int64(int32(c.Acked.Value+c.Offered-r.receiverEdge)) < int64(delivered)/2
		if closing || f.limit == receiverLimited {
			f.startedAt = now
		}
		switch {
		case closing:
			f.limit = receiverLimited
		case f.latestLoop > longest:
			f.limit = applicationLimited
		case f.starting(now):
			f.limit = slowStart
		default:
			f.limit = windowLimited
		}
		if !f.lone(r.window) {
			f.learnLoop(now, f.latestLoop-f.queue, windows)
		} else if f.limit <= windowLimited {
			f.ackDelay += (max(f.latestLoop-f.queue-f.loop, 0) - f.ackDelay) / loopWindows
		}
		*r = round{}
	}
	if c.Acked.Value != f.last.Acked.Value && c.Given >= f.Segment {
		*r = round{c.Acked, c.Given, c.Acked.Value + c.Offered}
		// A sender that starts again still holds its old window, and needs several round trips
		// to use that up. It doubles in each, and must not pass for application-limited.
		if f.limit == slowStart {
			r.window = min(c.Given, max(c.Allowed, 2*f.Segment))
		}
	}
}

// learnLoop moves the loop time towards a sample that spans some windows.
func (f *flow) learnLoop(now time.Duration, sample, windows float64) {
	rtt := f.roundTrip.total()
	switch {
	case f.starting(now): // it does not fill its window yet, and its bursts stretch the round trip
		sample = min(f.loop, rtt)
	case f.limit != windowLimited:
		sample = min(sample, rtt-f.queue)
	}
	// No window is used in under a round trip, but that estimate may be too long for a while.
	f.loop = max(f.loop+(sample-f.loop)*min(windows, 1)/loopWindows, (rtt-f.queue)/2, minLoop)
}
