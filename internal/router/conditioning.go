package router

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"acns/config"
	"acns/internal/router/conditioner"
	"acns/internal/router/dataplane/engine"
	"acns/internal/router/dataplane/packet"
	"acns/internal/router/qdisc"
	"acns/internal/status"
	"acns/internal/sys/shortage"
	"acns/marker"
)

// errSharedInterface says why a class among others has no conditioner.
var errSharedInterface = errors.New("the bottleneck is one HTB class among others, and the interface's other flows must not be slowed")

// conditioning is an interface's conditioner, which its two bottlenecks share.
// Without one, acnsd goes on with commands, marks and drops.
type conditioning struct {
	conditioner *conditioner.Conditioner // nil if it could not be loaded
	loadErr     error
	problem     error // why it is not at work
}

func polices(cfg config.Router, b config.Bottleneck) bool {
	return b.Ingress && shapes(cfg, b) && cfg.Law.Law == marker.Share
}

// conditioned reports whether a bottleneck has work for a conditioner.
func conditioned(cfg config.Router, b config.Bottleneck) bool {
	return b.Steer || b.Express || b.Auto && shapes(cfg, b) || polices(cfg, b)
}

// configureConditioners gives each interface of the setup the conditioner that it
// needs, and closes the others.
func (d *Daemon) configureConditioners(s *setup) error {
	wanted := map[string][2]*conditioner.Bottleneck{}
	for i, conf := range s.cfg.Bottlenecks {
		if !conditioned(s.cfg, conf) {
			continue
		}
		sides, side := wanted[conf.Interface], 0
		if conf.Ingress {
			side = 1
		}
		sides[side] = s.bottlenecks[i].conditioned(s.cfg, conf)
		wanted[conf.Interface] = sides
	}
	var err error
	for _, name := range slices.Collect(maps.Keys(d.conditionings)) {
		c := d.conditionings[name]
		if _, stays := wanted[name]; !stays || c.conditioner == nil {
			delete(d.conditionings, name)
			if c.conditioner != nil {
				err = errors.Join(err, c.conditioner.Close())
			}
		}
	}
	for name, sides := range wanted {
		c := d.conditionings[name]
		if c == nil {
			c = &conditioning{}
			c.conditioner, c.loadErr = conditioner.New(s.cfg.MaxFlows)
			d.conditionings[name] = c
		}
		if c.conditioner != nil {
			c.conditioner.Configure(sides[0], sides[1])
		}
	}
	return err
}

func (b *bottleneck) conditioned(cfg config.Router, conf config.Bottleneck) *conditioner.Bottleneck {
	return &conditioner.Bottleneck{
		Config: engine.NewConfig(cfg, conf, packet.Wire{}),
		Steer:  conf.Steer, Express: conf.Express, Police: polices(cfg, conf),
		Auto: conf.Auto, MinRate: conf.MinRate, MaxRate: conf.Rate, SetRate: b.sampler.want, Probes: cfg.Probes[conf.Interface],
		SetSteered: b.governor.SetSteered,
		Queue: func() (qdisc.Sample, time.Duration) {
			o := b.sampler.latest.Load()
			return o.Sample, conditioner.Now() - time.Since(o.at)
		},
	}
}

// attachConditioners keeps each conditioner on its interface.
func (d *Daemon) attachConditioners(s *setup) {
	for name, c := range d.conditionings {
		was := c.problem
		if c.problem = c.loadErr; c.conditioner != nil {
			link, _ := qdisc.LinkByName(name) // the zero Link detaches it
			for i, b := range s.bottlenecks {
				if s.cfg.Bottlenecks[i].Interface == name && b.class != nil {
					link, c.problem = qdisc.Link{}, errSharedInterface
				}
			}
			repaired, err := c.conditioner.Attach(link)
			d.noteRepair(repaired, "the conditioner of "+name)
			c.problem = errors.Join(c.problem, err)
		}
		if c.problem != nil && (was == nil || was.Error() != c.problem.Error()) {
			d.log.Warn("no steering and no express lane; flows without ACNS get marks and drops", "interface", name, "problem", c.problem)
		}
	}
}

// describeConditioning adds what the conditioner has done to s, or why it cannot.
func (st *state) describeConditioning(s *status.Bottleneck, conf config.Bottleneck) {
	switch {
	case st.unconditioned != "":
		if conf.Steer {
			s.NoSteering = st.unconditioned
		}
		if conf.Express {
			s.NoExpress = st.unconditioned
		}
		if conf.Auto {
			s.NoAuto = st.unconditioned
		}
	case st.conditioner != nil:
		s.Steering, s.Conditioning = conf.Steer, st.conditioner.Status(conf.Ingress)
		s.Remote = st.conditioner.Remote(conf.Ingress)
	}
}

// checkConditioner reports whether the kernel can run a conditioner, if one is wanted.
func checkConditioner(cfg config.Router) []status.Finding {
	if !slices.ContainsFunc(cfg.Bottlenecks, func(b config.Bottleneck) bool { return conditioned(cfg, b) }) {
		return nil
	}
	f := status.Finding{Level: status.OK, Subject: "steering", Text: "the kernel can steer TCP and pick each packet's lane"}
	if err := conditioner.Probe(); err != nil {
		f.Level, f.Text = status.Warning, fmt.Sprintf("no steering and no express lane, so flows without ACNS get only marks and drops: %v", err)
		f.Remedy = shortage.Remedy(err, "run acnsd on Linux 6.6 or later, with CAP_BPF and CAP_PERFMON")
	}
	return []status.Finding{f}
}
