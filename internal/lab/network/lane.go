package network

import (
	"math/rand/v2"
	"time"
)

const (
	// laneCap bounds the frames in flight one way: 1 Gbit/s for 1.5 s.
	laneCap = 1 << 17
	// slotSize holds the longest frame, with a VLAN tag.
	slotSize = 1536
	// tolerance is the lateness that counts as on time.
	tolerance = 300 * time.Microsecond
	// catchUp sets how fast a lane regains lost time: 1/catchUp of what passes.
	catchUp = 8
)

type slot struct {
	data []byte
	due  time.Duration
}

// lane is one direction of a Line: a queue of frames and when each may leave.
// It reads no clock and does no I/O.
//
// A thread that wakes late must not send all overdue frames at once, since the
// burst would show up as queueing at the bottleneck. The lane shifts its whole
// schedule by the lateness instead, and then shrinks that lag slowly.
type lane struct {
	Direction
	ring       []slot // a power of two long; slots keep their buffers
	head, size int
	lag        time.Duration
	lastDue    time.Duration // of the frame that left last
	paced      time.Duration // when Pace lets the next frame leave
	stats      LineStats

	began     time.Duration // the zero of the Direction's schedules
	modem     *modemQueue   // nil without one
	lastIn    time.Duration // when the latest frame was through its delay
	nextBurst time.Duration // of Jitter
}

// begin starts the Direction's schedules, and the modem's samples, over.
func (l *lane) begin(now time.Duration) {
	l.began = now
	if l.modem != nil {
		l.modem.booked, l.modem.samples = 0, nil
	}
}

// travel returns when a frame that comes now is due, or false if it is dropped.
func (l *lane) travel(now time.Duration, size int) (due time.Duration, ok bool) {
	delayed := func(t time.Duration) time.Duration {
		l.lastIn = max(l.lastIn, t+l.DelayAt(t-l.began))
		return l.lastIn
	}
	switch {
	case l.modem == nil:
		due, ok = delayed(now), true
	case l.modem.AfterDelay:
		due, ok = l.modem.cross(delayed(now)-l.began, size)
		due += l.began
	default:
		if due, ok = l.modem.cross(now-l.began, size); ok {
			due = delayed(due + l.began)
		}
	}
	if !ok || l.Jitter == 0 {
		return due, ok
	}
	if due > l.nextBurst {
		l.nextBurst = due + rand.N(l.Jitter)
	}
	return l.nextBurst, true
}

// admit copies a frame in, unless it is to be lost.
func (l *lane) admit(now time.Duration, data []byte) {
	if l.Meddle != nil && !l.Meddle(now, data) {
		return
	}
	if l.Loss > 0 && rand.Float64() < l.Loss {
		return
	}
	due, ok := l.travel(now, len(data))
	if !ok {
		return
	}
	if l.size == len(l.ring) {
		if l.size == laneCap {
			l.stats.Overflows++
			return
		}
		grown := make([]slot, max(64, 2*l.size))
		n := copy(grown, l.ring[l.head:])
		copy(grown[n:], l.ring[:l.head])
		l.ring, l.head = grown, 0
	}
	s := &l.ring[(l.head+l.size)&(len(l.ring)-1)]
	if s.data == nil {
		s.data = make([]byte, 0, slotSize)
	}
	s.data, s.due = append(s.data[:0], data...), due
	l.size++
}

// next returns when the first frame may leave, if there is one.
func (l *lane) next() (time.Duration, bool) {
	if l.size == 0 {
		return 0, false
	}
	due := l.ring[l.head].due
	return max(due+max(0, l.lag-(due-l.lastDue)/catchUp), l.paced), true
}

// release returns the first frame if its time has come, and else nil. The
// frame is valid until the next admit.
func (l *lane) release(now time.Duration) []byte {
	at, ok := l.next()
	if !ok || at > now {
		return nil
	}
	f := l.ring[l.head]
	l.head, l.size = (l.head+1)&(len(l.ring)-1), l.size-1

	l.lag = max(0, l.lag-(f.due-l.lastDue)/catchUp)
	l.lastDue = f.due
	if late := now - at; late > tolerance {
		l.stats.WorstStall = max(l.stats.WorstStall, late)
		if l.Delay > 0 {
			l.lag = min(l.lag+late-tolerance, l.Delay)
		}
	}
	if l.Pace > 0 {
		l.paced = max(l.paced, now-tolerance) + time.Duration(len(f.data))*time.Second/time.Duration(l.Pace)
	}
	return f.data
}
