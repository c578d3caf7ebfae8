package capacity

import (
	"sort"
	"time"
)

const (
	historyStep = 4 * time.Millisecond
	historySize = 1024 // four seconds
)

// history is a count of bytes over the recent past.
type history struct {
	points [historySize]struct {
		at    time.Duration
		bytes uint64
	}
	next, size int
}

func (h *history) add(now time.Duration, bytes uint64) {
	if h.size > 0 && now-h.points[(h.next+historySize-1)%historySize].at < historyStep*3/4 {
		return
	}
	h.points[h.next].at, h.points[h.next].bytes = now, bytes
	h.next, h.size = (h.next+1)%historySize, min(h.size+1, historySize)
}

// at returns the count at some time, or the nearest that is known.
func (h *history) at(t time.Duration) float64 {
	index := func(i int) int { return (h.next + historySize - h.size + i) % historySize }
	i := sort.Search(h.size, func(i int) bool { return h.points[index(i)].at > t })
	before, after := h.points[index(max(i-1, 0))], h.points[index(min(i, h.size-1))]
	if after.at <= before.at {
		return float64(before.bytes)
	}
	return float64(before.bytes) + float64(after.bytes-before.bytes)*float64(t-before.at)/float64(after.at-before.at)
}
