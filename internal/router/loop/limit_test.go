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
