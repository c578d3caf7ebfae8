package loop

import "time"

// Stamp is a counter, which wraps, and when it took its value.
type Stamp struct {
	Value uint32
	At    time.Duration
}

// after reports whether a is beyond b, as counters that wrap.
func after(a, b uint32) bool { return int32(a-b) > 0 }

const (
	// laps is how many measurements may be under way: one for each turn of a usual
	// round trip.
	laps = 8
	// steadyGap is the longest pause in a counter that counts as moving evenly. It
	// is one tick of TCP's timestamps.
	steadyGap = time.Millisecond
	// A crowd's turns are so long that a guess is better than the turn's end. There a
	// pause may last 1/steadyDivisor of what a turn takes beyond the usual.
	steadyDivisor = 4
)

// stopwatch times how long one of TCP's counters takes to catch up with another,
// such as the acknowledgements with the data, although it sees both only once a turn.
type stopwatch struct {
	questions  [laps]Stamp // the values that are waited for
	head, size int
	answer     Stamp // as last seen
	seenAt     time.Duration
	began      Stamp // the latest lap
}

// lap is one measurement. The zero lap is none.
type lap struct {
	began, elapsed time.Duration
	// overshoot is by how much the answer was that to a later question. Unless it is zero,
	// elapsed is too long.
	overshoot uint32
}

// start begins a lap if there is room for it, and if it keeps the laps spread over
// a round trip.
func (s *stopwatch) start(question Stamp, roundTrip time.Duration) {
	if s.size == laps || question.At <= s.began.At+roundTrip/laps || question.Value == s.began.Value {
		return
	}
	s.questions[(s.head+s.size)%laps], s.began = question, question
	s.size++
}

// stop ends the laps that answer has reached, and returns the latest. Unless mayGuess
// is set, that is never much too short.
func (s *stopwatch) stop(now time.Duration, answer Stamp, mayGuess bool) (l lap) {
	gap := steadyGap
	if mayGuess {
		gap = max(gap, (now-s.seenAt-busyInterval)/steadyDivisor)
	}
	for ; s.size > 0 && !after(s.questions[s.head].Value, answer.Value); s.head, s.size = (s.head+1)%laps, s.size-1 {
		question := s.questions[s.head]
		l = lap{question.At, answer.At - question.At, answer.Value - question.Value}
		if from := s.answer; s.seenAt-from.At < gap && now-answer.At < gap && after(question.Value, from.Value) {
			l.elapsed -= time.Duration(float64(answer.At-from.At) * float64(answer.Value-question.Value) / float64(answer.Value-from.Value))
			l.overshoot = 0
		}
	}
	if s.answer, s.seenAt = answer, now; l.elapsed < 0 {
		return lap{}
	}
	return l
}

// abandon drops the laps under way.
func (s *stopwatch) abandon() { s.size = 0 }
