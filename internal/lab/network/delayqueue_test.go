package network

import (
	"encoding/binary"
	"testing"
	"time"
)

const ms = time.Millisecond

// playQueue sends a frame every gap through l, on a thread that sleeps through
// the given time, and returns when each frame left.
func playQueue(t *testing.T, l *delayQueue, frames int, gap, sleepFrom, sleepTo time.Duration) []time.Duration {
	t.Helper()
	var left []time.Duration
	sent := 0
	for now := time.Duration(0); sent < frames || l.size > 0; now += 10 * time.Microsecond {
		if now >= sleepFrom && now < sleepTo {
			continue
		}
		for ; sent < frames && time.Duration(sent)*gap <= now; sent++ {
			l.admit(now, binary.BigEndian.AppendUint32(make([]byte, 996), uint32(sent)))
		}
		for data := l.release(now); data != nil; data = l.release(now) {
			if got := int(binary.BigEndian.Uint32(data[996:])); l.Loss == 0 && got != len(left) {
				t.Fatalf("frame %d left in place %d", got, len(left))
			}
			left = append(left, now)
		}
	}
	return left
}

func TestDelayQueueDelaysExactly(t *testing.T) {
	// More frames are in flight than the ring first holds.
	for i, at := range playQueue(t, &delayQueue{Direction: Direction{Delay: 200 * ms}}, 1000, ms, 0, 0) {
		if want := time.Duration(i)*ms + 200*ms; at != want {
			t.Fatalf("frame %d left at %v, want %v", i, at, want)
		}
	}
}

func TestDelayQueueMakesNoBurstOfAStall(t *testing.T) {
	l := &delayQueue{Direction: Direction{Delay: 20 * ms, Pace: 1_250_000}}
	left := playQueue(t, l, 400, ms, 100*ms, 110*ms)
	for i := 1; i < len(left); i++ {
		if gap := left[i] - left[i-1]; gap < ms/2-10*time.Microsecond {
			t.Fatalf("frame %d left %v after the one before; they came 1ms apart", i, gap)
		}
	}
	if last := left[399]; last != 419*ms {
		t.Errorf("the last frame left at %v: the queue never caught up", last)
	}
	if l.stats.WorstStall != 10*ms {
		t.Errorf("the stall counts as %v, want 10ms", l.stats.WorstStall)
	}
}

func TestDelayQueueLosesItsShare(t *testing.T) {
	if n := len(playQueue(t, &delayQueue{Direction: Direction{Loss: 0.1}}, 10_000, ms/100, 0, 0)); n < 8800 || n > 9200 {
		t.Errorf("%d of 10000 frames got through a loss of 10%%", n)
	}
}
