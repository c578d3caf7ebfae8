package sim

import (
	"time"

	"acns/internal/lab/capacity"
)

// modem is one direction of the link beyond the router.
type modem struct {
	Line
	loss  float64
	clock *clock
	curve capacity.Curve
	// owed is how far along the curve the packets so far reach.
	owed float64
	next stage
}

func newModem(c *clock, l Line, loss float64, next stage) stage {
	if len(l.Capacity.Steps) == 0 {
		return next
	}
	return &modem{Line: l, loss: loss, clock: c, curve: l.Capacity.Curve(), next: next}
}

func (m *modem) take(p *packet) {
	now := m.clock.now
	carried := m.curve.BytesBy(now)
	owed := max(m.owed, carried) + float64(p.size)
	if owed-carried > float64(max(m.Buffer, p.size)) {
		return
	}
	m.owed = owed
	at, ever := now, true
	if !m.Polices {
		at, ever = m.curve.TimeOf(owed)
	}
	if m.Bursts > 0 {
		at += m.Bursts - at%m.Bursts
	}
	if ever && (m.loss == 0 || m.clock.random.Float64() >= m.loss) {
		p.waited += at - now
		m.clock.deliver(at, m.next, p)
	}
}

// stall holds all packets now and then.
type stall struct {
	clock *clock
	until time.Duration
}

// begin makes stalls of between half and one and a half times the means.
func (s *stall) begin(every, length time.Duration) {
	around := func(d time.Duration) time.Duration { return d/2 + s.clock.within(d) }
	s.clock.repeat(around(every), func() time.Duration {
		s.until = s.clock.now + around(length)
		return around(every)
	})
}

// gate is a place at which a stall holds packets.
type gate struct {
	*stall
	next stage
}

func (g *gate) take(p *packet) {
	// One that comes as the stall ends must not overtake those that have waited.
	if g.clock.now <= g.until {
		g.clock.deliver(g.until, g.next, p)
	} else {
		g.next.take(p)
	}
}

// wifi is one direction of a host's own link. It delivers all that waits at once,
// after a random time.
type wifi struct {
	clock  *clock
	jitter time.Duration
	at     time.Duration // of the next delivery
}

// delivery returns when a packet that is sent now arrives.
func (w *wifi) delivery() time.Duration {
	if w.jitter == 0 {
		return w.clock.now
	}
	if w.at <= w.clock.now {
		w.at = w.clock.now + w.clock.within(w.jitter)
	}
	return w.at
}
