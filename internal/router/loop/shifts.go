package loop

import (
	"time"

	"acns/internal/router/capacity"
)

// A ping, or TCP without timestamps, shows the sum of both directions' queues. If both took
// it for their own, the one that holds a queue would keep the other from ever speeding up.
// So they work in shifts: one follows the delay, while the other sends too little to queue.

const (
	// shiftRounds let the gain grow in full, and a correction follow.
	shiftRounds = 28
	// For handoverRounds both stand by, until the queue of the shift before has gone.
	handoverRounds = 3
	// A direction needs no shift while it is content with 1/answerDivisor of the other's rate, as ACKs are.
	answerDivisor = 16
)

type shift struct {
	dir   Direction
	began time.Duration
}

// roles returns what each direction does with its estimate.
func (l *Loop) roles(now time.Duration) (roles [2]capacity.Role) {
	var round time.Duration
	shared := true
	for dir := range l.sides {
		s := &l.sides[dir]
		if s.follows() {
			if roles[dir] = capacity.Follow; l.sides[dir^1].heavy {
				roles[dir] = capacity.Share
			}
		}
		shared = shared && roles[dir] == capacity.Share && !s.remote.OneWay()
		round = max(round, s.remote.Lag())
	}
	if !shared {
		return roles
	}
	for dir := range l.sides {
		if own, other := &l.sides[dir].remote, &l.sides[dir^1].remote; !own.Wanted() && own.Throughput() < other.Throughput()/answerDivisor {
			roles[dir], roles[dir^1] = capacity.StandBy, capacity.Follow
			return roles
		}
	}
	if now-l.shift.began > shiftRounds*round {
		l.shift = shift{l.shift.dir ^ 1, now}
	}
	if roles[l.shift.dir^1] = capacity.StandBy; now-l.shift.began < handoverRounds*round {
		roles[l.shift.dir] = capacity.StandBy
	}
	return roles
}
