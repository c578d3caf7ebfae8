package qdisc

import (
	"math"
	"testing"
	"time"

	"acns/marker"
)

// fakeLink feeds a learner with samples every 4 ms, in whole packets.
type fakeLink struct {
	learner
	now  time.Time
	sent float64
}

func newFakeLink() *fakeLink { return &fakeLink{learner: learner{frame: 1514}, now: time.Now()} }

func (l *fakeLink) run(d time.Duration, rate float64, backlog uint32) (estimate marker.Rate) {
	const step = 4 * time.Millisecond
	for range d / step {
		l.now, l.sent = l.now.Add(step), l.sent+rate*step.Seconds()
		estimate = l.observe(l.now, Stats{Sent: uint64(l.sent/1514) * 1514, Backlog: backlog})
	}
	return estimate
}

func wantRate(t *testing.T, when string, got marker.Rate, want float64) {
	t.Helper()
	if math.Abs(float64(got)-want) > 0.06*want {
		t.Errorf("%s: the estimate is %d, want about %.0f", when, got, want)
	}
}

func TestLearnerMeasuresOnlyABackloggedQueue(t *testing.T) {
	for _, rate := range []float64{125_000, 1_250_000, 125_000_000} {
		l := newFakeLink()
		wantRate(t, "without a backlog", l.run(time.Second, rate/3, 0), 0)
		wantRate(t, "backlogged", l.run(time.Second, rate, 5000), rate)
		wantRate(t, "at light load", l.run(time.Second, rate/10, 0), rate)
		wantRate(t, "after the link slowed", l.run(3*time.Second, rate/2, 5000), rate/2)
		wantRate(t, "after it sped up without a queue", l.run(time.Second, rate*2, 0), rate*2)
	}
}

func TestLearnerSurvivesResetsAndPauses(t *testing.T) {
	const rate = 1_250_000
	l := newFakeLink()
	l.run(time.Second, rate, 5000)
	l.sent = 0
	wantRate(t, "after a reset", l.run(40*time.Millisecond, rate, 5000), rate)
	l.now, l.sent = l.now.Add(10*time.Second), l.sent+100_000
	wantRate(t, "after an unobserved lull", l.run(40*time.Millisecond, rate, 5000), rate)
}

func TestLearnedRateStaysWithinTheClass(t *testing.T) {
	b := bucket{assured: 100, ceiling: 300}
	for learned, want := range map[marker.Rate]marker.Rate{0: 300, 50: 100, 200: 200, 400: 300} {
		if got := b.bound(learned); got != want {
			t.Errorf("learned %d gives %d, want %d", learned, got, want)
		}
	}
}
