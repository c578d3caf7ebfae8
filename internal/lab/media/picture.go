// Package media makes the decisions of a video call and of a video player, and says what
// their viewers saw. It reads no clock and no network. All times count from the start of
// the program.
package media

import (
	"time"

	"acns/marker"
)

// Picture is what a viewer saw during a span of time.
type Picture struct {
	Rate   marker.Rate   // of the video that was shown
	Frozen time.Duration // for which it stood still
	// FrameDelays has the time from camera to screen of each frame of a call.
	FrameDelays []time.Duration
}

// Span is a stretch of time.
type Span struct{ From, To time.Duration }

func (s Span) length() time.Duration { return max(0, s.To-s.From) }

func (s Span) holds(t time.Duration) bool { return s.From <= t && t < s.To }

func (s Span) overlap(other Span) time.Duration {
	return Span{max(s.From, other.From), min(s.To, other.To)}.length()
}

// startPatience is how long a viewer waits for a first picture without minding.
const startPatience = 3 * time.Second

// lateStart returns the part of a span that was frozen by a long wait for the first picture.
func lateStart(first time.Duration, during Span) time.Duration {
	if first <= startPatience {
		return 0
	}
	return Span{0, first}.overlap(during)
}

// perSecond returns the rate of so many bytes in a time, or zero if there was no time.
func perSecond(bytes float64, in time.Duration) marker.Rate {
	if in <= 0 {
		return 0
	}
	return marker.Rate(bytes / in.Seconds())
}
