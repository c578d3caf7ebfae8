// Package ebpf is the in-kernel dataplane: a BPF program on the egress of a
// bottleneck's device that does what internal/router/dataplane/engine does. This side loads
// it, hands it the queue's readings, tidies its tables and reports.
//
// The program is attached through a descriptor, so it goes when acnsd dies.
// If acnsd hangs, its last reading goes stale and every packet passes.
package ebpf

import (
	"errors"
	"fmt"
	"reflect"
	"sync"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"acns/config"
	"acns/internal/router/dataplane"
	"acns/internal/router/dataplane/engine"
	"acns/internal/router/dataplane/packet"
	"acns/internal/sys/shortage"
)

// Governor is the dataplane.Governor of one bottleneck.
type Governor struct {
	clock clock
	desk  *desk

	mu       sync.Mutex // held throughout a walk of the tables
	settings settings
	program  *program
	attached link.Link // nil while there is no device
	index    int

	census census

	stop chan struct{}
	done sync.WaitGroup
}

var _ dataplane.Governor = (*Governor)(nil)

// clock tells the time that the program sees.
type clock struct {
	now func() time.Duration
	// scripted makes the program take each packet's time from its control block.
	scripted bool
}

func monotonic() time.Duration {
	var t unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &t) // cannot fail for this clock
	return time.Duration(t.Nano())
}

// New loads the program for bottleneck b. It governs nothing until Attach.
func New(cfg config.Router, b config.Bottleneck) (*Governor, error) {
	g, err := open(cfg, b, clock{now: monotonic})
	if err != nil {
		return nil, err
	}
	g.done.Go(g.sweepUntilStopped)
	return g, nil
}

func open(cfg config.Router, b config.Bottleneck, c clock) (*Governor, error) {
	d, err := newDesk()
	if err != nil {
		return nil, explain(err)
	}
	g := &Governor{clock: c, desk: d, stop: make(chan struct{})}
	if err := g.Configure(cfg, b); err != nil {
		return nil, errors.Join(err, g.Close())
	}
	return g, nil
}

// Probe reports why this process cannot run the dataplane on this kernel, or
// nil if it can. It attaches nothing.
func Probe() error {
	g, err := open(config.Router{MaxFlows: 1}, config.Bottleneck{}, clock{now: monotonic})
	if err != nil {
		return err
	}
	// No device has index zero, and only a kernel with tcx gets as far as saying so.
	if _, err = g.program.attach(0, ebpf.AttachTCXEgress); errors.Is(err, unix.ENODEV) {
		err = nil
	}
	return errors.Join(err, g.Close())
}

// Configure implements dataplane.Governor. If it fails, the old settings stay.
func (g *Governor) Configure(cfg config.Router, b config.Bottleneck) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.apply(settings{Config: engine.NewConfig(cfg, b, packet.Link{}), Ingress: b.Ingress, Class: g.settings.Class})
}

func (g *Governor) apply(s settings) error {
	if g.program != nil && reflect.DeepEqual(s, g.settings) {
		return nil
	}
	p, err := load(s, g.desk, g.program, g.clock.scripted)
	if err != nil {
		return err
	}
	if s.hook() != g.settings.hook() {
		err = g.detach() // Attach will say where it belongs
	}
	if err == nil {
		err = g.replace(p)
	}
	if err != nil {
		p.close()
		return err
	}
	g.settings = s
	return g.desk.setLaw(s.Law)
}

// replace puts p in the running program's place, with no packet unseen.
func (g *Governor) replace(p *program) error {
	old := g.program
	if old != nil && old.Flows.MaxEntries() != p.Flows.MaxEntries() {
		if err := g.moveFlows(old.Flows, p.Flows); err != nil {
			return err
		}
	}
	if g.attached != nil {
		// A link that has lost its device is for Attach to mend.
		if err := g.attached.Update(p.code); err != nil && !errors.Is(err, unix.ENOLINK) {
			return fmt.Errorf("replace the BPF program: %w", err)
		}
	}
	g.program = p
	if old != nil {
		old.close()
	}
	return nil
}

// Limitation says what the settings ask for that this kernel, or this
// process's capabilities, do not allow. The dataplane runs without it.
func (g *Governor) Limitation() error {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.program.limitation
}

// Attach implements dataplane.Governor.
func (g *Governor) Attach(l dataplane.Link) (repaired bool, err error) {
	if err := g.desk.setLink(l); err != nil {
		return false, err
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if s := g.settings; l.Index != 0 && l.Class != s.Class {
		s.Class = l.Class
		if err := g.apply(s); err != nil {
			return false, err
		}
	}
	if g.attached != nil {
		if l.Index == g.index && attachedTo(g.attached) == l.Index {
			return false, nil
		}
		repaired = l.Index == g.index
		if err := g.detach(); err != nil {
			return false, err
		}
	}
	if l.Index == 0 {
		return false, nil
	}
	if g.attached, err = g.program.attach(l.Index, g.settings.hook()); err != nil {
		return false, err
	}
	g.index = l.Index
	return repaired, nil
}

// attachedTo returns the index of the link's device, or zero if it has none.
func attachedTo(l link.Link) int {
	info, err := l.Info()
	if err != nil || info.TCX() == nil {
		return 0
	}
	return int(info.TCX().Ifindex)
}

func (g *Governor) detach() error {
	l := g.attached
	if g.attached = nil; l == nil {
		return nil
	}
	if err := l.Close(); err != nil {
		return fmt.Errorf("detach the BPF program: %w", err)
	}
	return nil
}

// Observe implements dataplane.Governor.
func (g *Governor) Observe(read func() dataplane.Reading) {
	before, err := g.desk.state()
	began := g.clock.now()
	r := read()
	if err != nil {
		r = dataplane.Reading{}
	}
	// A reading that is not delivered leaves the one before to go stale.
	_ = g.desk.setReading(r, moment{began: began, ended: g.clock.now(), passed: before.Backlog.Passed, largest: before.Backlog.Largest})
}

// Close implements dataplane.Governor.
func (g *Governor) Close() error {
	close(g.stop)
	g.done.Wait()
	g.mu.Lock()
	defer g.mu.Unlock()
	err := g.detach()
	if g.program != nil {
		g.program.close()
	}
	return errors.Join(err, g.desk.close())
}

// explain adds the remedy to the errors that have one.
func explain(err error) error {
	var verifier *ebpf.VerifierError
	switch {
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
