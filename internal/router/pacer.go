package router

import (
	"errors"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"acns/internal/router/conditioner"
	"acns/internal/router/loop"
	"acns/internal/router/probe"
	"acns/internal/sys/wake"
)

const (
	// overdueAfter is how late a turn may be before another goroutine takes it. Windows that
	// stand still for that long do no harm.
	overdueAfter = 100 * time.Millisecond
	// That one then comes reliefLag after each turn is due, so that the first can take over again.
	reliefLag = time.Millisecond
)

// pacer takes a loop's turns when they are due. One wake-up reads the queues, turns the
// loop and carries its orders out.
//
// A reading may wait seconds for the kernel, and orders would lapse meanwhile. So a second
// alarm stands behind the first, and turns the loop without readings.
type pacer struct {
	loop          *loop.Loop
	conditioner   *conditioner.Conditioner
	prober        *probe.Prober
	samplers      atomic.Pointer[[]*sampler]
	alarm, relief *wake.Alarm
	parts         []io.Closer

	mu       sync.Mutex
	budget   loop.Budget
	earliest time.Duration // for the next turn, if a listing would bring it forward; else zero
}

// startPacer returns one that waits for its first call of turn.
func startPacer(l *loop.Loop, c *conditioner.Conditioner, prober *probe.Prober) (_ *pacer, err error) {
	p := &pacer{loop: l, conditioner: c, prober: prober}
	p.samplers.Store(new([]*sampler))
	if p.alarm, err = wake.NewAlarm(p.ring); err != nil {
		return nil, err
	}
	p.parts = append(p.parts, p.alarm)
	if p.relief, err = wake.NewAlarm(func() { p.relief.Set(p.turn() + reliefLag) }); err != nil {
		return nil, errors.Join(err, p.stop())
	}
	p.parts = append(p.parts, p.relief)
	listings, err := c.OnListing(p.hasten)
	if err != nil {
		return nil, errors.Join(err, p.stop())
	}
	p.parts = append(p.parts, listings)
	return p, nil
}

func (p *pacer) ring() {
	samplers, now := *p.samplers.Load(), conditioner.Now()
	for _, s := range samplers {
		s.refresh(now)
	}
	p.turn()
	for _, s := range samplers {
		s.serve()
	}
}

// turn takes one, and returns the time until the next.
func (p *pacer) turn() time.Duration {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.prober.Turn(p.loop)
	now := conditioner.Now()
	earliest, latest := p.loop.Turn(now)
	earliest = max(earliest, p.budget.Spend(conditioner.Now()-now))
	latest = max(latest, earliest)
	if p.earliest = now + earliest; earliest == latest || p.conditioner.HasListing() {
		p.earliest, latest = 0, earliest
	}
	p.alarm.Set(latest)
	p.relief.Set(latest + overdueAfter)
	return latest
}

// hasten follows a listing.
func (p *pacer) hasten() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.earliest != 0 {
		p.alarm.Set(p.earliest - conditioner.Now())
		p.earliest = 0
	}
}

// stop returns once the last turn has ended.
func (p *pacer) stop() (err error) {
	for _, part := range p.parts {
		err = errors.Join(err, part.Close())
	}
	return err
}
