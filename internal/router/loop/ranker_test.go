package loop

import (
	"log/slog"
	"net/netip"
	"testing"
	"time"

	"acns/config"
	"acns/flowtable"
	"acns/internal/router/dataplane"
	"acns/marker"
)

// rankedFlow is a busy upload from a host behind NAT.
type rankedFlow struct {
	Entry
	wire, inside flowtable.Key
	bytes        uint32
	gone, held   bool
}

func (f *rankedFlow) Connection(time.Duration) Connection { return Connection{Wire: f.wire} }
func (f *rankedFlow) Inside() (flowtable.Key, bool)       { return f.inside, true }
func (f *rankedFlow) Release()                            {}

func (f *rankedFlow) Counters(time.Duration) (Counters, bool) {
	f.bytes += 100_000
	return Counters{Bytes: f.bytes}, !f.gone
}

func (f *rankedFlow) Order(o FlowOrder) {
	f.held = f.held || o != (FlowOrder{})
}

// rankedKernel is a Conditioner that lists the flows it is given.
type rankedKernel struct {
	Conditioner
	waiting []Entry
	ordered bool
}

func (k *rankedKernel) Unlisted(Direction) uint32 { return 0 }
func (k *rankedKernel) Dropped(Direction) uint32  { return 0 }

func (k *rankedKernel) Order(_ time.Duration, _ Direction, o Orders) {
	k.ordered = k.ordered || o != Orders{}
}

func (k *rankedKernel) Listed() (e Entry) {
	if len(k.waiting) > 0 {
		e, k.waiting = k.waiting[0], k.waiting[1:]
	}
	return e
}

// rankedQueue keeps the flows' orders. A ranker must not read it.
type rankedQueue struct {
	Queue
	orders map[flowtable.Key]dataplane.Order
}

func (*rankedQueue) Order(QueueOrders) {}

func (q *rankedQueue) OrderFlow(wire, _ flowtable.Key, o dataplane.Order) {
	if q.orders[wire] = o; o == (dataplane.Order{}) {
		delete(q.orders, wire)
	}
}

func TestARankerGivesPrioritiesAndHostsAndNothingElse(t *testing.T) {
	cfg := config.DefaultRouter()
	cfg.Rules = []config.Rule{{Prefixes: []netip.Prefix{netip.MustParsePrefix("10.0.0.1/32")}, Priority: 40}}
	kernel, queue := &rankedKernel{}, &rankedQueue{orders: map[flowtable.Key]dataplane.Order{}}
	l, now := New(kernel, slog.New(slog.DiscardHandler)), time.Hour
	l.Configure(NewRanker(cfg, config.Bottleneck{ShareBy: config.BySource, Steer: true, Express: true}, queue), nil)
	turn := func() {
		t.Helper()
		now += restInterval
		if _, next := l.Turn(now); next < restInterval {
			t.Fatalf("the next turn is due in %v", next)
		}
	}
	var port uint16
	begin := func(host byte) *rankedFlow {
		t.Helper()
		port++
		f := &rankedFlow{wire: flowtable.Key{SrcPort: port}, inside: flowtable.Key{Src: netip.AddrFrom4([4]byte{10, 0, 0, host}).As16(), SrcPort: port}}
		kernel.waiting = append(kernel.waiting, f)
		turn()
		return f
	}
	want := func(f *rankedFlow, priority marker.Priority, host uint16) {
		t.Helper()
		if got := queue.orders[f.wire]; got != (dataplane.Order{Ranked: true, Priority: priority, Host: host}) || f.held || kernel.ordered {
			t.Fatalf("%v has the order %+v, want priority %d and host %d; held %v", f.inside.Source(), got, priority, host, f.held || kernel.ordered)
		}
	}

	first, passing, sibling, third := begin(1), begin(2), begin(1), begin(3)
	want(passing, 0, 2)
	// However many hosts come and go, their numbers stay small and apart.
	for host := range byte(200) {
		passing.gone = true
		turn()
		passing = begin(4 + host)
		want(passing, 0, 2)
	}
	want(first, 40, 1)
	want(sibling, 40, 1)
	want(third, 0, 3)

	l.Configure(nil, nil)
	if turn(); len(queue.orders) != 0 {
		t.Errorf("orders outlast the bottleneck: %v", queue.orders)
	}
}
