package capacity

import "time"

// Far ends that show a queue may share one of their own, or only send slowly. A flow that is
// timed soon shows which. For one that is not, their word is put on trial: the shaper opens,
// while their windows stay as they are. Then the link either delivers more, or its queue grows.

const (
	// trialGain times the estimate lets even a first flight pass at once. If it waited, its
	// sender would leave slow start, and take seconds to fill the link.
	trialGain = 16
	// That is for a download, which has crossed the link anyway. An upload gets uploadGain, or a
	// flood would overflow the modem before a sample could tell.
	uploadGain = 2
	// A trial begins some turns into that flight, which is too late on a slow estimate. So the
	// shaper opens for headStartRounds as soon as its request shows, at most twice a second.
	headStartRounds = 4
	// A trial goes on while the throughput grows by trialGrowth in every trialRounds, as in
	// BBR's start. It ends after one round without that if the delay has clearly risen.
	trialGrowth = 1.25
	trialRounds = 4
	// A trial that finds nothing has delayed everything for a moment. So the pause after each
	// doubles, from minRetrial to maxRetrial. A new flow waits only the least.
	minRetrial, maxRetrial = time.Second, 32 * time.Second
	// An estimate needs no trial while it keeps provenPart of one that a ping has shown within proofLife.
	provenPart = 0.75
	proofLife  = 10 * time.Minute
)

type trial struct {
	grewAt    time.Duration
	tried     float64       // the estimate
	grownTo   float64       // the throughput
	least     time.Duration // of the delays
	openUntil time.Duration // for a head start
	provenAt  time.Duration
	nextAt    time.Duration
	pause     time.Duration
	proven    float64 // the capacity when a ping last met the queue
}

// isProven reports whether a ping has vouched for the estimate. Of a ceiling it says nothing.
func (e *Estimator) isProven() bool {
	t := &e.trial
	return !e.isCapped() && e.isWitnessed() && (e.capacity >= provenPart*t.proven || e.at-t.provenAt < busyLife)
}

// isWitnessed reports whether a ping has lately met a queue, at any rate.
func (e *Estimator) isWitnessed() bool {
	return e.trial.provenAt > 0 && e.at-e.trial.provenAt < proofLife
}

// Expect tells a download of a new flow that will not be timed, or of its request.
func (e *Estimator) Expect() {
	if t := &e.trial; !e.isProven() && e.at-e.doubtedAt > busyLife && e.at-t.openUntil > busyLife/2 {
		t.openUntil = e.at + headStartRounds*e.Lag()
	}
}

// doubt begins a trial if the estimate holds back a flow that has no say in it.
func (e *Estimator) doubt() {
	t, untimed, capacity := &e.trial, e.signal.untimed, float64(e.Capacity())
	if e.signal.source == Ping && e.Delay() > e.Target() {
		t.proven, t.provenAt = max(e.capacity, e.throughput()), e.at
	}
	// Pings speak for the flows under way.
	due := e.at >= t.nextAt && (e.isCapped() || !e.signal.pinged) || untimed.newcomer && e.at >= t.nextAt-max(t.pause-minRetrial, 0)
	if e.state == Testing || capacity == 0 || !untimed.wanting || !due || e.isProven() {
		return
	}
	t.grewAt, t.tried, t.grownTo, t.least = e.at, capacity, capacity, e.Delay()
	e.state, e.factor, e.drain.episodeAt = Testing, max(e.factor, 1), 0
}

// try follows a trial to its end.
func (e *Estimator) try() {
	t, throughput := &e.trial, e.throughput()
	if t.least = min(t.least, e.Delay()); throughput > trialGrowth*t.grownTo {
		t.grownTo, t.grewAt = throughput, e.at
	}
	patience := trialRounds * e.Lag()
	if e.Delay() > t.least+clearTargets*e.Target() {
		patience = e.Lag()
	}
	if e.at-t.grewAt < patience {
		return
	}
	if t.grownTo > t.tried {
		t.pause, e.ceiling.level = 0, 0
	} else if e.isClearlyQueued() {
		t.pause = min(max(2*t.pause, minRetrial), maxRetrial)
		t.nextAt = e.at + t.pause
	}
	if e.state = Open; e.capacity > 0 {
		e.state, e.capacity = Probing, max(e.capacity, throughput)
	}
}
