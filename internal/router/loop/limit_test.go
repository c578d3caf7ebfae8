package loop

import (
	"testing"
	"time"
)

// After a pause Linux sends ten segments and doubles, within the window that it still holds.
func TestASenderThatStartsAgainInItsOldWindowIsInSlowStart(t *testing.T) {
	const rtt, held = 32 * time.Millisecond, 1000 * fullSegment
	now := time.Hour
	c := Counters{TSval: Stamp{1, now}, Given: held, Offered: 2 * held, Allowed: initialSegments * fullSegment}
	f := newFlow(now, nil, Connection{Direction: Download, Segment: fullSegment, SenderSide: rtt, Timestamps: true}, c)
	f.means = steered
	now += time.Second
	if f.observe(now, &c, 0, true); f.limit != idle {
		t.Fatalf("after a second of silence it is %v", f.limit)
	}
	for flight := c.Allowed; flight < held/4; flight *= 2 {
		c.Bytes, c.Sent, c.Given, c.Allowed = c.Bytes+flight, Stamp{c.Sent.Value + flight, now}, c.Given-flight, 2*flight
		c.Acked = c.Sent
		for end := now + rtt; now < end; now += busyInterval {
			if f.observe(now, &c, 0, false); f.limit != slowStart {
				t.Fatalf("with a flight of %d bytes it is %v", flight, f.limit)
			}
		}
	}
}

// Two processors that have ACKs of one flow at once may leave the older number standing.
func TestAnAcknowledgementThatStepsBackEndsNoRound(t *testing.T) {
	const window = 20 * fullSegment
	now := time.Hour
	c := Counters{Given: window, Offered: 10 * window, Allowed: window}
	f := newFlow(now, nil, Connection{Direction: Download, Segment: fullSegment, SenderSide: 32 * time.Millisecond}, c)
	f.means = steered
	for _, acked := range []uint32{2 * fullSegment, fullSegment} {
		now += busyInterval
		c.Bytes, c.Sent, c.Acked = c.Bytes+fullSegment, Stamp{window, now}, Stamp{acked, now}
		f.observe(now, &c, 0, false)
	}
	if f.round.began.Value != 2*fullSegment || !f.fillsWindow() {
		t.Errorf("its round began at %d, and it is %v", f.round.began.Value, f.limit)
	}
}
