package network

import (
	"math/rand/v2"
	"time"
)

const (
	// queueCap bounds the frames in flight one way: 1 Gbit/s for 1.5 s.
	queueCap = 1 << 17
	// slotSize holds the longest frame, with a VLAN tag.
	slotSize = 1536
	// tolerance is the lateness that counts as on time.
	tolerance = 300 * time.Microsecond
	// catchUp sets how fast a queue regains lost time: 1/catchUp of what passes.
	catchUp = 8
)

type slot struct {
	data []byte
	due  time.Duration
}

// delayQueue is one direction of a DelayLine: a queue of frames and when each may leave.
// It reads no clock and does no I/O.
//
// A thread that wakes late must not send all overdue frames at once, since the
// burst would show up as queueing at the bottleneck. The queue shifts its whole
// schedule by the lateness instead, and then shrinks that lag slowly.
type delayQueue struct {
	Direction
	ring       []slot // a power of two long; slots keep their buffers
	head, size int
	lag        time.Duration
	lastDue    time.Duration // of the frame that left last
	paced      time.Duration // when Pace lets the next frame leave
	stats      DelayLineStats

	began     time.Duration // the zero of the Direction's schedules
	modem     *modemQueue   // nil without one
	lastIn    time.Duration // when the latest frame was through its delay
	nextBurst time.Duration // of Jitter
}

// begin starts the Direction's schedules, and the modem's samples, over.
func (q *delayQueue) begin(now time.Duration) {
	q.began = now
	if q.modem != nil {
		q.modem.booked, q.modem.samples = 0, nil
	}
}

// travel returns when a frame that comes now is due, or false if it is dropped.
func (q *delayQueue) travel(now time.Duration, size int) (due time.Duration, ok bool) {
	delayed := func(t time.Duration) time.Duration {
		q.lastIn = max(q.lastIn, t+q.DelayAt(t-q.began))
		return q.lastIn
	}
	switch {
	case q.modem == nil:
		due, ok = delayed(now), true
	case q.modem.AfterDelay:
		due, ok = q.modem.cross(delayed(now)-q.began, size)
		due += q.began
	default:
		if due, ok = q.modem.cross(now-q.began, size); ok {
			due = delayed(due + q.began)
		}
	}
	if !ok || q.Jitter == 0 {
		return due, ok
	}
	if due > q.nextBurst {
		q.nextBurst = due + rand.N(q.Jitter)
	}
	return q.nextBurst, true
}

// admit copies a frame in, unless it is to be lost.
func (q *delayQueue) admit(now time.Duration, data []byte) {
	if q.Meddle != nil && !q.Meddle(now, data) {
		return
	}
	if q.Loss > 0 && rand.Float64() < q.Loss {
		return
	}
	due, ok := q.travel(now, len(data))
	if !ok {
		return
	}
	if q.size == len(q.ring) {
		if q.size == queueCap {
			q.stats.Overflows++
			return
		}
		grown := make([]slot, max(64, 2*q.size))
		n := copy(grown, q.ring[q.head:])
		copy(grown[n:], q.ring[:q.head])
		q.ring, q.head = grown, 0
	}
	s := &q.ring[(q.head+q.size)&(len(q.ring)-1)]
	if s.data == nil {
		s.data = make([]byte, 0, slotSize)
	}
	s.data, s.due = append(s.data[:0], data...), due
	q.size++
}

// next returns when the first frame may leave, if there is one.
func (q *delayQueue) next() (time.Duration, bool) {
	if q.size == 0 {
		return 0, false
	}
	due := q.ring[q.head].due
	return max(due+max(0, q.lag-(due-q.lastDue)/catchUp), q.paced), true
}

// release returns the first frame if its time has come, and else nil. The
// frame is valid until the next admit.
func (q *delayQueue) release(now time.Duration) []byte {
	at, ok := q.next()
	if !ok || at > now {
		return nil
	}
	f := q.ring[q.head]
	q.head, q.size = (q.head+1)&(len(q.ring)-1), q.size-1

	q.lag = max(0, q.lag-(f.due-q.lastDue)/catchUp)
	q.lastDue = f.due
	if late := now - at; late > tolerance {
		q.stats.WorstStall = max(q.stats.WorstStall, late)
		if q.Delay > 0 {
			q.lag = min(q.lag+late-tolerance, q.Delay)
		}
	}
	if q.Pace > 0 {
		q.paced = max(q.paced, now-tolerance) + time.Duration(len(f.data))*time.Second/time.Duration(q.Pace)
	}
	return f.data
}
