package marker

import (
	"cmp"
	"math"
	"testing"
	"time"

	"acns/protocol"
)

const (
	mbit Rate = 125_000
	ms        = time.Millisecond
	old       = time.Minute
)

var (
	request = protocol.Data{ECN: protocol.ECT0, CMT: true}
	ect     = protocol.Data{ECN: protocol.ECT0}
)

// source sends at a fixed rate, whatever it is told.
type source struct {
	rate     Rate
	size     uint32 // zero is a full packet
	bits     protocol.Data
	control  bool
	steered  bool
	watched  bool
	priority Priority
	age      time.Duration // at its first packet
	host     *Host
	tunnel   *source // whose flow its packets belong to, if not its own

	flow        Flow
	started     bool
	birth, next time.Duration
	got         [Drop + 1]int // in the latest run
	passed      uint64        // bytes, in the latest run
}

func (s *source) fraction(a Action) float64 {
	total := 0
	for _, n := range s.got {
		total += n
	}
	return float64(s.got[a]) / float64(total)
}

// link is a 10 Mbit/s bottleneck on a fake clock.
type link struct {
	*Bottleneck
	now     time.Duration
	queue   Queue
	fifo    bool // the backlog follows the traffic; otherwise the test sets it
	drained time.Duration
}

func newLink(p Params) *link {
	return &link{Bottleneck: NewBottleneck(p), now: time.Hour, queue: Queue{Limit: 126_000, Rate: 10 * mbit}}
}

// setLoad fixes the queue at a multiple of the target delay.
func (l *link) setLoad(load float64) {
	l.queue.Backlog = uint32(max(load*l.params.TargetAt(l.queue.Rate).Seconds()*float64(l.queue.Rate)-fullPacket, 0))
}

func (l *link) run(d time.Duration, sources ...*source) {
	for i, s := range sources {
		if !s.started {
			s.started, s.birth = true, l.now-s.age
		}
		s.next = max(s.next, l.now+time.Duration(i)*137*time.Microsecond)
		s.got, s.passed = [Drop + 1]int{}, 0
	}
	for end := l.now + d; ; {
		s := sources[0]
		for _, other := range sources {
			if other.next < s.next {
				s = other
			}
		}
		if s.next >= end {
			l.now = end
			return
		}
		l.now = s.next
		l.send(s)
	}
}

func (l *link) send(s *source) Action {
	size := s.size
	if size == 0 {
		size = fullPacket
	}
	s.next += drainTime(uint64(size), s.rate)
	if l.fifo {
		l.queue.Backlog = uint32(max(l.drained-l.now, 0).Seconds() * float64(l.queue.Rate))
	}
	p := Packet{Size: size, Bits: s.bits, Control: s.control, Priority: s.priority, Watched: s.watched, Steered: s.steered}
	action := l.Decide(l.now, l.now-s.birth, &cmp.Or(s.tunnel, s).flow, s.host, p, l.queue)
	if l.fifo && l.queue.Backlog+size > l.queue.Limit {
		action = Drop
	}
	s.got[action]++
	if action != Drop {
		s.passed += uint64(size)
		if l.fifo {
			l.drained = max(l.drained, l.now) + drainTime(uint64(size), l.queue.Rate)
		}
	}
	return action
}

func near(t *testing.T, what string, got, want, tolerance float64) {
	t.Helper()
	if !(math.Abs(got-want) <= tolerance) {
		t.Errorf("%s is %.4f, want %.4f ± %.4f", what, got, want, tolerance)
	}
}
