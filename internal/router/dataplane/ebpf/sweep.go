package ebpf

import (
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/cilium/ebpf"

	"acns/flowtable"
)

const (
	sweepInterval = time.Second
	// A walk visits every bucket, which takes 9 ms of a small router for the default table. So
	// one that is under 1/sparseDivisor full is swept only at every sparseEvery intervals.
	sparseDivisor, sparseEvery = 16, 5
	// batchSize keeps the buffers of a walk to 50 kB.
	batchSize = 256
)

// census follows the size of the flow table between sweeps.
type census struct {
	mu      sync.Mutex
	size    int    // of the table
	flows   int    // at the last count
	net     uint64 // the program's additions less its evictions, at that time
	evicted uint64 // by this side
	skipped int    // sweeps in a row
}

// batch is the buffers of a walk.
type batch struct {
	keys   [batchSize]flowKey
	values [batchSize]bpfEntry
}

func (c *census) resize(size uint32) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.size = int(size)
}

// estimate takes the program's additions less its evictions. A count may be too high, since
// a walk can meet both an entry and the one that the program then puts in its place.
func (c *census) estimate(net uint64) int {
	return min(max(c.flows+int(int64(net-c.net)), 0), c.size)
}

// record notes a count of the flow table.
func (f *filter) record(flows, evicted int) error {
	s, err := f.channel.state()
	if err != nil {
		return err
	}
	f.census.mu.Lock()
	defer f.census.mu.Unlock()
	f.census.flows, f.census.net = flows, s.Counters.Added-s.Counters.Evicted
	f.census.evicted += uint64(evicted)
	return nil
}

// walk calls visit for each entry of a flow table that the program is using.
// visit may delete the entry. It needs f.mu.
func (f *filter) walk(m *ebpf.Map, visit func(*flowKey, *bpfEntry)) error {
	n := min(batchSize, m.MaxEntries())
	keys, values := f.batch.keys[:n], f.batch.values[:n]
	var cursor ebpf.MapBatchCursor
	for done := false; !done; {
		got, err := m.BatchLookup(&cursor, keys, values, nil)
		if done = errors.Is(err, ebpf.ErrKeyNotExist); err != nil && !done {
			return fmt.Errorf("read a table of the BPF program: %w", err)
		}
		for i := range got {
			visit(&keys[i], &values[i])
		}
	}
	return nil
}

func (e *bpfEntry) silence(now time.Duration) time.Duration { return now - time.Duration(e.LastSeen) }

// expired is false for an entry that the program has yet to fill in.
func (e *bpfEntry) expired(now time.Duration) bool {
	if e.Closing {
		return e.silence(now) >= flowtable.Linger
	}
	return e.Packets > 0 && e.silence(now) >= flowtable.IdleTimeout
}

// sweepIfDue is called in each sweepInterval. If a sweep fails the table fills, which
// FlowsRefused then shows.
func (f *filter) sweepIfDue() {
	flows, c := f.Traffic().Flows, &f.census
	c.mu.Lock()
	c.skipped++
	due := flows > c.size/sparseDivisor || flows > 0 && c.skipped >= sparseEvery
	if due {
		c.skipped = 0
	}
	c.mu.Unlock()
	if due {
		_ = f.sweep()
	}
}

// sweep removes what has expired, and quiet entries from a table that is more
// than seven eighths full.
func (f *filter) sweep() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	m, now := f.program.Flows, f.clock.now()
	var flows, proven, evicted int
	err := f.walk(m, func(key *flowKey, e *bpfEntry) {
		if e.expired(now) && m.Delete(key) == nil {
			return
		}
		if flows++; e.Packets >= flowtable.ProvenAfter {
			proven++
		}
	})
	if err != nil {
		return err
	}
	crowded := int(m.MaxEntries() - (m.MaxEntries()+7)/8)
	if flows <= crowded {
		return f.record(flows, 0)
	}
	// An established flow goes only if such flows alone crowd the table.
	err = f.walk(m, func(key *flowKey, e *bpfEntry) {
		established := e.Packets >= flowtable.ProvenAfter
		if e.Packets == 0 || e.silence(now) < flowtable.QuietAfter || established && proven <= crowded || m.Delete(key) != nil {
			return
		}
		if evicted++; established {
			proven--
		}
	})
	return errors.Join(err, f.record(flows-evicted, evicted))
}

// moveFlows copies the flows into a table of another size, established ones first.
func (f *filter) moveFlows(from, to *ebpf.Map) error {
	flows, evicted := 0, 0
	for _, established := range []bool{true, false} {
		err := f.walk(from, func(key *flowKey, e *bpfEntry) {
			switch {
			case established != (e.Packets >= flowtable.ProvenAfter):
			case to.Put(key, e) == nil:
				flows++
			default:
				evicted++
			}
		})
		if err != nil {
			return err
		}
	}
	return f.record(flows, evicted)
}
