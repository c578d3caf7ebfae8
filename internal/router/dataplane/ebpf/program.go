package ebpf

import (
	"errors"
	"runtime/debug"

	"github.com/cilium/ebpf"

	"acns/internal/router/dataplane"
	"acns/internal/sys/aligned"
	"acns/internal/sys/shortage"
)

// settings are what the program is loaded with.
type settings struct {
	MaxFlows                       int
	Ingress, WatchOnly, IgnoreDSCP bool
	Class                          *dataplane.Selector
}

// hook returns where on its device the program belongs. A download that is
// only watched has no IFB device, and is seen as it arrives.
func (s *settings) hook() ebpf.AttachType {
	if s.Ingress && s.WatchOnly {
		return ebpf.AttachTCXIngress
	}
	return ebpf.AttachTCXEgress
}

// load loads a program over the channel's maps and those of old, which may be nil.
func load(s settings, ch *channel, old *bpfObjects, scriptedClock bool) (*bpfObjects, error) {
	// Loading leaves megabytes of garbage, and acnsd then allocates too little
	// for the collector to run soon.
	defer debug.FreeOSMemory()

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
	keep := map[string]*ebpf.Map{bpfMapControl: ch.Control, bpfMapFlowOrders: ch.Orders, bpfMapState: ch.State}
	if old != nil {
		if keep[bpfMapHosts] = old.Hosts; old.Flows.MaxEntries() == parts.Flows.MaxEntries {
			keep[bpfMapFlows], keep[bpfMapNewcomers] = old.Flows, old.Newcomers
		}
	}
	p := &bpfObjects{}
	if err = errors.Join(
		parts.Htb.Set(compileSelector(s.Class)), parts.IgnoreDscp.Set(s.IgnoreDSCP), parts.WatchOnly.Set(s.WatchOnly),
		parts.ScriptedClock.Set(scriptedClock), shortage.RoomFor(spec),
	); err == nil {
		err = aligned.Collection(spec).LoadAndAssign(p, &ebpf.CollectionOptions{MapReplacements: keep})
	}
	if err != nil {
		return nil, explain(err)
	}
	return p, nil
}
