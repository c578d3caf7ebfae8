package router

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"acns/config"
	"acns/internal/router/conditioner"
	"acns/internal/router/loop"
	"acns/internal/router/probe"
	"acns/internal/router/qdisc"
	"acns/internal/status"
	"acns/internal/sys/shortage"
)

// errSharedInterface says why the loop does not govern a class among others.
var errSharedInterface = errors.New("the bottleneck is one HTB class among others, and the interface's other flows must not be slowed")

// control runs an interface's control loop over its conditioner, for both of its
// bottlenecks. Without one, the dataplane goes on with commands, marks and drops.
type control struct {
	*loop.Loop  // nil if the conditioner could not be loaded
	conditioner *conditioner.Conditioner
	prober      *probe.Prober
	estimates   estimates
	pacer       *pacer
	reporting   sync.RWMutex // keeps the conditioner open for a report

	work
	loadErr, probeErr error
	problem           error // why it cannot do its whole work
}

// work is what a loop has to do in each direction: all that the bottleneck calls for,
// or failing that, what its dataplane cannot do without. Nil is nothing.
type work struct{ whole, least [2]*loop.Bottleneck }

var none [2]*loop.Bottleneck

func (d *Daemon) startControl(cfg config.Router, name string) *control {
	c := &control{prober: probe.New(conditioner.Now)}
	if c.conditioner, c.loadErr = conditioner.New(cfg.MaxFlows); c.loadErr != nil {
		return c
	}
	c.conditioner.Remember(cfg.Control+"."+name+".handshakes", d.log)
	c.estimates = estimates{path: cfg.Control + "." + name + ".estimates", log: d.log}
	c.estimates.load()
	l := loop.New(c.conditioner, d.log)
	l.Resume(c.estimates.saved)
	if c.pacer, c.loadErr = startPacer(l, c.conditioner, c.prober); c.loadErr != nil {
		c.loadErr = errors.Join(c.loadErr, c.conditioner.Close())
		return c
	}
	c.Loop = l
	return c
}

// takeTurn returns once the conditioner has orders that follow the configuration. Before
// its first ones, it would put a call in the bulk lane and leave first flights unsteered.
func (c *control) takeTurn() {
	if c.Loop != nil {
		c.pacer.turn()
	}
}

// save keeps the files up to date that the next acnsd begins with.
func (c *control) save() {
	if c.Loop != nil {
		c.conditioner.Save()
		c.estimates.save(c.Estimates())
	}
}

func (c *control) close() error {
	if c.Loop == nil {
		return nil
	}
	err := c.pacer.stop()
	c.reporting.Lock()
	defer c.reporting.Unlock()
	c.estimates.save(c.Estimates())
	c.Configure(nil, nil)
	return errors.Join(err, c.prober.Configure(probe.Config{}), c.conditioner.Close())
}

// configureControls gives each interface of the setup the control that it needs,
// and closes the others.
func (d *Daemon) configureControls(s *setup) (err error) {
	wanted := map[string]work{}
	for i, conf := range s.cfg.Bottlenecks {
		b, w, dir := s.bottlenecks[i], wanted[conf.Interface], loop.DirectionOf(conf)
		if w.whole[dir] = loop.NewBottleneck(s.cfg, conf, b.sampler); b.governor.NeedsRanks() {
			w.least[dir] = loop.NewRanker(s.cfg, conf, b.sampler)
		}
		if w != (work{}) {
			wanted[conf.Interface] = w
		}
	}
	maps.DeleteFunc(d.controls, func(name string, c *control) bool {
		if _, stays := wanted[name]; stays && c.Loop != nil {
			return false
		}
		err = errors.Join(err, c.close())
		return true
	})
	for name, w := range wanted {
		if d.controls[name] == nil {
			d.controls[name] = d.startControl(s.cfg, name)
		}
		d.controls[name].work = w
	}
	return err
}

// attachControls keeps each conditioner on its interface.
func (d *Daemon) attachControls(s *setup) {
	for name, c := range d.controls {
		was := c.problem
		if c.problem = c.loadErr; c.Loop != nil {
			c.problem = d.attachControl(c, name, s)
		}
		if c.problem == nil || was != nil && was.Error() == c.problem.Error() {
			continue
		}
		if c.whole != none {
			d.log.Warn("no steering and no express lane; flows without ACNS get marks and drops", "interface", name, "problem", c.problem)
		}
		if c.least != none && !errors.Is(c.problem, errSharedInterface) {
			d.log.Warn("the ebpf dataplane goes without rules and share_by", "interface", name, "problem", c.problem)
		}
	}
}

// attachControl returns why c cannot do its whole work.
func (d *Daemon) attachControl(c *control, name string, s *setup) (problem error) {
	w := c.work
	var samplers []*sampler
	for i, b := range s.bottlenecks {
		if s.cfg.Bottlenecks[i].Interface != name {
			continue
		}
		if samplers = append(samplers, b.sampler); b.class != nil && w.whole != none {
			w.whole, problem = none, errSharedInterface
		}
	}
	c.pacer.samplers.Store(&samplers)
	link, _ := qdisc.LinkByName(name) // the zero Link detaches it
	if w == (work{}) {
		link = qdisc.Link{}
	}
	var probes probe.Config
	if w.whole != none {
		probes = probe.Config{Index: link.Index, Hosts: s.cfg.Probes[name], Auto: s.cfg.AutoProbes[name]}
	}
	repaired, err := c.conditioner.Attach(link)
	d.noteRepair(repaired, "the conditioner of "+name)
	c.probeErr = c.prober.Configure(probes)
	if err != nil {
		w, problem = work{}, err // a loop that sees no flow must leave the shares to the dataplane
	}
	c.Configure(cmp.Or(w.whole[loop.Upload], w.least[loop.Upload]), cmp.Or(w.whole[loop.Download], w.least[loop.Download]))
	return problem
}

// describeControl adds what the loop has done to s, or why it cannot.
func (st *state) describeControl(s *status.Bottleneck, conf config.Bottleneck) {
	switch {
	case st.unconditioned != nil:
		if conf.Steer {
			s.NoSteering = st.unconditioned.Error()
		}
		if conf.Express {
			s.NoExpress = st.unconditioned.Error()
		}
		if conf.Auto {
			s.NoAuto = st.unconditioned.Error()
		}
	case st.control != nil:
		s.Conditioning = st.control.conditioner.Status(loop.DirectionOf(conf))
		if st.control.Status(loop.DirectionOf(conf), s); st.noProbe != nil {
			s.NoProbe = st.noProbe.Error()
		}
		if conf.Auto {
			s.AutoProbe, s.Witness = st.control.prober.Witness()
		}
	}
}

func (c *control) describeFlows(dir loop.Direction, flows []status.Flow) {
	c.reporting.RLock()
	defer c.reporting.RUnlock()
	now := conditioner.Now()
	c.Describe(now, dir, flows, c.conditioner.Entries(now, dir))
}

// checkConditioner reports whether the kernel can run a conditioner, if one is wanted.
func checkConditioner(cfg config.Router) []status.Finding {
	if !slices.ContainsFunc(cfg.Bottlenecks, func(b config.Bottleneck) bool { return loop.NewBottleneck(cfg, b, nil) != nil }) {
		return nil
	}
	f := status.Finding{Level: status.OK, Subject: "steering", Text: "the kernel can steer TCP and pick each packet's lane"}
	if mapped, err := conditioner.Probe(); err != nil {
		f.Level, f.Text = status.Warning, fmt.Sprintf("no steering and no express lane, so flows without ACNS get only marks and drops: %v", err)
		f.Remedy = shortage.Remedy(err, "run acnsd on Linux 6.6 or later, with CAP_BPF and CAP_PERFMON")
	} else if !mapped {
		f.Text += "; this processor's caches make acnsd reach its table by system calls"
	}
	return []status.Finding{f}
}
