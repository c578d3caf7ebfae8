package engine

import (
	"math"
	"time"

	"acns/internal/router/dataplane"
	"acns/marker"
)

// Backlog tells each packet how long the queue is, although the qdisc is read
// only every few milliseconds. It follows the queue as a fluid: packets add to
// its level and time drains it. The level goes below zero by as much as the
// shaper may burst.
//
// A reading only corrects the level where it contradicts it, since a reading is
// the coarser of the two. The qdisc counts its first packet whole until that
// leaves, and packets that are judged during the reading may or may not have
// reached it.
//
// Packets with a waiver are not seen. Readings show their rate, by which the level
// drains more slowly.
//
// Package ebpf has its twin. It is not safe for concurrent use.
type Backlog struct {
	// Downstream is set if packets are seen as they leave the queue, as on an
	// IFB device. Their number then says nothing about its length.
	Downstream bool
	Frame      uint32 // the largest packet, in bytes of the link

	Reading dataplane.Reading
	readAt  time.Duration
	level   int64 // bytes
	levelAt time.Duration
	residue uint64 // of the drain, in billionths of a byte
	largest uint32 // of the packets accepted lately, aggregates included
	Judged  uint64 // bytes ever accepted, of which...
	Queued  uint64 // ...these have reached the qdisc

	accepted uint64  // bytes, of those that do not wait apart, since the latest reading
	waived   float64 // the mean rate of the arrivals that are not accepted here
}

// waivedSpan is the time over which that mean is taken: the readings of a usual round
// trip, which evens out the bursts of windows.
const waivedSpan = 32 * time.Millisecond

// Advance drains the queue up to now, which never goes back.
func (b *Backlog) Advance(now time.Duration) {
	elapsed := min(now-b.levelAt, dataplane.StaleAfter)
	b.levelAt = now
	if b.Downstream {
		return
	}
	var drained int64
	drained, b.residue = b.drain(elapsed, b.residue)
	b.level = max(b.level-drained, -int64(b.Reading.Burst))
}

// drain returns the bytes that leave in a time of at most StaleAfter. It does
// not overflow below 700 Gbit/s.
func (b *Backlog) drain(elapsed time.Duration, residue uint64) (int64, uint64) {
	const billion = uint64(time.Second)
	n := uint64(b.Reading.Rate-b.Reading.Unshown)*uint64(elapsed) + residue
	return int64(n / billion), n % billion
}

// Queue returns the queue as the next packet finds it.
func (b *Backlog) Queue() marker.Queue {
	if b.levelAt-b.readAt > dataplane.StaleAfter {
		return marker.Queue{}
	}
	q := b.Reading.Queue
	q.Backlog = uint32(min(max(b.level, 0), math.MaxUint32))
	return q
}

// Accept counts a packet that is on its way to the shaper, and adds it to the queue
// unless it waits apart.
func (b *Backlog) Accept(size uint32, apart bool) {
	b.Judged += uint64(size)
	if apart {
		return
	}
	b.largest, b.accepted = max(b.largest, size), b.accepted+uint64(size)
	// What does not fit, the qdisc drops.
	if !b.Downstream {
		b.level = min(b.level+int64(size), max(b.level, int64(b.Reading.Limit)))
	}
}

// Correct adopts a reading that was taken between start and now. queuedBefore
// is what b.Queued was at start.
func (b *Backlog) Correct(r dataplane.Reading, start, now time.Duration, queuedBefore uint64) {
	b.Advance(now)
	r.Unshown = b.findWaived(&r, start-b.readAt)
	b.Reading, b.readAt, b.accepted = r, start, 0
	seen := int64(r.Backlog)
	if b.Downstream {
		b.level = seen - int64(b.Frame/2)
		return
	}
	low := -int64(r.Burst)
	if seen > 0 {
		drained, _ := b.drain(min(now-start, dataplane.StaleAfter), 0)
		// A shaper splits an aggregate that exceeds its burst.
		first := max(b.Frame, min(b.largest, r.Burst))
		low = max(low, seen-int64(first)-drained)
	}
	b.largest -= b.largest / dataplane.LargestDecay
	b.level = min(max(b.level, low), seen+int64(b.Judged-queuedBefore))
}

// findWaived takes a reading, and the time since the one before.
func (b *Backlog) findWaived(r *dataplane.Reading, elapsed time.Duration) marker.Rate {
	if !r.Waives || !b.Reading.Waives || r.Entered < b.Reading.Entered {
		b.waived = 0
		return 0
	}
	unseen := float64(r.Entered-b.Reading.Entered) - float64(b.accepted)
	b.waived = (b.waived*waivedSpan.Seconds() + unseen) / (waivedSpan + elapsed).Seconds()
	return min(marker.Rate(max(b.waived, 0)), r.Rate)
}
