package loop

import (
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"acns/config"
	"acns/flowtable"
	"acns/internal/router/dataplane"
	"acns/internal/router/dataplane/packet"
	"acns/internal/router/qdisc"
	"acns/internal/status"
	"acns/marker"
)

const (
	mbit     marker.Rate = 125_000
	linkRate             = 10 * mbit
)

// fakeKernel is one direction of an interface whose UDP flows send at set rates, into a
// queue of a set length. What needs a closed loop is tested in the lab's simulator.
type fakeKernel struct {
	*Loop
	dir      Direction
	rate     marker.Rate
	law      marker.Law
	now      time.Duration
	delay    time.Duration
	readAt   time.Duration
	unread   bool
	lanes    bool // the shaper has them
	drops    uint32
	flows    []*fakeFlow
	listing  []*fakeFlow
	unlisted float64

	conditioner Orders
	queue       fakeQueue
}

type fakeQueue struct {
	kernel *fakeKernel
	orders QueueOrders
	given  int // orders for flows
	flows  map[flowtable.Key]dataplane.Order
}

type fakeFlow struct {
	connection Connection
	dscp       uint8
	rate       marker.Rate
	bytes      float64
	listed     bool
	ordered    bool
	listAt     time.Duration
	order      FlowOrder
	lane       qdisc.Lane // that it waits in
	light      bool
	acns       bool
	lookedUp   bool
}

func newFakeKernel(dir Direction, log *slog.Logger) *fakeKernel {
	k := &fakeKernel{dir: dir, rate: linkRate, now: time.Hour}
	k.Loop, k.queue = New(k, log), fakeQueue{kernel: k, flows: map[flowtable.Key]dataplane.Order{}}
	k.configure()
	return k
}

func (k *fakeKernel) configure() {
	var b [2]*Bottleneck
	cfg := config.DefaultRouter()
	cfg.Law.Law = k.law
	b[k.dir] = NewBottleneck(cfg, config.Bottleneck{Interface: "wan", Ingress: k.dir == Download, Rate: k.rate, Steer: true, Express: true}, &k.queue)
	k.Configure(b[Upload], b[Download])
}

// send adds a flow that began long ago.
func (k *fakeKernel) send(rate marker.Rate, dscp uint8) *fakeFlow {
	key := flowtable.Key{Src: netip.MustParseAddr("10.0.0.1").As16(), SrcPort: uint16(1 + len(k.flows)), Dst: netip.MustParseAddr("192.0.2.1").As16(), Protocol: packet.UDP}
	f := &fakeFlow{connection: Connection{Direction: k.dir, Wire: key}, rate: rate, dscp: dscp}
	k.flows = append(k.flows, f)
	return f
}

func (k *fakeKernel) run(d time.Duration) {
	const relistAfter = 100 * time.Millisecond
	for end := k.now + d; k.now < end; {
		if !k.unread {
			k.readAt = k.now
		}
		_, interval := k.Turn(k.now)
		k.now += min(interval, lightInterval) // a listing would end a longer wait
		for _, f := range k.flows {
			if !f.listed && f.rate > 0 && k.now >= f.listAt {
				f.listed, f.listAt, k.listing = true, k.now+relistAfter, append(k.listing, f)
			}
			if bytes := float64(f.rate) * interval.Seconds(); f.ordered {
				f.bytes += bytes
			} else {
				k.unlisted += bytes
			}
		}
	}
}

func (k *fakeKernel) orderOf(f *fakeFlow) dataplane.Order { return k.queue.flows[f.connection.Wire] }

func (k *fakeKernel) status() (b status.Bottleneck) {
	k.Status(k.dir, &b)
	return b
}

func (k *fakeKernel) Listed() Entry {
	if len(k.listing) == 0 {
		return nil
	}
	f := k.listing[0]
	k.listing = k.listing[1:]
	return f
}

func (k *fakeKernel) Unlisted(d Direction) uint32 {
	if d != k.dir {
		return 0
	}
	return uint32(uint64(k.unlisted))
}

func (k *fakeKernel) Dropped(Direction) uint32 { return 0 }

func (k *fakeKernel) Order(_ time.Duration, d Direction, o Orders) {
	if d == k.dir {
		k.conditioner = o
	}
}

func (q *fakeQueue) Sample() (qdisc.Sample, time.Duration) {
	stats := qdisc.Stats{Drops: q.kernel.drops, Backlog: uint32(float64(q.kernel.rate) * q.kernel.delay.Seconds())}
	sample := qdisc.Sample{Stats: stats, Bulk: stats, Rate: q.kernel.rate, Lanes: q.kernel.lanes}
	if sample.Lanes {
		sample.Own = slices.Repeat([]qdisc.Stats{stats}, q.orders.OwnLanes)
	}
	return sample, q.kernel.readAt
}

func (q *fakeQueue) Order(o QueueOrders) { q.orders = o }

func (q *fakeQueue) OrderFlow(wire, _ flowtable.Key, o dataplane.Order) {
	q.given++
	if q.flows[wire] = o; o == (dataplane.Order{}) {
		delete(q.flows, wire)
	}
}

func (f *fakeFlow) Connection(time.Duration) Connection { return f.connection }
func (f *fakeFlow) Order(o FlowOrder)                   { f.ordered, f.order = true, o }
func (f *fakeFlow) Release()                            { f.listed, f.ordered, f.order = false, false, FlowOrder{} }

func (f *fakeFlow) Inside() (flowtable.Key, bool) {
	f.lookedUp = true
	return f.connection.Wire, true
}

func (f *fakeFlow) Counters(time.Duration) (Counters, bool) {
	return Counters{Bytes: uint32(uint64(f.bytes)), DSCP: f.dscp, Lane: f.lane, Light: f.light, ACNS: f.acns}, true
}
