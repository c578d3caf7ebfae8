package router

import (
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"acns/internal/router/ruleset"
	"acns/internal/sys/nlsock"
	"acns/internal/sys/shortage"
	"acns/internal/sys/tcx"
	"acns/internal/sys/wake"
)

// A reconciliation takes a few million instructions, so it runs when the kernel has announced a
// change of links, qdiscs or rules. Some changes come without a word, such as an IPsec policy,
// or the routes after a redial. For those it runs again, ever more rarely.

const (
	// settleFor lets a script finish its few commands.
	settleFor = 20 * time.Millisecond
	// leastGap leaves a reconciliation 50 ms to keep the promise of a repair within 0.2 s.
	leastGap = 150 * time.Millisecond
	mostGap  = 10 * time.Second
	// tendEvery is the audit's window.
	tendEvery = time.Second
)

// schedule says when to reconcile. It is pure.
type schedule struct {
	last, due time.Time
	gap       time.Duration // between those that nothing has asked for
}

// ask returns the time until a reconciliation that is wanted, if that has come nearer.
func (s *schedule) ask(now time.Time) (wait time.Duration, nearer bool) {
	wait = max(settleFor, leastGap-now.Sub(s.last))
	if nearer = now.Add(wait).Before(s.due); nearer {
		s.due = now.Add(wait)
	}
	return wait, nearer
}

// begin notes that one begins, and returns the time until the next.
func (s *schedule) begin(now time.Time) time.Duration {
	s.gap = min(max(2*s.gap, leastGap), mostGap)
	s.last, s.due = now, now.Add(s.gap)
	return s.gap
}

// upkeep calls a Daemon's periodic work. ask and notice may be called from any goroutine,
// and do nothing before start.
type upkeep struct {
	parts []io.Closer

	mu       sync.Mutex
	schedule schedule
	alarm    *wake.Alarm
}

// start leaves reconcile to be called after the first notice.
func (u *upkeep) start(reconcile func() error, tend func()) (err error) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.schedule.due = time.Now().Add(time.Hour)
	if u.alarm, err = wake.NewAlarm(func() { u.ring(reconcile) }); err != nil {
		return err
	}
	u.parts = append(u.parts, u.alarm)

	var ticks *wake.Alarm
	if ticks, err = wake.NewAlarm(tend); err != nil {
		return err
	}
	ticks.Repeat(tendEvery)
	u.parts = append(u.parts, ticks)

	links, err := nlsock.Subscribe(unix.NETLINK_ROUTE, []uint32{unix.RTNLGRP_LINK, unix.RTNLGRP_TC}, func(uint16) bool { return true }, u.notice)
	if err != nil {
		return fmt.Errorf("listen for changes of links and qdiscs: %w", err)
	}
	u.parts = append(u.parts, links)
	switch rules, err := ruleset.Subscribe(u.notice); {
	case err == nil:
		u.parts = append(u.parts, rules)
	case shortage.Is(err) || !errors.Is(ruleset.Probe(), errors.ErrUnsupported):
		return fmt.Errorf("listen for changes of the ruleset: %w", err)
	}
	return nil
}

func (u *upkeep) ring(reconcile func() error) {
	u.mu.Lock()
	u.alarm.Set(u.schedule.begin(time.Now()))
	u.mu.Unlock()
	if reconcile() != nil {
		u.notice()
	}
}

// ask has a reconciliation run soon.
func (u *upkeep) ask() {
	u.mu.Lock()
	defer u.mu.Unlock()
	if wait, nearer := u.schedule.ask(time.Now()); nearer && u.alarm != nil {
		u.alarm.Set(wait)
	}
}

// notice is ask after a change that may have further ones in its wake.
func (u *upkeep) notice() {
	u.mu.Lock()
	u.schedule.gap = 0
	u.mu.Unlock()
	u.ask()
}

// stop returns once the last call has ended.
func (u *upkeep) stop() (err error) {
	u.mu.Lock()
	parts := u.parts
	u.parts = nil
	u.mu.Unlock()
	for _, part := range parts {
		err = errors.Join(err, part.Close())
	}
	return err
}

// programs notices that BPF programs have come or gone on a bottleneck's devices, which
// the kernel does not announce.
type programs struct {
	indexes   [2]int
	revisions [2]uint64
}

func (p *programs) changed() bool {
	was := p.revisions
	for i, index := range p.indexes {
		p.revisions[i] = tcx.Revision(index)
	}
	return p.revisions != was
}

// tend does what is due each second, and is cheap.
func (d *Daemon) tend() {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, b := range d.setup.Load().bottlenecks {
		if found, moved := b.examine(d.conn), b.programs.changed(); found || moved {
			d.upkeep.notice()
		}
	}
	if !d.closed && d.dataplane.Stalled() {
		d.upkeep.notice()
	}
	for _, c := range d.controls {
		c.save()
	}
}
