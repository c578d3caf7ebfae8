// Package capacity describes a link whose speed changes over time: in steps, as
// a recorded trace says, or as a generator makes up.
package capacity

import (
	"math"
	"sort"
	"time"

	"acns/marker"
)

// Step is a rate that holds from a time on. A rate of zero is an outage.
type Step struct {
	At   time.Duration
	Rate marker.Rate
}

// Schedule is a link's speed over time.
type Schedule struct {
	Steps []Step // in order of time, the first at zero
	// Period is when the steps start over. With zero the last one holds.
	Period time.Duration
}

// Steady returns a schedule of one rate.
func Steady(rate marker.Rate) Schedule { return Schedule{Steps: []Step{{Rate: rate}}} }

// Curve is the integral of a Schedule: the bytes that the link can have carried
// by each time.
type Curve struct {
	schedule  Schedule
	before    []float64 // bytes before each step
	perPeriod float64
}

// Curve integrates the schedule.
func (s Schedule) Curve() Curve {
	c := Curve{schedule: s, before: make([]float64, len(s.Steps))}
	for i := 1; i < len(s.Steps); i++ {
		c.before[i] = c.within(i-1, s.Steps[i].At)
	}
	if s.Period > 0 {
		c.perPeriod = c.within(len(s.Steps)-1, s.Period)
	}
	return c
}

// within returns the bytes by a time that lies in step i.
func (c Curve) within(i int, t time.Duration) float64 {
	step := c.schedule.Steps[i]
	return c.before[i] + float64(step.Rate)*(t-step.At).Seconds()
}

// BytesBy returns what the link can carry from time zero to t.
func (c Curve) BytesBy(t time.Duration) float64 {
	var laps time.Duration
	if period := c.schedule.Period; period > 0 {
		laps, t = t/period, t%period
	}
	steps := c.schedule.Steps
	i := sort.Search(len(steps), func(i int) bool { return steps[i].At > t })
	return float64(laps)*c.perPeriod + c.within(max(0, i-1), t)
}

// TimeOf returns when the link can have carried so many bytes, or false if it
// never can.
func (c Curve) TimeOf(bytes float64) (time.Duration, bool) {
	var laps float64
	if c.perPeriod > 0 {
		laps = max(0, math.Ceil(bytes/c.perPeriod)-1)
		bytes = min(bytes-laps*c.perPeriod, c.perPeriod)
	}
	i := max(0, sort.SearchFloat64s(c.before, bytes)-1)
	step := c.schedule.Steps[i]
	at := time.Duration(laps)*c.schedule.Period + step.At
	switch rest := bytes - c.before[i]; {
	case rest <= 0:
		return at, true
	case step.Rate == 0:
		return 0, false
	default:
		return at + time.Duration(math.Round(rest/float64(step.Rate)*float64(time.Second))), true
	}
}

// Mean returns the mean rate between two times.
func (c Curve) Mean(from, to time.Duration) marker.Rate {
	return marker.Rate(math.Round((c.BytesBy(to) - c.BytesBy(from)) / (to - from).Seconds()))
}
