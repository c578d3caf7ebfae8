package steer_test

import (
	"math"
	"slices"
	"time"

	"acns/internal/router/conditioner/steer"
	"acns/internal/router/conditioner/stopwatch"
	"acns/marker"
)

const (
	ms      = time.Millisecond
	second  = time.Second
	mbit    = 125_000 // bytes a second
	segment = 1448
	frame   = 1514
	step    = 100 * time.Microsecond
)

type event struct {
	at         time.Duration
	seq, tsval uint32
}

// sender is a far TCP that fills its window, the path to it, and what the router's
// program would know of its flow. Its receiver is next to the router.
type sender struct {
	*steer.Flow
	rtt  time.Duration
	unit uint32
	// limit is the rate at which its program writes; zero is any.
	limit        float64
	noTimestamps bool
	deaf         bool // it sends at limit, whatever its window

	progress   steer.Progress
	acks, data []event // on their ways to the sender and to the router
	next, edge uint32
	tsecr      uint32
	written    float64
	received   float64 // bytes of the link, since the last call of run
}

type queued struct {
	from    *sender
	seq     uint32
	entered time.Duration
}

// network is a download's bottleneck under the law.
type network struct {
	steer.Link
	rate float64
	// learned, if not zero, is what the law is told: the most that has been sent.
	learned float64
	senders []*sender
	queue   []queued
	tokens  float64
	now     time.Duration
	delays  []time.Duration
}

func (n *network) add(s *sender, stake float64) *sender {
	const first, start = 10 * segment, 1<<32 - 100_000
	s.unit = max(s.unit, 128)
	s.Flow = steer.NewFlow(steer.Path{SenderSide: s.rtt, Segment: segment, WindowUnit: s.unit, Timestamps: !s.noTimestamps})
	s.Kind, s.Stake, s.next, s.edge = steer.Steered, marker.RatioOf(stake), start, start+first
	s.progress = steer.Progress{Sent: stopwatch.Stamp{Value: start}, Acked: stopwatch.Stamp{Value: start}, Edge: s.edge, Allowed: first}
	if s.deaf {
		s.Kind = steer.Signalled
	}
	n.senders = append(n.senders, s)
	return s
}

// run goes on until a time, and returns the part of the link that was used and the
// median and the highest delay meanwhile.
func (n *network) run(until time.Duration) (use float64, median, peak time.Duration) {
	began := n.now
	n.delays = []time.Duration{0}
	for _, s := range n.senders {
		s.received = 0
	}
	for n.now < until {
		n.now += step
		for _, s := range n.senders {
			n.send(s)
		}
		n.serve()
		if n.now%(4*ms) == 0 {
			n.turn()
		}
	}
	for _, s := range n.senders {
		s.received /= n.rate * (until - began).Seconds()
		use += s.received
	}
	slices.Sort(n.delays)
	return use, n.delays[len(n.delays)/2], n.delays[len(n.delays)-1]
}

func (n *network) send(s *sender) {
	for ; len(s.acks) > 0 && s.acks[0].at <= n.now; s.acks = s.acks[1:] {
		s.edge, s.tsecr = s.acks[0].seq, s.acks[0].tsval
	}
	rate := s.limit
	if s.Limit != 0 {
		rate = min(rate, float64(s.Limit))
	}
	if s.written = min(s.written+rate*step.Seconds(), 2*frame); rate == 0 {
		s.written = math.Inf(1)
	}
	if s.deaf { // what the policer drops still counts
		s.progress.Bytes += uint32((s.limit - rate) * step.Seconds())
	}
	for ; s.written >= frame && (s.deaf || !stopwatch.After(s.next+segment, s.edge)); s.written -= frame {
		s.next += segment
		s.data = append(s.data, event{n.now + s.rtt/2, s.next, s.tsecr})
	}
	for p := &s.progress; len(s.data) > 0 && s.data[0].at <= n.now; s.data = s.data[1:] {
		p.Bytes, p.Sent = p.Bytes+frame, stopwatch.Stamp{Value: s.data[0].seq, At: n.now}
		if p.TSecr.Value != s.data[0].tsval {
			p.TSecr = stopwatch.Stamp{Value: s.data[0].tsval, At: n.now}
		}
		n.queue = append(n.queue, queued{s, p.Sent.Value, n.now})
	}
}

func (n *network) serve() {
	for n.tokens += n.rate * step.Seconds(); len(n.queue) > 0 && n.tokens >= frame; n.tokens -= frame {
		q := n.queue[0]
		n.queue, n.delays = n.queue[1:], append(n.delays, n.now-q.entered)
		s, p := q.from, &q.from.progress
		s.received += frame
		if s.Window != 0 {
			p.Allowed = min(s.Window, p.Allowed+2*segment)
		}
		window := max(p.Allowed, uint32(max(int32(p.Edge-q.seq), 0)))
		// A window that only creeps is held by thinning out ACKs.
		if window = (window + s.unit - 1) / s.unit * s.unit; q.seq-p.Acked.Value < s.unit && window >= p.Allowed+s.unit && q.seq != p.Sent.Value {
			continue
		}
		p.Acked, p.Edge, p.ReceiverEdge = stopwatch.Stamp{Value: q.seq, At: n.now}, q.seq+window, q.seq+1<<24
		if tsval := uint32(n.now / ms); tsval != p.TSval.Value {
			p.TSval = stopwatch.Stamp{Value: tsval, At: n.now}
		}
		s.acks = append(s.acks, event{n.now + s.rtt/2, p.Edge, p.TSval.Value})
	}
	n.tokens = min(n.tokens, frame)
}

func (n *network) turn() {
	delay := time.Duration(float64(len(n.queue)*frame) / n.rate * float64(second))
	flows := make([]*steer.Flow, len(n.senders))
	for i, s := range n.senders {
		s.Observe(n.now, s.progress, delay)
		flows[i] = s.Flow
	}
	rate := marker.Rate(n.rate)
	if n.learned != 0 {
		n.learned = max(n.learned, min(float64(flows[0].Rate()), n.rate))
		rate = marker.Rate(n.learned)
	}
	n.Allot(n.now, steer.Queue{Rate: rate, Learned: n.learned != 0, Delay: delay, Target: marker.DefaultParams().TargetAt(rate), NewStake: marker.One, Police: true}, flows)
}
