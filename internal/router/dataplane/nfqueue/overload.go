package nfqueue

import (
	"math"
	"time"

	"acns/marker"
)

const (
	// The queue may hold this much time and this many packets unchecked. The
	// time covers other programs' slices. With fewer packets in flight, each
	// costs more, and slowing the senders would deepen the overload.
	toleratedWait    = 8 * time.Millisecond
	toleratedPackets = 1024
	// maxExcess bounds the wait that the law is shown, since a worker that was
	// kept from running for a while needs no drastic remedy. The queue is then
	// said to be half full.
	maxExcess = 8 * time.Millisecond
	// bulkBytes is the least mean packet size at which slowing senders down
	// helps. In a flood of small packets it would only starve the innocent.
	bulkBytes = 256
	// An estimate of the worker's speed moves by 1/speedWeight of each sample.
	speedWeight = 4
)

// overload notices when the processor is the bottleneck, so that the queue
// forms in a worker's socket and not in the qdisc. Unchecked, it would grow
// until packets overflow and overtake. So the law is shown this queue instead,
// with the worker's speed for a rate.
//
// While the socket is never found empty, the worker has the kernel put a probe
// at its tail, and times it.
type overload struct {
	probing   bool
	sentAt    time.Duration
	sentTotal total

	// excess is the wait beyond what is tolerated, the lesser of the last two:
	// one hiccup is no overload.
	excess, lastExcess time.Duration
	speed              marker.Rate
}

// total counts the packets that a bottleneck's workers have judged, and the
// bytes that they have accepted.
type total struct{ packets, bytes uint64 }

// caughtUp notes that the socket was emptied.
func (o *overload) caughtUp() { o.probing, o.lastExcess, o.excess = false, 0, 0 }

// behind notes that the socket was not, and reports whether to send a probe.
func (o *overload) behind(now time.Duration, t total) (probe bool) {
	if o.probing {
		return false
	}
	o.probing, o.sentAt, o.sentTotal = true, now, t
	return true
}

// probed notes that the probe has been read.
func (o *overload) probed(now time.Duration, t total) {
	wait, packets, bytes := now-o.sentAt, t.packets-o.sentTotal.packets, t.bytes-o.sentTotal.bytes
	if !o.probing || wait <= 0 || packets == 0 || bytes < bulkBytes*packets {
		o.caughtUp()
		return
	}
	excess := max(wait-max(toleratedWait, wait*toleratedPackets/time.Duration(packets)), 0)
	o.probing, o.lastExcess, o.excess = false, excess, min(excess, o.lastExcess)
	sample := marker.Rate(float64(bytes) / wait.Seconds())
	if o.speed == 0 {
		o.speed = sample
	}
	o.speed = o.speed - o.speed/speedWeight + sample/speedWeight
}

// overloaded returns the longest queue in a worker's socket, and whether that
// is the one to govern. The law can follow only one queue at a time.
func (p *pool) overloaded() (marker.Queue, bool) {
	var worst overload
	for _, w := range p.workers {
		if w.published.excess > worst.excess {
			worst = w.published
		}
	}
	return worst.queue(p.backlog.Queue())
}

// queue returns the socket's queue, and whether it is the one to govern and not
// the qdisc's, q.
func (o *overload) queue(q marker.Queue) (marker.Queue, bool) {
	excess := min(o.excess, maxExcess).Seconds()
	if excess <= 0 || q.Rate == 0 || o.speed == 0 || o.speed >= q.Rate || excess*float64(q.Rate) <= float64(q.Backlog) {
		return marker.Queue{}, false
	}
	bytes := func(seconds float64) uint32 { return uint32(min(seconds*float64(o.speed), math.MaxUint32)) }
	return marker.Queue{Backlog: bytes(excess), Limit: bytes(2 * maxExcess.Seconds()), Rate: o.speed}, true
}
