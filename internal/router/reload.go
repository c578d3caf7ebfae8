package router

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"

	"acns/config"
	"acns/internal/router/dataplane"
	"acns/internal/router/qdisc"
)

// Reload applies a new configuration. Bottlenecks that stay keep their flows.
// If it fails, the old configuration goes on.
func (d *Daemon) Reload(cfg config.Router) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.closed {
		return errors.New("acnsd is stopping")
	}
	old := d.setup.Load()
	if err := needsRestart(old.cfg, cfg); err != nil {
		return err
	}
	next, err := d.prepare(cfg)
	if err != nil {
		return err
	}
	if err = d.commit(next); err != nil {
		back, backErr := d.prepare(old.cfg)
		if backErr != nil {
			return errors.Join(err, fmt.Errorf("return to the old configuration: %w", backErr))
		}
		_ = d.commit(back) // whatever still fails did so before, and is tried again
	}
	return err
}

func needsRestart(old, cfg config.Router) error {
	var key string
	switch {
	case cfg.Dataplane != old.Dataplane:
		key = "dataplane"
	case cfg.MarkMask != old.MarkMask:
		key = "mark_mask"
	case cfg.QueueBase != old.QueueBase:
		key = "queue_base"
	case cfg.Queues != old.Queues:
		key = "queues"
	default:
		return nil
	}
	return fmt.Errorf("%s cannot change while acnsd runs; restart it", key)
}

// prepare does the part of adopting cfg that touches no packet: it checks the
// qdiscs and filters that are in the way, and makes the bottlenecks that are new.
func (d *Daemon) prepare(cfg config.Router) (*setup, error) {
	for _, b := range cfg.Bottlenecks {
		if link, err := qdisc.LinkByName(b.Interface); err == nil && shapes(cfg, b) {
			if b.Ingress {
				err = qdisc.CheckArrivals(link)
			} else {
				_, err = d.conn.Displaced(link)
			}
			if err != nil {
				return nil, err
			}
		}
	}
	old, next := d.setup.Load(), &setup{cfg: cfg}
	for _, conf := range cfg.Bottlenecks {
		b := old.find(conf.Name())
		if b == nil {
			var err error
			if b, err = d.newBottleneck(cfg, conf); err != nil {
				return nil, errors.Join(err, next.closeExcept(old))
			}
		}
		next.bottlenecks = append(next.bottlenecks, b)
	}
	return next, nil
}

// commit makes next the Daemon's setup, and the kernel's.
func (d *Daemon) commit(next *setup) error {
	old := d.setup.Swap(next)
	var err error
	for i, b := range next.bottlenecks {
		if next.cfg.WatchOnly != old.cfg.WatchOnly {
			b.sampler.follow(source{}) // an imagined queue must cause no real drop
		}
		err = errors.Join(err, b.governor.Configure(next.cfg, next.cfg.Bottlenecks[i]))
	}
	err = errors.Join(err, d.configureControls(next))
	for _, b := range old.except(next) {
		_, detachErr := b.governor.Attach(dataplane.Device{})
		err = errors.Join(err, detachErr)
	}
	d.untidy = true
	defer d.upkeep.notice()
	// A loop orders its own lanes once it has read the shaper, which a second round then makes.
	for round := 0; round < 2 && (round == 0 || err == nil); round++ {
		err = errors.Join(err, d.reconcile(slog.New(slog.DiscardHandler))) // the caller reports what is fatal
		for _, c := range d.controls {
			c.takeTurn()
		}
	}
	for _, b := range next.bottlenecks {
		if problem := b.state.Load().problem; err == nil && problem != "" {
			b.logProblem(d.log, problem)
		}
	}
	return errors.Join(err, old.closeExcept(next))
}

func (s *setup) find(name string) *bottleneck {
	if i := slices.IndexFunc(s.bottlenecks, func(b *bottleneck) bool { return b.name == name }); i >= 0 {
		return s.bottlenecks[i]
	}
	return nil
}

// except returns the bottlenecks that other does not share.
func (s *setup) except(other *setup) []*bottleneck {
	return slices.DeleteFunc(slices.Clone(s.bottlenecks), func(b *bottleneck) bool { return slices.Contains(other.bottlenecks, b) })
}

func (s *setup) closeExcept(other *setup) error {
	var err error
	for _, b := range s.except(other) {
		err = errors.Join(err, b.close())
	}
	return err
}

func (d *Daemon) newBottleneck(cfg config.Router, conf config.Bottleneck) (*bottleneck, error) {
	governor, err := d.dataplane.Govern(cfg, conf)
	if err != nil {
		return nil, err
	}
	s, err := startSampler(governor, d.upkeep.ask)
	if err != nil {
		return nil, errors.Join(err, governor.Close())
	}
	b := &bottleneck{name: conf.Name(), governor: governor, sampler: s}
	b.state.Store(&state{problem: "starting"})
	return b, nil
}
