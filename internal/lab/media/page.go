package media

import "time"

// LoadTimes returns how long the loads of a page took that ended after a time. The load
// that the end of the run cut off counts with the time it had, if that is more than the
// mean of the others: a page that hangs must not pass for a quick one.
func LoadTimes(loads []Span, cutOff, after time.Duration) []time.Duration {
	var times []time.Duration
	var sum time.Duration
	for _, l := range loads {
		if l.To > after {
			times, sum = append(times, l.length()), sum+l.length()
		}
	}
	if cutOff > sum/time.Duration(max(1, len(times))) {
		times = append(times, cutOff)
	}
	return times
}
