// Package stopwatch times how long one of TCP's counters takes to catch up with
// another, such as the acknowledgements with the data, although it sees both only
// every few milliseconds.
package stopwatch

import "time"

// Stamp is a counter, which wraps, and when it took its value.
type Stamp struct {
	Value uint32
	At    time.Duration
}

// After reports whether a is beyond b, as counters that wrap.
func After(a, b uint32) bool { return int32(a-b) > 0 }

const (
	// laps is how many measurements may be under way.
	laps = 8
	// steadyGap is the longest pause in a counter that counts as moving evenly.
	steadyGap = time.Millisecond
)

// Stopwatch times questions to their answers. The zero Stopwatch is ready for use.
type Stopwatch struct {
	laps       [laps]Stamp // the values that are waited for
	head, size int
	answer     Stamp // as last seen
	seenAt     time.Duration
	began      Stamp // the latest lap
}

// Start begins a lap if there is room for it, and if it keeps the laps spread over
// a round trip.
func (s *Stopwatch) Start(question Stamp, roundTrip time.Duration) {
	if s.size == laps || question.At <= s.began.At+roundTrip/laps || question.Value == s.began.Value {
		return
	}
	s.laps[(s.head+s.size)%laps], s.began = question, question
	s.size++
}

// Lap is one measurement.
type Lap struct {
	Began, Elapsed time.Duration
	// Exact is unset if the answer may be that to a later question, in which case
	// Elapsed is too long.
	Exact bool
}

// Stop ends the laps that answer has reached, and returns the latest.
func (s *Stopwatch) Stop(now time.Duration, answer Stamp) (l Lap, ok bool) {
	var question Stamp
	for s.size > 0 && !After(s.laps[s.head].Value, answer.Value) {
		question, ok = s.laps[s.head], true
		s.head, s.size = (s.head+1)%laps, s.size-1
	}
	l = Lap{question.At, answer.At - question.At, question.Value == answer.Value}
	if from := s.answer; ok && s.seenAt-from.At < steadyGap && now-answer.At < steadyGap && After(question.Value, from.Value) {
		l.Elapsed -= time.Duration(float64(answer.At-from.At) * float64(answer.Value-question.Value) / float64(answer.Value-from.Value))
		l.Exact = true
	}
	s.answer, s.seenAt = answer, now
	return l, ok && l.Elapsed >= 0
}

// Abandon drops the laps under way.
func (s *Stopwatch) Abandon() { s.size = 0 }
