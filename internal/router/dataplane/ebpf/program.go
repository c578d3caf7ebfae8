package ebpf

import (
	"errors"
	"fmt"
	"runtime/debug"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"

	"acns/config"
	"acns/internal/router/dataplane"
	"acns/internal/router/dataplane/engine"
	"acns/internal/sys/shortage"
)

// settings are what the program is loaded with.
type settings struct {
	engine.Config
	Ingress bool
	Class   *dataplane.Selector
}

// hook returns where on its device the program belongs. A download that is
// only watched has no IFB device, and is seen as it arrives.
func (s *settings) hook() ebpf.AttachType {
	if s.Ingress && s.WatchOnly {
		return ebpf.AttachTCXIngress
	}
	return ebpf.AttachTCXEgress
}

// needsInside reports whether a decision depends on the end of a flow that
// NAT may have rewritten.
func (s *settings) needsInside() bool {
	for _, r := range s.Rules {
		if len(r.Ports) > 0 || len(r.Prefixes) > 0 {
			return true
		}
	}
	return s.ShareBy != config.ByFlow && s.Ingress == (s.ShareBy == config.ByDestination)
}

// tables are the maps that a reload keeps, unless it changes their size.
type tables struct {
	Flows, Newcomers, Hosts *ebpf.Map
}

func (t tables) byName() map[string]*ebpf.Map {
	return map[string]*ebpf.Map{bpfMapFlows: t.Flows, bpfMapNewcomers: t.Newcomers, bpfMapHosts: t.Hosts}
}

// program is the BPF program as loaded for one set of settings.
type program struct {
	tables
	code       *ebpf.Program
	collection *ebpf.Collection
	generation uint32
	limitation error
}

// load loads a program over the channel's maps and those of old, which may be nil. It
// prefers one that sees through NAT.
func load(s settings, ch *channel, old *program, scriptedClock bool) (*program, error) {
	// Loading leaves megabytes of garbage, and acnsd then allocates too little
	// for the collector to run soon.
	defer debug.FreeOSMemory()

	trie, err := compileRules(s.Rules)
	if err != nil {
		return nil, err
	}
	class, err := compileSelector(s.Class)
	if err != nil {
		return nil, err
	}
	generation := uint32(1)
	if old != nil {
		generation += old.generation
	}
	spec, err := newSpec(s, trie, class, generation, scriptedClock)
	if err != nil {
		return nil, explain(err)
	}
	keep := map[string]*ebpf.Map{bpfMapControl: ch.controlMap, bpfMapFlowOrders: ch.ordersMap, bpfMapState: ch.stateMap}
	if old != nil {
		for name, m := range old.byName() {
			if m.MaxEntries() == spec.Maps[name].MaxEntries {
				keep[name] = m
			}
		}
	}

	needs := "the kernel's BTF and conntrack"
	p, natErr := loadOne(spec, bpfProgAcnsNatLookup, keep)
	if s.Ingress {
		needs += ", and CAP_SYS_ADMIN if conntrack is a module"
	} else if natErr != nil && !shortage.Is(natErr) {
		p, natErr = loadOne(spec, bpfProgAcnsNat, keep)
	}
	if shortage.Is(natErr) {
		return nil, explain(natErr)
	} else if natErr != nil {
		if p, err = loadOne(spec, bpfProgAcnsGovern, keep); err != nil {
			return nil, explain(err)
		}
		if s.needsInside() {
			p.limitation = fmt.Errorf("rules and host sharing see the outside addresses of flows behind NAT; "+
				"for the inside ones the ebpf dataplane needs %s: %w", needs, natErr)
		}
	}
	p.generation = generation
	return p, nil
}

func newSpec(s settings, trie []ebpf.MapKV, class *bpfSelector, generation uint32, scriptedClock bool) (*ebpf.CollectionSpec, error) {
	spec, err := loadBpf()
	if err != nil {
		return nil, err
	}
	var parts bpfSpecs
	if err := spec.Assign(&parts); err != nil {
		return nil, err
	}
	// Like flowtable, keep an eighth of the table turning over for newcomers.
	parts.Flows.MaxEntries = uint32(s.MaxFlows)
	parts.Newcomers.MaxEntries = uint32(max(s.MaxFlows/8, min(s.MaxFlows, 1024)))
	parts.Hosts.MaxEntries = uint32(max(s.MaxHosts(), 1))
	parts.Rules.MaxEntries, parts.Rules.Contents = uint32(len(trie)), trie

	var priorities [maxRules]int8
	for i, r := range s.Rules {
		priorities[i] = int8(r.Priority)
	}
	return spec, errors.Join(
		parts.Generation.Set(generation),
		parts.HasRules.Set(len(s.Rules) > 0),
		parts.RulePriorities.Set(priorities),
		parts.Htb.Set(class),
		parts.IgnoreDscp.Set(s.IgnoreDSCP),
		parts.Ingress.Set(s.Ingress),
		parts.ShareBy.Set(uint8(s.ShareBy)),
		parts.WatchOnly.Set(s.WatchOnly),
		parts.ScriptedClock.Set(scriptedClock),
	)
}

func loadOne(spec *ebpf.CollectionSpec, name string, keep map[string]*ebpf.Map) (*program, error) {
	spec = spec.Copy()
	spec.Programs = map[string]*ebpf.ProgramSpec{name: spec.Programs[name]}
	if err := shortage.RoomFor(spec); err != nil {
		return nil, err
	}
	c, err := ebpf.NewCollectionWithOptions(spec, ebpf.CollectionOptions{MapReplacements: keep})
	if err != nil {
		return nil, err
	}
	return &program{
		tables:     tables{Flows: c.Maps[bpfMapFlows], Newcomers: c.Maps[bpfMapNewcomers], Hosts: c.Maps[bpfMapHosts]},
		code:       c.Programs[name],
		collection: c,
	}, nil
}

// attach puts the program nearest to the wire, where packets have the ACNS
// bits of an agent on the same machine.
func (p *program) attach(index int, hook ebpf.AttachType) (link.Link, error) {
	if err := shortage.Room(1); err != nil {
		return nil, explain(err)
	}
	anchor := link.Tail()
	if hook == ebpf.AttachTCXIngress {
		anchor = link.Head()
	}
	l, err := link.AttachTCX(link.TCXOptions{Interface: index, Program: p.code, Attach: hook, Anchor: anchor})
	if err != nil {
		return nil, explain(err)
	}
	return l, nil
}

func (p *program) close() { p.collection.Close() }
