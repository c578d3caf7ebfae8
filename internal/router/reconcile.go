package router

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"reflect"
	"sync/atomic"

	"acns/config"
	"acns/internal/router/dataplane"
	"acns/internal/router/qdisc"
	"acns/internal/sys/shortage"
)

// errDown says that an interface is administratively down.
var errDown = errors.New("the interface is down")

// bottleneck is one governed queue. It outlives its interface and its qdisc,
// and so do its flows.
type bottleneck struct {
	name     string
	governor dataplane.Governor
	sampler  *sampler
	state    atomic.Pointer[state]
	signals  laneSignals

	index int // of the interface; zero while it does not exist
	class *dataplane.Selector
	// For the audit, while it is governed.
	link     qdisc.Link
	path     path
	audit    audit
	shortcut string // the flowtable that takes its traffic
	programs programs
}

// state is what the last reconciliation found.
type state struct {
	problem string
	bypass  string // how traffic gets past a bottleneck that is set up well
	shaped  bool
	control *control // nil if it has no loop
	// Why the loop cannot do its whole work, and cannot probe.
	unconditioned, noProbe error
}

func (b *bottleneck) close() error { return errors.Join(b.sampler.close(), b.governor.Close()) }

// shapes reports whether acnsd gives the bottleneck a qdisc of its own.
func shapes(cfg config.Router, b config.Bottleneck) bool { return b.Rate != 0 && !cfg.WatchOnly }

// awaited reports whether an error is a state of the machine that may well pass.
func awaited(err error) bool {
	return errors.Is(err, qdisc.ErrNoLink) || errors.Is(err, qdisc.ErrNoQueue) || errors.Is(err, errDown)
}

// reconcile brings the kernel in line with the setup. It logs problems as they
// come and go, and returns those that waiting is unlikely to mend.
func (d *Daemon) reconcile(log *slog.Logger) error {
	s := d.setup.Load()
	fatal := d.tidy(s.cfg, log)
	problems := make([]error, len(s.bottlenecks))
	for i, b := range s.bottlenecks {
		problems[i] = d.govern(b, s.cfg, &s.cfg.Bottlenecks[i])
	}
	d.attachControls(s)
	repaired, syncErr := d.dataplane.Sync()
	d.noteRepair(repaired, "the dataplane's rules")
	if _, warning := d.dataplane.Writer(); warning != d.warning {
		if d.warning = warning; warning != "" {
			d.log.Warn(warning)
		}
	}
	for i, b := range s.bottlenecks {
		now := state{bypass: cmp.Or(b.shortcut, b.audit.problem), shaped: shapes(s.cfg, s.cfg.Bottlenecks[i])}
		if c := d.controls[s.cfg.Bottlenecks[i].Interface]; c != nil {
			if now.unconditioned, now.noProbe = c.problem, c.probeErr; c.Loop != nil {
				now.control = c
			}
			if c.Loop != nil && (shortage.Is(c.problem) || shortage.Is(c.probeErr)) {
				d.upkeep.notice() // it may well pass, and nothing would announce that
			}
		}
		if problems[i] != nil {
			now.problem = problems[i].Error()
		} else if syncErr != nil {
			now.problem = syncErr.Error()
		}
		if was := b.state.Swap(&now); was.problem != now.problem {
			b.logProblem(log, now.problem)
		} else if now.bypass != "" && was.bypass != now.bypass {
			d.log.Warn("traffic gets past the bottleneck", "bottleneck", b.name, "problem", now.bypass)
		}
		if !awaited(problems[i]) {
			fatal = errors.Join(fatal, problems[i])
		}
	}
	return errors.Join(fatal, syncErr)
}

func (b *bottleneck) logProblem(log *slog.Logger, problem string) {
	if problem == "" {
		log.Info("governing the bottleneck", "bottleneck", b.name)
	} else {
		log.Warn("not governing the bottleneck; its packets pass unchanged", "bottleneck", b.name, "problem", problem)
	}
}

// tidy removes the shapers that cfg does not call for, if there may be any.
func (d *Daemon) tidy(cfg config.Router, log *slog.Logger) error {
	if !d.untidy {
		return nil
	}
	var egress, ingress []string
	for _, b := range cfg.Bottlenecks {
		switch {
		case !shapes(cfg, b):
		case b.Ingress:
			ingress = append(ingress, b.Interface)
		default:
			egress = append(egress, b.Interface)
		}
	}
	err := d.shaper.Keep(egress, ingress)
	if d.untidy = err != nil; d.untidy && err.Error() != d.lastTidy {
		d.lastTidy = err.Error()
		log.Warn("cannot remove a shaper that is not in use", "error", err)
	}
	return err
}

// govern finds or makes a bottleneck's queue, and points its sampler and its
// dataplane at it. If there is none, they let every packet pass.
func (d *Daemon) govern(b *bottleneck, cfg config.Router, conf *config.Bottleneck) error {
	was := b.index
	b.index, b.link = 0, qdisc.Link{}
	link, err := qdisc.LinkByName(conf.Interface)
	if was != 0 && link.Index != was {
		d.untidy = true // the old interface may live on under another name
	}
	iface := dataplane.Interface{Name: link.Name, Index: link.Index, Bridge: link.Bridge, BridgePort: link.BridgePort}
	var src source
	if err == nil {
		b.index = link.Index
		src, err = d.findSource(link, cfg, conf, b.sampler.shape(*conf, link))
	}
	if err == nil {
		err = d.attach(b, iface, src.queue)
	}
	if err != nil {
		b.sampler.follow(source{})
		_, detachErr := b.governor.Attach(dataplane.Device{Interface: iface})
		return errors.Join(err, detachErr)
	}
	b.sampler.follow(src)
	b.link, b.path = link, path{download: conf.Ingress, class: b.class != nil, hooked: drivers[cfg.Dataplane].NeedsNetfilter()}
	b.programs.indexes = [...]int{link.Index, src.queue.Link.Index}
	b.shortcut = ""
	if text, remedy := shortcut(link); text != "" {
		b.shortcut = text + "; " + remedy
	}
	if !link.Up {
		return fmt.Errorf("%s: %w", link.Name, errDown)
	}
	return nil
}

// findSource returns where a bottleneck's readings come from, after shaping
// the link if that is called for.
func (d *Daemon) findSource(link qdisc.Link, cfg config.Router, conf *config.Bottleneck, shape qdisc.Shape) (source, error) {
	shaped := shapes(cfg, *conf)
	if shaped {
		var repaired bool
		var err error
		if conf.Ingress {
			link, repaired, err = d.shaper.ShapeIngress(link, shape)
		} else {
			repaired, err = d.shaper.Shape(link, shape)
		}
		if err != nil {
			return source{}, err
		}
		d.noteRepair(repaired, "the shaper of "+conf.Name())
	}
	queue, err := d.conn.Find(link, conf.Class)
	if cfg.WatchOnly && conf.Rate != 0 && (conf.Ingress || queue.Rate == 0 || queue.Rate > shape.Rate) {
		// The real queue is elsewhere, such as in a modem.
		return source{queue: qdisc.Queue{Link: link, Limit: shape.Limit(link)}, conf: conf, imagined: shape}, nil
	}
	if !shaped {
		return source{queue: queue, conf: conf}, err
	}
	queue.Framing, queue.Classified = shape.Framing, d.shaper.Classified(link)
	return source{queue: queue, conf: conf, shape: shape}, err
}

func (d *Daemon) attach(b *bottleneck, iface dataplane.Interface, q qdisc.Queue) error {
	class, err := d.conn.Selector(q)
	if err != nil {
		return err
	}
	if !reflect.DeepEqual(class, b.class) {
		b.class = class
	}
	repaired, err := b.governor.Attach(dataplane.Device{Interface: iface, Index: q.Link.Index, MTU: q.Link.MTU, HeaderLen: q.Link.HeaderLen, Class: b.class})
	d.noteRepair(repaired, "the dataplane of "+b.name)
	return err
}

// noteRepair counts a repair, if there was one. Only the 1st, 2nd, 4th and so on
// are logged, since whatever undoes acnsd's work may do so without end.
func (d *Daemon) noteRepair(repaired bool, what string) {
	if !repaired {
		return
	}
	if n := d.repairs.Add(1); n&(n-1) == 0 {
		d.log.Warn("put back what something else had changed", "what", what, "repairs", n)
	}
}
