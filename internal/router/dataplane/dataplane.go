// Package dataplane is the contract between acnsd and the code that does its
// per-packet work.
package dataplane

import (
	"log/slog"
	"time"

	"acns/config"
	"acns/flowtable"
	"acns/internal/status"
	"acns/marker"
)

// StaleAfter is how long a Reading may be carried forward. Past it, every
// packet passes. A queue with a busy flow is read several times within it.
const StaleAfter = 200 * time.Millisecond

// LargestDecay makes the largest packet fade from the estimate of a backlog
// over some tens of readings.
const LargestDecay = 32

// Driver is one way to do the per-packet work.
type Driver interface {
	// Check examines the kernel as Start would, and changes nothing.
	Check(cfg config.Router) []status.Finding
	// NeedsNetfilter reports whether packets that skip netfilter pass unseen.
	NeedsNetfilter() bool
	// Start returns a Dataplane that governs nothing yet.
	Start(cfg config.Router, log *slog.Logger) (Dataplane, error)
	// Clean removes what the dataplane has in the kernel, also after a crash.
	Clean() error
}

// Dataplane holds what the Governors of one router share. It serves one
// goroutine at a time, the one that also attaches and closes the Governors.
type Dataplane interface {
	// Govern returns a Governor that sees no packet until Attach and Sync.
	Govern(cfg config.Router, b config.Bottleneck) (Governor, error)
	// Sync completes the calls of Attach since the last one. It is called after any
	// change to the machine, and reports whether it had to mend something.
	Sync() (repaired bool, err error)
	// Stalled reports whether packets may be passing unseen until Sync has been called
	// twice. It is cheap, and is called once a second.
	Stalled() bool
	// Writer names the way in which commands are written. A warning says that
	// there is none, and what to do. It may be called from any goroutine.
	Writer() (name, warning string)
	// Bypass sends no more packets to the Governors, which can then be closed
	// without losing any.
	Bypass() error
	Close() error
}

// Governor does the per-packet work of one bottleneck.
//
// Configure, Attach and Close are called from one goroutine at a time, Observe
// from another and never after Close, and the rest from any.
type Governor interface {
	// Configure applies new settings and keeps the flows and their ages.
	Configure(cfg config.Router, b config.Bottleneck) error
	// Attach puts the governor in the path of a device's packets. It is called
	// again and again, mostly with the same Device, and reports whether it
	// had to mend an attachment that something else had removed.
	Attach(device Device) (repaired bool, err error)
	// Observe calls read once, which may block, and adopts the result. Packets
	// that pass meanwhile may or may not be part of the backlog read.
	Observe(read func() Reading)
	// Order replaces a flow's order, and with the zero Order removes it. wire is the
	// flow's key as on the interface, and inside its key before source NAT or after
	// destination NAT. It must not block.
	Order(wire, inside flowtable.Key, o Order)
	// NeedsRanks reports whether it has a flow's priority and host only from its
	// Order, and so needs a control loop even where that has nothing else to do.
	NeedsRanks() bool
	// Traffic must be called about once a second, since it also keeps in the table the
	// flows that go past.
	Traffic() status.Traffic
	// Overruns returns how often packets passed unseen for want of time.
	Overruns() uint64
	// Target returns the delay that the law is holding, or zero on an idle link.
	Target() time.Duration
	Flows() []status.Flow
	Close() error
}

// MaxOrders is how many flows of one bottleneck may have an Order. A server
// renews that many every 20 ms, within the control loop's budget.
const MaxOrders = 2048

// Order is what the control loop has decided for a busy flow.
type Order struct {
	Share   marker.Rate
	Conduct marker.Conduct
	// Pass says that other means hold the flow to its share, such as its window.
	Pass bool
	// Apart says that it has an own lane, and so adds nothing to the Reading's queue.
	Apart bool
	// Judged says that the law may have to act on its packets, so none may go past it.
	Judged bool
	// Ranked says that Priority and Host are set. Host numbers the hosts of the flows
	// that have orders, from 1, and is zero when sharing by flow.
	Ranked   bool
	Priority marker.Priority
	Host     uint16
}

// Interface is the network interface that a bottleneck's configuration names.
type Interface struct {
	Name       string
	Index      int
	Bridge     bool
	BridgePort bool
}

// Device is the device whose egress holds a bottleneck's queue. For a download
// that is the IFB device.
type Device struct {
	Interface Interface // zero while it does not exist
	Index     int       // zero while there is no queue
	MTU       int
	// HeaderLen is the length of the link-layer header in front of the IP
	// header: 14 on Ethernet and 0 on a raw-IP link. An IFB device carries
	// the frames of the interface that feeds it.
	HeaderLen int
	// Class picks the packets that enter the queue, when that is one HTB class
	// among others. The rest pass unseen. Nil picks all. The pointer changes
	// only when the Selector does.
	Class *Selector
}

// Reading is the state of a queue at one moment. The zero Reading means that
// there is none to trust.
type Reading struct {
	marker.Queue
	// Burst is how many bytes an idle shaper lets through without queueing.
	Burst uint32
	// Framing is what the shaper charges for a frame, link-layer header included.
	Framing marker.Framing
	// Entered is the bytes that have ever joined the queue.
	Entered uint64
	// Waives says that the law would pass all packets, other than ACNS requests and those
	// of the flows whose Orders have Judged. So a dataplane may let them go past it.
	Waives bool
}
