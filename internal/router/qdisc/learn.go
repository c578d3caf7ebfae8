package qdisc

import (
	"time"

	"acns/marker"
)

const (
	// A measurement spans at least this much time and this many frames, since
	// the counters move a packet at a time.
	learnSpan   = 25 * time.Millisecond
	learnFrames = 12
	// learnGap is the longest interval over which a queue that was backlogged
	// at both ends is taken to have been so throughout.
	learnGap = 20 * time.Millisecond
	// learnWeight is the inverse of a measurement's weight in the estimate.
	learnWeight = 3
	// Throughput is averaged over this long, to even out a shaper's bursts.
	throughputSpan = 200 * time.Millisecond
)

// learner estimates how fast a queue drains. While the queue is backlogged,
// that is its throughput. At other times the throughput is a lower bound.
type learner struct {
	frame uint32

	at       time.Time
	last     Stats
	busy     span
	all      span
	estimate float64 // bytes a second
}

// span is an amount of traffic and the time that it took.
type span struct {
	bytes   uint64
	elapsed time.Duration
}

func (s *span) add(bytes uint64, elapsed time.Duration) { s.bytes += bytes; s.elapsed += elapsed }

// take returns the span's rate and empties it.
func (s *span) take() float64 {
	rate := float64(s.bytes) / s.elapsed.Seconds()
	*s = span{}
	return rate
}

// observe takes a sample and returns the estimate, or zero if there is none.
func (l *learner) observe(now time.Time, s Stats) marker.Rate {
	then, last := l.at, l.last
	l.at, l.last = now, s
	elapsed := now.Sub(then)
	if then.IsZero() || elapsed <= 0 || s.Sent < last.Sent { // the last: counters were reset
		return marker.Rate(l.estimate)
	}
	sent := s.Sent - last.Sent

	// If less has left than was waiting, the queue cannot have run dry.
	if s.Backlog > 0 && last.Backlog > 0 && (elapsed <= learnGap || sent < uint64(last.Backlog)) {
		l.busy.add(sent, elapsed)
	}
	if l.busy.elapsed >= learnSpan && l.busy.bytes >= learnFrames*uint64(l.frame) {
		rate := l.busy.take()
		if l.estimate == 0 {
			l.estimate = rate
		}
		l.estimate += (rate - l.estimate) / learnWeight
	}
	if l.all.add(sent, elapsed); l.all.elapsed >= throughputSpan {
		if rate := l.all.take(); l.estimate > 0 && s.Backlog == 0 {
			l.estimate = max(l.estimate, rate)
		}
	}
	return marker.Rate(l.estimate)
}
