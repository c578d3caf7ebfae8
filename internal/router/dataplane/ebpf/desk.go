package ebpf

import (
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/cilium/ebpf"

	"acns/internal/router/dataplane"
	"acns/internal/sys/shortage"
	"acns/marker"
)

// desk is the two maps that outlive every reload: the one through which
// orders reach the program, and the one that holds the program's state.
type desk struct {
	controlMap, stateMap *ebpf.Map

	mu       sync.Mutex
	control  bpfControl
	link     dataplane.Link
	overhead int
}

// moment is when a reading was taken.
type moment struct {
	began, ended time.Duration
	passed       uint64 // the program's count of bytes at began
	largest      uint32 // of the packets that it has seen lately
}

func newDesk() (*desk, error) {
	spec, err := loadBpf()
	if err != nil {
		return nil, err
	}
	if err := shortage.RoomFor(spec); err != nil {
		return nil, err
	}
	var maps struct {
		Control *ebpf.Map `ebpf:"control"`
		State   *ebpf.Map `ebpf:"state"`
	}
	if err := spec.LoadAndAssign(&maps, nil); err != nil {
		return nil, err
	}
	return &desk{controlMap: maps.Control, stateMap: maps.State}, nil
}

func (d *desk) setLaw(p marker.Params) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	to := &d.control.Orders.Params
	to.Law, to.Target, to.PriorityScale = uint32(p.Law), int64(p.Target), int32(p.PriorityScale)
	to.PriorityFactor, to.AgeFactor = uint32(p.PriorityFactor), uint32(p.AgeFactor)
	to.FreezeFrom, to.FallbackFrom = uint32(p.FreezeFrom), uint32(p.FallbackFrom)
	return d.publish()
}

func (d *desk) setLink(l dataplane.Link) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if l == d.link {
		return nil
	}
	d.link = l
	return d.publish()
}

func (d *desk) setReading(r dataplane.Reading, m moment) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if r.Rate != 0 {
		d.overhead = r.Overhead
	}
	to := &d.control.Orders.Reading
	to.Began, to.Ended, to.Passed = int64(m.began), int64(m.ended), m.passed
	to.Rate, to.Limit, to.Burst = uint64(r.Rate), r.Limit, r.Burst
	// The qdisc counts its head packet whole until it leaves, and an empty
	// one does not say how many tokens it has.
	to.Most, to.Least = int64(r.Backlog), -int64(r.Burst)
	if r.Backlog > 0 {
		// A shaper splits an aggregate that exceeds its burst.
		head := max(int64(d.link.MTU+d.link.HeaderLen), int64(min(m.largest, r.Burst)))
		to.Least = max(to.Least, to.Most-head)
	}
	return d.publish()
}

func (d *desk) publish() error {
	orders := &d.control.Orders
	orders.Link.Mtu, orders.Link.HeaderLen = uint32(d.link.MTU), uint32(d.link.HeaderLen)
	orders.Link.Overhead = int32(d.link.HeaderLen + d.overhead)
	orders.Version++
	if err := d.controlMap.Update(uint32(0), &d.control, ebpf.UpdateLock); err != nil {
		return fmt.Errorf("write to the BPF program: %w", err)
	}
	return nil
}

func (d *desk) state() (bpfState, error) {
	var s bpfState
	if err := d.stateMap.LookupWithFlags(uint32(0), &s, ebpf.LookupLock); err != nil {
		return s, fmt.Errorf("read the BPF program's state: %w", err)
	}
	return s, nil
}

func (d *desk) close() error { return errors.Join(d.controlMap.Close(), d.stateMap.Close()) }
