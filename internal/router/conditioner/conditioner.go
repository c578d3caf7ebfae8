// Package conditioner is the control loop's hand in the kernel. Its two BPF programs
// see an interface's packets before they are queued. They count each flow, and carry
// out the loop's orders: they lower TCP's receive windows, pick each packet's lane,
// thin out ACKs and police floods. They work alike under both dataplanes, and need no
// BTF of the kernel's.
//
// Their table is mapped into this process, so reading a flow and giving it orders
// take no system call, unless the processor's caches forbid that (mapping.go). The
// programs go when acnsd dies. If it hangs, its orders lapse. Either way the next
// ACK carries the receiver's own window. The next acnsd steers the connections that
// are still open (resume.go).
package conditioner

import (
	"cmp"
	"errors"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"acns/internal/router/loop"
	"acns/internal/router/qdisc"
	"acns/internal/status"
)

// Conditioner serves one interface, and implements loop.Conditioner. Attach, Save and Close
// are called from one goroutine at a time, HasListing and the loop's methods from another
// and never after Close, and the rest from any.
type Conditioner struct {
	*program
	listings   listings
	nat        nat
	handshakes handshakes

	// What a mirror has failed to do, for the next turn. A flow is not listed again before
	// its release, so there are no more of those than the loop has followed.
	unreleased []entry
	listing    uint32
	unread     bool // the listing's place

	mu     sync.Mutex
	counts [2]struct{ untracked, lowered, thinned, policed, marked, dropped counter }
}

// New loads the programs, with a table that suits a flow table of maxFlows.
// They see nothing until Attach.
func New(maxFlows int) (*Conditioner, error) { return open(maxFlows, false, mapShared) }

func open(maxFlows int, scripted bool, mmap mapper) (*Conditioner, error) {
	p, err := loadProgram(maxFlows, scripted, mmap)
	if err != nil {
		return nil, err
	}
	c := &Conditioner{program: p}
	if p.tableMirror != nil {
		c.listings, err = openQueue(p.QueuedListings, p.Listings)
	} else {
		c.listings, err = openRing(p.Listings)
	}
	if err != nil {
		return nil, errors.Join(err, p.close())
	}
	return c, nil
}

// Attach puts the programs on an interface, or with the zero Link on none. It
// reports whether something had removed them.
func (c *Conditioner) Attach(link qdisc.Link) (repaired bool, err error) {
	c.setLink(link)
	return c.attach(link.Index)
}

func (p *program) setLink(link qdisc.Link) {
	for _, dir := range [...]direction{egress, ingress} {
		p.editSide(dir, func(to *bpfSide) {
			atomic.StoreUint32(&to.AllDecrypted, flag(dir == ingress && link.IsIPsec))
			atomic.StoreUint32(&to.Mtu, uint32(link.MTU))
			atomic.StoreUint32(&to.HeaderLen, uint32(link.HeaderLen))
		})
	}
}

func flag(set bool) uint32 {
	if set {
		return 1
	}
	return 0
}

// Close removes the programs.
func (c *Conditioner) Close() error {
	c.handshakes.save(Now(), c.wholeTable())
	return errors.Join(c.listings.close(), c.close(), c.nat.close())
}

// OnListing calls f, on a goroutine of its own, soon after a flow is listed while no other
// was waiting for Listed. The result must be closed before c is.
func (c *Conditioner) OnListing(f func()) (io.Closer, error) { return c.listings.watch(f) }

// HasListing reports whether Listed has a flow to return.
func (c *Conditioner) HasListing() bool { return c.unread || c.listings.waiting() }

// Listed implements loop.Conditioner.
func (c *Conditioner) Listed() loop.Entry {
	if !c.unread {
		if c.listing, c.unread = c.listings.next(); !c.unread {
			return nil
		}
	}
	place, dir := int(c.listing/2), direction(c.listing%2)
	if c.unread = !c.tableMirror.refresh(place); c.unread {
		return nil
	}
	return c.entry(place, dir)
}

// Unlisted implements loop.Conditioner.
func (c *Conditioner) Unlisted(dir loop.Direction) uint32 {
	c.sidesMirror.refresh(int(dir))
	return atomic.LoadUint32(&c.sides[dir].Unlisted)
}

// Dropped implements loop.Conditioner.
func (c *Conditioner) Dropped(dir loop.Direction) uint32 {
	c.sidesMirror.refresh(int(dir))
	return atomic.LoadUint32(&c.sides[dir].DroppedBytes)
}

// Order implements loop.Conditioner.
func (c *Conditioner) Order(now time.Duration, dir loop.Direction, o loop.Orders) {
	c.unreleased = slices.DeleteFunc(c.unreleased, entry.release)
	c.editSide(direction(dir), func(to *bpfSide) {
		to.order(o)
		atomic.StoreUint32(&to.OrderedAt, ticks(now))
	})
	to := &c.sides[dir]
	c.mu.Lock()
	defer c.mu.Unlock()
	n := &c.counts[dir]
	n.untracked.update(&to.Untracked)
	n.lowered.update(&to.Lowered)
	n.thinned.update(&to.Thinned)
	n.policed.update(&to.Policed)
	n.marked.update(&to.Marked)
	n.dropped.update(&to.Dropped)
}

func (to *bpfSide) order(o loop.Orders) {
	to.Framing.Overhead = int32(atomic.LoadUint32(&to.HeaderLen)) + o.Framing.Overhead
	to.Framing.MinFrame, to.Framing.Cells = o.Framing.MinFrame, uint16(o.Framing.Cells)
	atomic.StoreUint32(&to.LinkCost, costOf(o.Rate))
	atomic.StoreUint32(&to.FirstWindow, o.FirstWindow)
	atomic.StoreUint32(&to.FirstFlights, uint32(o.FirstFlights))
	atomic.StoreUint32(&to.AckStride, o.AckStride)
	if o.Express != 0 { // else packets keep coming, and must find the rest as it was
		for lane, at := range o.Drained {
			atomic.StoreUint32(&to.Drained[lane], ticks(at))
		}
		atomic.StoreUint32(&to.VacantLane, uint32(cmp.Or(o.Vacant, qdisc.BulkLane)))
		atomic.StoreUint32(&to.ByPriority, flag(o.ByPriority))
		atomic.StoreUint32(&to.SmallCost, costOf(max(o.Small, 1)))
		atomic.StoreUint32(&to.TunnelCost, costOf(max(o.Tunnel, 1)))
		atomic.StoreUint32(&to.LargeCost, costOf(max(o.Large, 1)))
	}
	atomic.StoreUint32(&to.LaneCost, costOf(o.Express))
}

// Status returns what the programs have done for one direction's bottleneck.
func (c *Conditioner) Status(dir loop.Direction) status.Conditioning {
	c.mu.Lock()
	defer c.mu.Unlock()
	own, back := &c.counts[dir], &c.counts[dir^1]
	return status.Conditioning{
		WindowsLowered: back.lowered.total, ACKsThinned: own.thinned.total, Policed: own.policed.total, Untracked: own.untracked.total,
		LaneMarked: own.marked.total, LaneDropped: own.dropped.total,
	}
}

// counter extends one of the program's, which wraps.
type counter struct {
	total uint64
	last  uint32
}

func (c *counter) update(from *uint32) {
	n := atomic.LoadUint32(from)
	// Two CPUs that count at once may take it a step back.
	if int32(n-c.last) > 0 {
		c.total, c.last = c.total+uint64(n-c.last), n
	}
}
