package endhost

import (
	"errors"
	"fmt"
	"math"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/rlimit"

	"acns/internal/sys/shortage"
)

//go:generate ../scripts/bpf2go -type event -type reason -type mode -output-stem shim bpfShim bpf/shim.c

// shim is the header shim's programs and maps.
type shim struct{ bpfShimObjects }

func loadShimSpec(maxConnections int) (*ebpf.CollectionSpec, error) {
	if maxConnections < 1 || maxConnections > math.MaxInt32 {
		return nil, fmt.Errorf("max_connections is %d, and must be from 1 to %d", maxConnections, math.MaxInt32)
	}
	spec, err := loadBpfShim()
	if err != nil {
		return nil, err
	}
	spec.Maps["links"].MaxEntries = uint32(maxConnections)
	spec.Maps["connections"].MaxEntries = uint32(maxConnections)
	return spec, nil
}

func loadShim(maxConnections int) (*shim, error) {
	spec, err := loadShimSpec(maxConnections)
	if err != nil {
		return nil, err
	}
	// Kernels that are new enough for the rest have no such limit.
	_ = rlimit.RemoveMemlock()
	var s shim
	if err = shortage.RoomFor(spec); err == nil {
		err = spec.LoadAndAssign(&s.bpfShimObjects, nil)
	}
	if err != nil {
		return nil, explain("load the header shim", err)
	}
	return &s, nil
}

// shared returns the maps of bpf/link.h.
func (s *shim) shared() map[string]*ebpf.Map {
	return map[string]*ebpf.Map{"links": s.Links, "anchors": s.Anchors}
}

// eachEntry visits every entry of a table once. Batches follow the hash buckets,
// so unlike a walk from key to key they do not start over after a deletion.
func eachEntry[V bpfShimConnection | bpfShimLink](table *ebpf.Map, visit func(*bpfShimWireKey, *V)) error {
	const batch = 256
	keys, states := make([]bpfShimWireKey, batch), make([]V, batch)
	var cursor ebpf.MapBatchCursor
	for {
		n, err := table.BatchLookup(&cursor, keys, states, nil)
		for i := range n {
			visit(&keys[i], &states[i])
		}
		if errors.Is(err, ebpf.ErrKeyNotExist) {
			return nil
		} else if err != nil {
			return fmt.Errorf("read the connection table: %w", err)
		}
	}
}

func (s *shim) forget(key *bpfShimWireKey) error {
	for _, m := range []*ebpf.Map{s.Links, s.Connections} {
		if err := m.Delete(key); err != nil && !errors.Is(err, ebpf.ErrKeyNotExist) {
			return fmt.Errorf("remove a connection from the table: %w", err)
		}
	}
	return nil
}

// forgetIf removes the connections that gone selects.
func (s *shim) forgetIf(gone func(*bpfShimWireKey, *bpfShimConnection) bool) error {
	var failure error
	err := eachEntry(s.Connections, func(key *bpfShimWireKey, c *bpfShimConnection) {
		if failure == nil && gone(key, c) {
			failure = s.forget(key)
		}
	})
	return errors.Join(err, failure)
}

func (s *shim) forgetAll() error {
	return s.forgetIf(func(*bpfShimWireKey, *bpfShimConnection) bool { return true })
}
