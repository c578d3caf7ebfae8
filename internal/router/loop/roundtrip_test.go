package loop

import (
	"math"
	"testing"
	"time"
)

func TestARoundTripRecoversFromAMisjudgedQueue(t *testing.T) {
	const path = 40 * time.Millisecond
	r := newRoundTrip(&Connection{ReceiverSide: path, Timestamps: true})
	var now time.Duration
	var last Counters
	rounds := func(n int, queue float64) {
		for range n {
			sent := last
			sent.Sent = Stamp{last.Sent.Value + fullSegment, now + 1}
			r.observe(now+1, &sent, &last, queue, false)
			now, last = now+path, sent
			last.Acked = Stamp{sent.Sent.Value, now}
			r.observe(now, &last, &sent, queue, false)
		}
	}
	rounds(20, 1)
	if rounds(50, 0); math.Abs(r.total()/path.Seconds()-1) > 0.1 {
		t.Errorf("a path of %v counts as %v", path, duration(r.total()))
	}
}
