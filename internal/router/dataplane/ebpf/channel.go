package ebpf

import (
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/cilium/ebpf"

	"acns/flowtable"
	"acns/internal/router/dataplane"
	"acns/internal/router/dataplane/packet"
	"acns/internal/sys/shortage"
	"acns/marker"
)

// lasting is the maps that outlive every reload.
type lasting struct {
	Control *ebpf.Map `ebpf:"control"`
	Orders  *ebpf.Map `ebpf:"flow_orders"`
	State   *ebpf.Map `ebpf:"state"`
}

// channel takes orders to the program, and brings its state back.
type channel struct {
	lasting

	mu      sync.Mutex
	control bpfControl
	device  dataplane.Device
	framing marker.Framing
}

func newChannel() (*channel, error) {
	spec, err := loadBpf()
	if err != nil {
		return nil, err
	}
	if err := shortage.RoomFor(spec); err != nil {
		return nil, err
	}
	c := &channel{}
	return c, spec.LoadAndAssign(&c.lasting, nil)
}

func (c *channel) setLaw(p marker.Params) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	to := &c.control.Orders.Params
	to.Law, to.Target, to.PriorityScale = uint32(p.Law), int64(p.Target), int32(p.PriorityScale)
	to.PriorityFactor, to.AgeFactor = uint32(p.PriorityFactor), uint32(p.AgeFactor)
	to.FreezeFrom, to.FallbackFrom = uint32(p.FreezeFrom), uint32(p.FallbackFrom)
	return c.publish()
}

func (c *channel) setDevice(l dataplane.Device) error {
	l.Interface = dataplane.Interface{} // no concern of the program
	c.mu.Lock()
	defer c.mu.Unlock()
	if l == c.device {
		return nil
	}
	c.device = l
	return c.publish()
}

// setReading passes on a reading that was taken between began and ended. before is
// the program's state at began.
func (c *channel) setReading(r dataplane.Reading, began, ended time.Duration, before *bpfState) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if r.Rate != 0 {
		c.framing = r.Framing
	}
	to := &c.control.Orders.Reading
	to.Began, to.Ended, to.Passed = int64(began), int64(ended), before.Backlog.Passed
	to.Rate, to.Limit, to.Burst = uint64(r.Rate), r.Limit, r.Burst
	to.Level, to.Target = uint64(r.Level), int64(r.Target)
	// The qdisc counts its head packet whole until it leaves, and an empty
	// one does not say how many tokens it has.
	to.Most, to.Least = int64(r.Backlog), -int64(r.Burst)
	if r.Backlog > 0 {
		// A shaper splits an aggregate that exceeds its burst.
		head := max(int64(c.framing.Size(uint32(c.device.MTU+c.device.HeaderLen))), int64(min(before.Backlog.Largest, r.Burst)))
		to.Least = max(to.Least, to.Most-head)
	}
	return c.publish()
}

// flowKey is the program's struct key, with the addresses as bytes.
type flowKey struct {
	Src, Dst         [16]byte
	SrcPort, DstPort uint16
	Protocol         uint32
}

// order cannot fail while the maps are open, since theirs has room for all orders.
func (c *channel) order(wire flowtable.Key, o dataplane.Order) {
	key := flowKey{wire.Src, wire.Dst, wire.SrcPort, wire.DstPort, uint32(wire.Protocol)}
	if o == (dataplane.Order{}) {
		_ = c.Orders.Delete(&key)
	} else {
		_ = c.Orders.Put(&key, &bpfFlowOrder{
			Share: uint64(o.Share), Conduct: uint8(o.Conduct), Pass: o.Pass, Apart: o.Apart,
			Ranked: o.Ranked, Priority: int8(o.Priority), Host: o.Host,
		})
	}
}

func (c *channel) publish() error {
	orders := &c.control.Orders
	orders.Link.Mtu, orders.Link.HeaderLen = uint32(c.device.MTU), uint32(c.device.HeaderLen)
	to, wire := &orders.Link.Framing, packet.NewWire(c.device.MTU, c.device.HeaderLen, c.framing)
	to.Overhead, to.MinFrame, to.Cells = wire.Overhead, wire.MinFrame, uint16(wire.Cells)
	orders.Version++
	if err := c.Control.Update(uint32(0), &c.control, ebpf.UpdateLock); err != nil {
		return fmt.Errorf("write to the BPF program: %w", err)
	}
	return nil
}

func (c *channel) state() (bpfState, error) {
	var s bpfState
	if err := c.State.LookupWithFlags(uint32(0), &s, ebpf.LookupLock); err != nil {
		return s, fmt.Errorf("read the BPF program's state: %w", err)
	}
	return s, nil
}

func (c *channel) close() error {
	return errors.Join(c.Control.Close(), c.Orders.Close(), c.State.Close())
}
