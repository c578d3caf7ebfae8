package capacity

import (
	"sort"
	"time"
)

const (
	// historySize covers two seconds or more.
	historySize = 1024
	// maxGap is four of the usual readings. Across a longer one a guess could be
	// wrong by more than the delays that are looked for.
	maxGap = 16 * time.Millisecond
	// burstPackets is what two ACKs let a sender send.
	burstPackets = 4
)

type point struct {
	at    time.Duration
	bytes uint64
}

// history is a count of bytes, which never falls, over the recent past.
type history struct {
	points     [historySize]point
	next, size int
}

func (h *history) point(i int) point { return h.points[(h.next+historySize-h.size+i)%historySize] }

func (h *history) add(now time.Duration, bytes uint64) {
	if h.size > 0 {
		last := h.point(h.size - 1)
		if now-last.at < time.Millisecond {
			return
		}
		bytes = max(bytes, last.bytes)
	}
	h.points[h.next] = point{now, bytes}
	h.next, h.size = (h.next+1)%historySize, min(h.size+1, historySize)
}

// around returns the first point that is past and the one before, or twice the nearest.
func (h *history) around(past func(point) bool) (before, after point) {
	if h.size == 0 {
		return point{}, point{}
	}
	i := sort.Search(h.size, func(i int) bool { return past(h.point(i)) })
	return h.point(max(i-1, 0)), h.point(min(i, h.size-1))
}

// at returns the count at some time.
func (h *history) at(t time.Duration) float64 {
	before, after := h.around(func(p point) bool { return p.at > t })
	if before == after {
		return float64(before.bytes)
	}
	return float64(before.bytes) + float64(after.bytes-before.bytes)*float64(t-before.at)/float64(after.at-before.at)
}

// when returns the time at which the count reached some value.
func (h *history) when(bytes float64) time.Duration {
	before, after := h.around(func(p point) bool { return float64(p.bytes) >= bytes })
	if before.bytes == after.bytes {
		return before.at
	}
	return before.at + time.Duration(float64(after.at-before.at)*(bytes-float64(before.bytes))/float64(after.bytes-before.bytes))
}

// FIFO tells how long packets have waited in the router's own queue, which is part
// of every round trip that is timed from in front of it. The zero FIFO is ready for use.
type FIFO struct {
	entered, left history
}

// Read takes the bytes that have ever left the queue, and those that wait.
func (f *FIFO) Read(at time.Duration, sent uint64, backlog uint32) {
	if n := f.left.size; n > 0 && sent < f.left.point(n-1).bytes {
		*f = FIFO{} // the queue is a new one
	}
	f.entered.add(at, sent+uint64(backlog))
	f.left.add(at, sent)
}

// Wait returns how long a packet waited that entered at some time, and has left, or until
// some further bytes had. It cannot tell if the queue went unread for long meanwhile.
func (f *FIFO) Wait(entered time.Duration, further uint32) (wait time.Duration, known bool) {
	position := f.entered.at(entered)
	before, after := f.entered.around(func(p point) bool { return p.at > entered })
	// On a slow link, what came between two readings is one burst. The packet that is timed is its last.
	if burst := after.bytes - before.bytes; burst <= burstPackets*fullPacket {
		position = float64(after.bytes - min(burst, fullPacket))
	}
	position += float64(further)
	first, last := f.left.around(func(p point) bool { return float64(p.bytes) >= position })
	if further == 0 && f.left.at(before.at) == float64(before.bytes) && f.left.at(after.at) == float64(after.bytes) {
		return 0, true // it was empty at both readings
	}
	known = after.at > entered && after.at-before.at < maxGap && float64(last.bytes) >= position && last.at-first.at < maxGap
	return max(f.left.when(position)-entered, 0), known
}
