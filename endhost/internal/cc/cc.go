// Package cc registers the base variants as congestion controls of the kernel.
// They are written in bpf/, where variant.h is the place to start.
package cc

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"
	"github.com/cilium/ebpf/link"

	"acns/config"
	"acns/internal/sys/shortage"
)

//go:generate go run acns/bpf/constgen -o bpf/constants_gen.h RatioOne maxCDGWindow maxTrendHistory nameBytes variantCount=VARIANTS

// The objects share their types, so only the first gets Go declarations.
//go:generate ../../../scripts/bpf2go -no-global-types -type parameters -type event_counts -type step -type step_kind -type loss_response cubic bpf/cubic.c
//go:generate ../../../scripts/bpf2go -no-global-types cdg bpf/cdg.c
//go:generate ../../../scripts/bpf2go -no-global-types htcp bpf/htcp.c
//go:generate ../../../scripts/bpf2go -no-global-types dstar bpf/dstar.c
//go:generate ../../../scripts/bpf2go -no-global-types adopt bpf/adopt.c

const variantCount = 4

// Variants lists the base variants.
var Variants = [variantCount]config.Variant{config.Cubic, config.CDG, config.HTCP, config.DStar}

var variantObjects = map[config.Variant]func() (*ebpf.CollectionSpec, error){
	config.Cubic: loadCubic,
	config.CDG:   loadCdg,
	config.HTCP:  loadHtcp,
	config.DStar: loadDstar,
}

// Controls are the base variants, registered as kernel congestion controls.
type Controls struct {
	registered []registeredControl
}

type registeredControl struct {
	name    string
	objects *ebpf.Collection
	link    link.Link
}

// Load registers every variant or none. They use the shared maps in
// place of their own. A name that is taken gives unix.EEXIST.
func Load(cfg config.Host, shared map[string]*ebpf.Map, name func(config.Variant) string) (*Controls, error) {
	loader, err := newControlLoader(cfg, shared)
	if err != nil {
		return nil, err
	}
	c := new(Controls)
	for _, v := range Variants {
		if err := c.register(loader, v, name(v)); err != nil {
			return nil, errors.Join(err, c.Close())
		}
	}
	return c, nil
}

func (c *Controls) register(loader *controlLoader, v config.Variant, name string) error {
	objects, err := loader.load(v, name)
	if err != nil {
		return err
	}
	l, err := link.AttachStructOps(link.StructOpsOptions{Map: objects.Maps["ops"]})
	if err != nil {
		objects.Close()
		return fmt.Errorf("register congestion control %s: %w", name, err)
	}
	c.registered = append(c.registered, registeredControl{name, objects, l})
	return nil
}

// Probe reports whether the kernel accepts the variants, and registers none.
func Probe(cfg config.Host, shared map[string]*ebpf.Map) error {
	loader, err := newControlLoader(cfg, shared)
	if err != nil {
		return err
	}
	for _, v := range Variants {
		objects, err := loader.load(v, string(v))
		if err != nil {
			return err
		}
		objects.Close()
	}
	return nil
}

// Configure changes the parameters, for open connections too.
func (c *Controls) Configure(cfg config.Host) error {
	params := fixedPoint(cfg)
	for _, r := range c.registered {
		if err := r.objects.Variables["params"].Set(params); err != nil {
			return fmt.Errorf("set the parameters of %s: %w", r.name, err)
		}
	}
	return nil
}

// HandBackTo names the algorithm for connections that are left out. With none
// they keep ours.
func (c *Controls) HandBackTo(algorithm string) error {
	var name [nameBytes]byte
	if copy(name[:], algorithm) == nameBytes {
		return fmt.Errorf("%q is too long to name a congestion control", algorithm)
	}
	for _, r := range c.registered {
		if err := r.objects.Variables["baseline"].Set(name); err != nil {
			return fmt.Errorf("set the baseline of %s: %w", r.name, err)
		}
	}
	return nil
}

// Events returns how often the variants have met each kind of congestion.
func (c *Controls) Events() (map[string]uint64, error) {
	events := make(map[string]uint64)
	for _, r := range c.registered {
		var n cubicEventCounts
		if err := r.objects.Variables["counters"].Get(&n); err != nil {
			return nil, fmt.Errorf("read the counters of %s: %w", r.name, err)
		}
		events["loss_held"] += n.LossesHeld
		events["loss_fallback"] += n.LossesFallenBack
		events["loss_decrease"] += n.LossesDecreased
		events["mark_decrease"] += n.Marks
		events["timeout"] += n.Timeouts
		events["decrease_undone"] += n.Undone
		events["left_out"] += n.LeftOut
		events["socket_without_memory"] += n.NoMemory
	}
	return events, nil
}

// Close unregisters the variants. Sockets that use one keep it until they close.
func (c *Controls) Close() error {
	var errs []error
	for _, r := range c.registered {
		if err := r.link.Close(); err != nil {
			errs = append(errs, fmt.Errorf("unregister congestion control %s: %w", r.name, err))
		}
		r.objects.Close()
	}
	c.registered = nil
	return errors.Join(errs...)
}

// controlLoader fits the variants' objects to this kernel and configuration.
type controlLoader struct {
	params  cubicParameters
	hooks   hooks
	options ebpf.CollectionOptions
}

func newControlLoader(cfg config.Host, shared map[string]*ebpf.Map) (*controlLoader, error) {
	l := &controlLoader{
		params:  fixedPoint(cfg),
		options: ebpf.CollectionOptions{MapReplacements: shared, Cache: btf.NewCache()},
	}
	kernel, err := l.options.Cache.Kernel()
	if err != nil {
		return nil, fmt.Errorf("read the kernel's types: %w", err)
	}
	l.hooks, err = findHooks(kernel)
	return l, err
}

func (l *controlLoader) load(v config.Variant, name string) (*ebpf.Collection, error) {
	spec, err := variantObjects[v]()
	if err != nil {
		return nil, err
	}
	delete(spec.Maps, "script")
	for key, m := range l.options.MapReplacements {
		if own := spec.Maps[key]; own != nil {
			own.MaxEntries, own.ValueSize = m.MaxEntries(), m.ValueSize()
		}
	}
	err = errors.Join(
		spec.Variables["params"].Set(l.params),
		l.hooks.fit(spec),
		nameControl(spec.Maps["ops"], name),
		shortage.RoomFor(spec),
	)
	if err != nil {
		return nil, fmt.Errorf("prepare congestion control %s: %w", name, err)
	}
	objects, err := ebpf.NewCollectionWithOptions(spec, l.options)
	if err != nil {
		return nil, fmt.Errorf("load congestion control %s: %w", name, err)
	}
	return objects, nil
}
