package ebpf

import (
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"acns/config"
	"acns/flowtable"
	"acns/internal/router/conditioner"
	"acns/internal/router/dataplane"
	"acns/internal/router/dataplane/engine"
	"acns/internal/sys/shortage"
	"acns/internal/sys/tcx"
	"acns/internal/sys/wake"
)

// filter is the dataplane.Governor of one bottleneck: a program on its device.
type filter struct {
	clock   clock
	channel *channel

	mu       sync.Mutex // held throughout a walk of the table
	name     string
	settings settings
	program  *bpfObjects
	attached tcx.Attachment
	batch    batch

	census  census
	sweeper *wake.Alarm // nil in tests that sweep by themselves
}

// clock tells the time that the program sees.
type clock struct {
	now func() time.Duration
	// scripted makes the program take each packet's time from its control block.
	scripted bool
}

// start loads the program for bottleneck b. It governs nothing until Attach.
func start(cfg config.Router, b config.Bottleneck) (dataplane.Governor, error) {
	f, err := open(cfg, b, clock{now: conditioner.Now})
	if err != nil {
		return nil, err
	}
	if f.sweeper, err = wake.NewAlarm(f.sweepIfDue); err != nil {
		return nil, errors.Join(err, f.Close())
	}
	f.sweeper.Repeat(sweepInterval)
	return f, nil
}

func open(cfg config.Router, b config.Bottleneck, c clock) (*filter, error) {
	d, err := newChannel()
	if err != nil {
		return nil, explain(err)
	}
	f := &filter{clock: c, channel: d}
	if err := f.Configure(cfg, b); err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return f, nil
}

// Configure implements dataplane.Governor. If it fails, the old settings stay.
func (f *filter) Configure(cfg config.Router, b config.Bottleneck) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	s := settings{MaxFlows: cfg.MaxFlows, Ingress: b.Ingress, WatchOnly: cfg.WatchOnly, IgnoreDSCP: b.IgnoreDSCP, Class: f.settings.Class}
	if err := f.apply(s); err != nil {
		return err
	}
	f.name = b.Name()
	return f.channel.setLaw(engine.Law(cfg, b))
}

func (f *filter) apply(s settings) error {
	if f.program != nil && s == f.settings {
		return nil
	}
	p, err := load(s, f.channel, f.program, f.clock.scripted)
	if err != nil {
		return err
	}
	if s.hook() != f.settings.hook() {
		err = f.attached.Detach() // Attach will say where it belongs
	}
	if err == nil {
		err = f.replace(p)
	}
	if err != nil {
		return errors.Join(err, p.Close())
	}
	f.settings = s
	return nil
}

// replace puts p in the running program's place, with no packet unseen.
func (f *filter) replace(p *bpfObjects) error {
	old := f.program
	if old != nil && old.Flows.MaxEntries() != p.Flows.MaxEntries() {
		if err := f.moveFlows(old.Flows, p.Flows); err != nil {
			return err
		}
	}
	if err := f.attached.Replace(p.AcnsGovern); err != nil {
		return err
	}
	f.program = p
	f.census.resize(p.Flows.MaxEntries())
	if old != nil {
		_ = old.Close() // p is at work, whatever becomes of these descriptors
	}
	return nil
}

// Order implements dataplane.Governor.
func (f *filter) Order(wire, _ flowtable.Key, o dataplane.Order) { f.channel.order(wire, o) }

// NeedsRanks implements dataplane.Governor.
func (*filter) NeedsRanks() bool { return true }

// Attach implements dataplane.Governor.
func (f *filter) Attach(l dataplane.Device) (repaired bool, err error) {
	if err := f.channel.setDevice(l); err != nil {
		return false, err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if s := f.settings; l.Index != 0 && l.Class != s.Class {
		s.Class = l.Class
		if err := f.apply(s); err != nil {
			return false, err
		}
	}
	repaired, err = f.attached.Keep(f.program.AcnsGovern, l.Index, f.settings.hook())
	return repaired, explain(err)
}

// Observe implements dataplane.Governor.
func (f *filter) Observe(read func() dataplane.Reading) {
	before, err := f.channel.state()
	began := f.clock.now()
	r := read()
	if err != nil {
		r = dataplane.Reading{}
	}
	// A reading that is not delivered leaves the one before to go stale.
	_ = f.channel.setReading(r, began, f.clock.now(), &before)
}

// Close implements dataplane.Governor.
func (f *filter) Close() error {
	var err error
	if f.sweeper != nil {
		err = f.sweeper.Close()
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	err = errors.Join(err, f.attached.Detach())
	if f.program != nil {
		err = errors.Join(err, f.program.Close())
	}
	return errors.Join(err, f.channel.close())
}

// explain adds the remedy to the errors that have one.
func explain(err error) error {
	var verifier *ebpf.VerifierError
	switch {
	case err == nil:
		return nil
	case shortage.Is(err):
		// It may come as a verifier error, but the kernel lacks nothing.
	case errors.Is(err, unix.EPERM):
		return fmt.Errorf("the ebpf dataplane needs CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN: %w", unix.EPERM)
	case errors.Is(err, ebpf.ErrNotSupported), errors.Is(err, unix.ENOSYS):
		return fmt.Errorf("the ebpf dataplane needs Linux 6.6 or later with BPF and tcx; try dataplane: nfqueue: %w", err)
	case errors.As(err, &verifier):
		return fmt.Errorf("the kernel refused the ebpf dataplane, which needs Linux 6.6 or later, CAP_BPF and CAP_PERFMON: %w", err)
	}
	return fmt.Errorf("ebpf dataplane: %w", err)
}
