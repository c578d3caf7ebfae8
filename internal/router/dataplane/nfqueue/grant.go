package nfqueue

import "time"

// Once a flow has its waiver, its next packet would overtake any that still wait in the
// socket. So a worker grants one with a SYN, which nothing follows closely, or in a lull:
// it holds its batch for a moment, and no further packet comes.

const (
	// With lullEvery between them, tries hold up a twentieth of the packets at most.
	lullEvery = 4 * time.Millisecond
	// A worker that finds no lull in lullPatience goes without. It is then so busy that
	// reordering a flow's packets once costs less than judging them all.
	lullPatience = time.Second
)

// lulls is a worker's search for one.
type lulls struct {
	since, triedAt time.Duration // the first try that failed, and the latest try
}

// find reports whether flows may get waivers now. isQuiet is the try.
func (l *lulls) find(now time.Duration, isQuiet func() bool) bool {
	if now-l.triedAt < lullEvery {
		return false
	}
	if now-l.triedAt > lullPatience {
		l.since = now
	}
	if l.triedAt = now; now-l.since < lullPatience && !isQuiet() {
		return false
	}
	l.since = now
	return true
}

// grant picks the packets of a batch whose verdicts give their flows waivers: the last of each.
func (w *worker) grant(now time.Duration, rulings []ruling) {
	var tried, lull bool
	for i := len(rulings) - 1; i >= 0; i-- {
		r := &rulings[i]
		if r.key.Protocol == 0 || !w.pool.engine.Waivable(now, &r.key) {
			continue
		}
		if !r.syn && !tried {
			tried, lull = true, w.lulls.find(now, w.isQuiet)
		}
		if r.waive = r.syn || lull; r.waive {
			w.pool.engine.Waive(now, &r.key)
		}
	}
}

func (w *worker) isQuiet() bool {
	gather()
	return w.socket.isEmpty()
}
