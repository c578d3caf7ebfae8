package sim

import (
	"math/rand/v2"
	"time"
)

// stage is a place that packets reach.
type stage interface{ take(*packet) }

type event struct {
	at     time.Duration
	serial uint64 // keeps the order of those at one time
	to     stage
	packet *packet
}

func (a *event) before(b *event) bool { return a.at < b.at || a.at == b.at && a.serial < b.serial }

// clock runs events in the order of their times. Its heap is typed, since
// container/heap would allocate for each packet.
type clock struct {
	now    time.Duration
	random *rand.Rand
	events []event
	serial uint64
}

// deliver hands a packet to a stage at some time.
func (c *clock) deliver(at time.Duration, to stage, p *packet) {
	c.serial++
	e, i := event{max(at, c.now), c.serial, to, p}, len(c.events)
	c.events = append(c.events, e)
	for ; i > 0 && e.before(&c.events[(i-1)/2]); i = (i - 1) / 2 {
		c.events[i] = c.events[(i-1)/2]
	}
	c.events[i] = e
}

// runUntil runs all events before a time.
func (c *clock) runUntil(end time.Duration) {
	for len(c.events) > 0 && c.events[0].at < end {
		e, n := c.events[0], len(c.events)-1
		last, i := c.events[n], 0
		for child := 1; child < n; i, child = child, 2*child+1 {
			if child+1 < n && c.events[child+1].before(&c.events[child]) {
				child++
			}
			if !c.events[child].before(&last) {
				break
			}
			c.events[i] = c.events[child]
		}
		c.events[i], c.events, c.now = last, c.events[:n], e.at
		e.to.take(e.packet)
	}
	c.now = end
}

// within returns a random time below d.
func (c *clock) within(d time.Duration) time.Duration {
	return time.Duration(c.random.Float64() * float64(d))
}

// timer calls a function at a time that may be moved. Moving it later costs no event.
type timer struct {
	clock   *clock
	fire    func()
	due     time.Duration // zero while it is not set
	pending time.Duration // the time of its next event, or zero
}

func (c *clock) timer(fire func()) *timer { return &timer{clock: c, fire: fire} }

func (t *timer) set(at time.Duration) {
	if t.due = max(at, t.clock.now, 1); t.pending == 0 || t.due < t.pending {
		t.pending = t.due
		t.clock.deliver(t.due, t, nil)
	}
}

func (t *timer) stop() { t.due = 0 }

func (t *timer) take(*packet) {
	if t.clock.now != t.pending {
		return // an earlier event has taken this one's place
	}
	if t.pending = 0; t.due > t.clock.now {
		t.set(t.due)
	} else if t.due != 0 {
		t.due = 0
		t.fire()
	}
}

// repeat calls a function from some time on, and again after the time that it
// returns, unless that is zero.
func (c *clock) repeat(from time.Duration, fire func() time.Duration) *timer {
	var t *timer
	t = c.timer(func() {
		if again := fire(); again > 0 {
			t.set(c.now + again)
		}
	})
	t.set(from)
	return t
}

func seconds(s float64) time.Duration { return time.Duration(s * float64(time.Second)) }
