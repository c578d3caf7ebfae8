package loop

import (
	"slices"
	"time"
)

const (
	// A turn takes a microsecond for each flow on a server, five on a small router, and far
	// more without a floating-point unit. It is followed by restFactor times as long without
	// one, so the loop keeps to a fourteenth of any core.
	restFactor = 13
	// turnsWeighed outlast a burst of other work. Only the quickest counts, since waiting
	// longer would not make the others quicker.
	turnsWeighed = 8
)

// Budget slows a loop down whose turns take long. The zero Budget is ready for use.
type Budget struct {
	took [turnsWeighed]time.Duration
	next int
}

// Spend takes the time that a turn has taken, and returns the least until the next.
func (b *Budget) Spend(took time.Duration) time.Duration {
	b.took[b.next], b.next = took, (b.next+1)%turnsWeighed
	return min(restFactor*slices.Min(b.took[:]), idleInterval)
}
