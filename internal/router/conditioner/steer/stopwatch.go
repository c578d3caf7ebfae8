package steer

import "time"

// Stamp is a counter of TCP's, which wraps, and when it took its value.
type Stamp struct {
	Value uint32
	At    time.Duration
}

func after(a, b uint32) bool { return int32(a-b) > 0 }

const (
	// laps is how many measurements of one kind a flow has under way.
	laps = 8
	// steadyGap is the longest pause in a counter that counts as moving evenly.
	steadyGap = time.Millisecond
)

// stopwatch times how long one counter takes to catch up with another, such as
// the acknowledgements with the data. It sees both only now and then.
type stopwatch struct {
	laps       [laps]Stamp // the values that are waited for
	head, size int
	answer     Stamp // as last seen
	seenAt     time.Duration
	began      Stamp // of the latest lap
}

// start begins a lap, unless the one before began less than spacing earlier.
func (s *stopwatch) start(l Stamp, spacing time.Duration) {
	if s.size == laps || l.At <= s.began.At+spacing || l.Value == s.began.Value {
		return
	}
	s.laps[(s.head+s.size)%laps], s.began = l, l
	s.size++
}

// stop ends the laps that answer has reached. It returns the latest of them, and
// when its value was reached, which it errs towards late.
func (s *stopwatch) stop(now time.Duration, answer Stamp) (l Stamp, at time.Duration, ok bool) {
	for s.size > 0 && !after(s.laps[s.head].Value, answer.Value) {
		l, ok = s.laps[s.head], true
		s.head, s.size = (s.head+1)%laps, s.size-1
	}
	at = answer.At
	if from := s.answer; ok && s.seenAt-from.At < steadyGap && now-at < steadyGap && after(l.Value, from.Value) {
		at = from.At + time.Duration(float64(at-from.At)*float64(l.Value-from.Value)/float64(answer.Value-from.Value))
	}
	s.answer, s.seenAt = answer, now
	return l, at, ok && at >= l.At
}

// abandon drops the laps under way.
func (s *stopwatch) abandon() { s.size = 0 }
