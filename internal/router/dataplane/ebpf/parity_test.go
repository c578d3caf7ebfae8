package ebpf

import (
	"bytes"
	"cmp"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"

	"acns/config"
	"acns/flowtable"
	"acns/internal/lab/packettest"
	"acns/internal/router/dataplane"
	"acns/internal/router/dataplane/engine"
	"acns/internal/router/dataplane/packet"
	"acns/internal/status"
	"acns/marker"
	"acns/protocol"
)

// twins are the two dataplanes, fed alike. The engine ranks flows itself, and the
// program is told each flow's rank as the control loop would tell it.
type twins struct {
	*rig
	user    *engine.Engine
	decoder *packet.Decoder
	policy  engine.Config
	orders  map[flowtable.Key]dataplane.Order
	hosts   map[[16]byte]numberedHost
	numbers uint16 // given to hosts so far
}

type numberedHost struct {
	number uint16
	seenAt time.Duration
}

var ethernetWire = packet.NewWire(1500, ethernetLen, marker.Framing{})

func newTwins(t testing.TB, cfg config.Router, b config.Bottleneck) *twins {
	t.Helper()
	policy := engine.NewConfig(cfg, b, ethernetWire)
	return &twins{
		rig: newRig(t, cfg, b), user: engine.New(policy), decoder: packet.NewDecoder(),
		policy: policy, orders: map[flowtable.Key]dataplane.Order{}, hosts: map[[16]byte]numberedHost{},
	}
}

func (w *twins) configure(cfg config.Router, b config.Bottleneck) {
	w.t.Helper()
	must(w.t, w.Configure(cfg, b))
	w.policy = engine.NewConfig(cfg, b, ethernetWire)
	w.user.Reconfigure(w.policy)
}

// order reaches the program with the flow's next packet.
func (w *twins) order(key flowtable.Key, o dataplane.Order) {
	w.orders[key] = o
	w.user.Order(key, o)
}

// ranked returns the order of a packet's flow, with its rank.
func (w *twins) ranked(h *packet.Header, q marker.Queue) dataplane.Order {
	o := w.orders[h.Key]
	o.Ranked, o.Priority = true, w.policy.Priority(&h.Key, h.DSCP)
	if w.policy.ShareBy == config.ByFlow {
		return o
	}
	address := w.policy.Host(&h.Key)
	host, known := w.hosts[address]
	if q.Level == 0 { // else the engine does not look at the host
		if !known || w.now-host.seenAt >= flowtable.IdleTimeout {
			w.numbers++
			host.number = w.numbers
		}
		w.hosts[address] = numberedHost{host.number, w.now}
	}
	o.Host = host.number
	return o
}

// both returns the engine's action, and the packet as the program leaves it.
func (w *twins) both(ip []byte, q marker.Queue) (marker.Action, []byte) {
	w.t.Helper()
	w.setQueue(q)
	h := w.decoder.Decode(ip, 0)
	if h != nil {
		w.Order(h.Key, h.Key, w.ranked(h, q))
		defer w.Order(h.Key, h.Key, dataplane.Order{}) // some tests have more flows than may have orders
	}
	return w.user.Decide(w.now, h, q), w.send(ip)
}

// compare fails unless both report the same counters and flows.
func (w *twins) compare() {
	w.t.Helper()
	got, want := w.Traffic(), w.user.Traffic(w.now)
	got.Flows = want.Flows // each removes the expired ones in its own time
	if got != want {
		w.t.Fatalf("at %v the counters differ:\nC  %+v\nGo %+v", w.now, got, want)
	}
	if got, want := w.Target(), w.user.Target(w.now); got != want {
		w.t.Fatalf("at %v the target is %v in C and %v in Go", w.now, got, want)
	}
	gotFlows, wantFlows := sorted(w.Flows()), sorted(w.user.Flows(w.now))
	if len(gotFlows) != len(wantFlows) {
		w.t.Fatalf("at %v C has %d flows and Go has %d", w.now, len(gotFlows), len(wantFlows))
	}
	for i := range wantFlows {
		if gotFlows[i] != wantFlows[i] {
			w.t.Fatalf("at %v a flow differs:\nC  %+v\nGo %+v", w.now, gotFlows[i], wantFlows[i])
		}
	}
}

func sorted(flows []status.Flow) []status.Flow {
	slices.SortFunc(flows, func(a, b status.Flow) int {
		return cmp.Or(a.Source.Compare(b.Source), a.Destination.Compare(b.Destination), cmp.Compare(a.Protocol, b.Protocol))
	})
	return flows
}

// after returns the packet that an action leaves, built from scratch.
func after(s packettest.Spec, action marker.Action) []byte {
	switch action {
	case marker.Pass, marker.Normal:
	case marker.Freeze, marker.Mark:
		s.Bits.ECN = protocol.CE
	case marker.Fallback:
		s.Bits = protocol.Data{ECN: protocol.CE}
	case marker.Drop:
		return nil
	}
	return s.Bytes()
}

// sender is a flow with a crude rate control, and random habits.
type sender struct {
	spec      packettest.Spec
	rate      float64 // bytes a second
	obeys     bool
	asks      float64 // the part of its packets that are requests
	next, end time.Duration
	sent      int
}

func newSender(random *rand.Rand, now, life time.Duration, link marker.Rate) *sender {
	pick := func(values ...int) int { return values[random.IntN(len(values))] }
	src := netip.AddrFrom4([4]byte{10, 0, 0, byte(random.IntN(3))})
	dst := netip.AddrFrom4([4]byte{192, 0, 2, byte(random.IntN(3))})
	spec := packettest.Spec{Options: pick(0, 0, 8), Fragment: uint16(pick(0, 0, 0, 0, 0, 0, 0, 0x2000))}
	if random.IntN(2) == 0 {
		src = netip.AddrFrom16([16]byte{0xfd, 15: src.As4()[3]})
		dst = netip.AddrFrom16([16]byte{0x20, 0x01, 0x0d, 0xb8, 15: dst.As4()[3]})
		spec = packettest.Spec{Extensions: [][]uint8{nil, nil, nil, {0}, {0, 60, 43}, {44}}[random.IntN(6)]}
	}
	spec.Src, spec.Dst = netip.AddrPortFrom(src, uint16(40000+random.IntN(4))), netip.AddrPortFrom(dst, uint16(pick(22, 443, 5060)))
	spec.Protocol, spec.DSCP = uint8(pick(6, 6, 6, 6, 6, 17, 50)), uint8(pick(0, 0, 0, 1, 8, 26, 46, 63))
	spec.Bits.ECN, spec.Payload = protocol.ECN(pick(0, 0, 1, 2, 2, 2)), pick(0, 160, 1380, 1380, 1380, 1380, 3000)
	return &sender{
		spec: spec, rate: float64(link) * random.Float64() * random.Float64(), obeys: random.IntN(6) > 0,
		asks: float64(pick(0, 0, 1, 2, 2)) / 2, sent: pick(0, 0, 1),
		next: now, end: now + time.Duration(float64(life)*random.ExpFloat64()),
	}
}

func (s *sender) packet(random *rand.Rand, now time.Duration) packettest.Spec {
	if random.IntN(2000) == 0 {
		s.spec.DSCP, s.spec.Bits.ECN, s.asks = uint8(random.IntN(64)), protocol.ECN(random.IntN(3)), 0
	}
	p := s.spec
	p.Flags = protocol.ACK
	p.Bits.CMT = p.Bits.ECN != protocol.NotECT && random.Float64() < s.asks
	switch n := random.IntN(200); {
	case s.sent == 0:
		p.Flags, p.Payload = []protocol.TCPFlags{protocol.SYN, protocol.SYN | protocol.ACK | protocol.ECE | protocol.TCPCMT}[n%2], 0
	case now >= s.end, n == 0:
		p.Flags |= []protocol.TCPFlags{protocol.FIN, protocol.RST}[random.IntN(2)]
	case n < 4:
		p.Bits = protocol.Data{} // a retransmission
	case n < 8 && p.Bits.ECN != protocol.NotECT:
		p.Bits.ECN = protocol.CE // an earlier router's answer
	}
	s.sent++
	return p
}

func (s *sender) react(random *rand.Rand, action marker.Action, size int, link marker.Rate) {
	if s.obeys {
		s.rate *= [...]float64{1.004, 1.01, 1, 0.98, 0.7, 0.7}[action]
	}
	s.rate = min(max(s.rate, float64(link)/200), 2*float64(link))
	s.next += time.Duration(float64(max(size, 400)) / s.rate * 2 * random.Float64() * float64(time.Second))
}

// randomOrder returns the zero Order half of the time.
func randomOrder(random *rand.Rand, link marker.Rate) dataplane.Order {
	if random.IntN(2) == 0 {
		return dataplane.Order{}
	}
	return dataplane.Order{Share: link * marker.Rate(random.IntN(20)) / 16, Conduct: marker.Conduct(random.IntN(3)), Pass: random.IntN(2) == 0}
}

// runTraffic sends packets of ever-changing flows through a FIFO. midway is
// called once, halfway.
func (w *twins) runTraffic(random *rand.Rand, packets int, q marker.Queue, midway func()) {
	w.t.Helper()
	life := time.Duration(float64(packets) / 6 * fullFrame / float64(q.Rate) * float64(time.Second))
	senders := make([]*sender, 5)
	for i := range senders {
		senders[i] = newSender(random, w.now, life, q.Rate)
	}
	var drained time.Duration
	for n := range packets {
		s := slices.MinFunc(senders, func(a, b *sender) int { return cmp.Compare(a.next, b.next) })
		w.now = max(w.now, s.next)
		if random.IntN(packets/4) == 0 {
			w.now += []time.Duration{300 * ms, 1500 * ms, flowtable.Linger, flowtable.IdleTimeout}[random.IntN(4)]
			must(w.t, w.sweep())
		}
		s.next = w.now
		q.Backlog = uint32(max(drained-w.now, 0).Seconds() * float64(q.Rate))
		found := q
		if n/4000%2 == 1 { // the control loop divides the link
			found.Level, found.Target = q.Rate/marker.Rate(1+n/500%8), time.Duration(n/1000%4)*ms
		}
		if n%5000 >= 4990 {
			found.Rate = 0
		}

		spec := s.packet(random, w.now)
		ip := spec.Bytes()
		action, out := w.both(ip, found)
		if !bytes.Equal(out, after(spec, action)) {
			w.compare()
			w.t.Fatalf("packet %d, %+v: Go says %v, and C leaves %x", n, spec, action, out[:min(len(out), 100)])
		}
		if size := len(ip) + ethernetLen; action != marker.Drop && q.Backlog+uint32(size) <= q.Limit {
			drained = max(drained, w.now) + time.Duration(size)*time.Second/time.Duration(q.Rate)
		}
		if s.react(random, action, len(ip), q.Rate); w.now >= s.end {
			*s = *newSender(random, w.now, life, q.Rate)
		}
		if h := w.decoder.Decode(ip, 0); random.IntN(400) == 0 {
			w.order(h.Key, randomOrder(random, q.Rate))
		}
		if n%200 == 0 {
			w.compare()
		}
		if n == packets/2 && midway != nil {
			midway()
		}
	}
	w.compare()
}

func TestParity(t *testing.T) {
	rules := []config.Rule{
		{Ports: []config.PortRange{{First: 5000, Last: 5100}}, DSCPs: []uint8{0, 46}, Priority: 60},
		{Prefixes: []netip.Prefix{netip.MustParsePrefix("10.0.0.2/31"), netip.MustParsePrefix("fd00::1/128")}, Priority: marker.Background},
	}
	type edit func(*config.Router, *config.Bottleneck)
	paper := func(c *config.Router, _ *config.Bottleneck) { c.Law.Law = marker.Paper }
	var mu sync.Mutex
	var seen [marker.Paper + 1][5]uint64 // for each law, the actions but Pass
	pending := 0                         // stays above zero if a case fails or -run leaves it out
	t.Cleanup(func() {
		for law, actions := range seen {
			if pending == 0 && slices.Contains(actions[:], 0) {
				t.Errorf("the traffic did not call for every action of the %v law: %v", marker.Law(law), actions)
			}
		}
	})
	for seed, c := range []struct {
		name          string
		rate          marker.Rate
		limit         uint32
		first, reload edit
	}{
		{"share", 10 * mbit, 126_000, nil, nil},
		{"paper", 10 * mbit, 126_000, paper, nil},
		{"paper, deep", 2 * mbit, 400_000, paper, func(c *config.Router, _ *config.Bottleneck) { c.Law.FreezeFrom = marker.One / 2 }},
		{"slow and shallow", mbit, 20_000, nil, nil},
		{"fast", 1000 * mbit, 2_000_000, nil, func(_ *config.Router, b *config.Bottleneck) { b.Target = 200 * time.Microsecond }},
		{"rules by source", 20 * mbit, 500_000, func(c *config.Router, b *config.Bottleneck) {
			c.Rules, b.ShareBy = rules, config.BySource
		}, func(_ *config.Router, b *config.Bottleneck) { b.IgnoreDSCP = true }},
		{"paper by source", 10 * mbit, 126_000, func(c *config.Router, b *config.Bottleneck) {
			c.Law.Law, c.Rules, b.ShareBy = marker.Paper, rules, config.BySource
		}, nil},
		{"download by destination", 5 * mbit, 60_000, func(_ *config.Router, b *config.Bottleneck) {
			b.Ingress, b.ShareBy = true, config.ByDestination
		}, func(c *config.Router, _ *config.Bottleneck) { c.Rules = rules }},
		{"watched, then not", 10 * mbit, 126_000, func(c *config.Router, _ *config.Bottleneck) {
			c.WatchOnly = true
		}, func(c *config.Router, _ *config.Bottleneck) {
			c.WatchOnly, c.MaxFlows = false, 500
			c.Law.PriorityFactor, c.Law.AgeFactor, c.Law.PriorityScale = marker.One, 0, 40
		}},
	} {
		pending++
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			cfg, b := testConfig(), config.Bottleneck{Interface: "wan"}
			if c.first != nil {
				c.first(&cfg, &b)
			}
			w := newTwins(t, cfg, b)
			w.runTraffic(rand.New(rand.NewPCG(uint64(seed), 1)), 30_000, marker.Queue{Limit: c.limit, Rate: c.rate}, func() {
				if c.reload != nil {
					c.reload(&cfg, &b)
					w.configure(cfg, b)
				}
			})
			mu.Lock()
			defer mu.Unlock()
			pending--
			n := w.Traffic()
			for i, count := range []uint64{n.Normal, n.Freeze, n.Fallback, n.Marked, n.Dropped} {
				seen[cfg.Law.Law][i] += count
			}
		})
	}
}

func TestSteeredFlowIsLeftAloneWhileItsOrderLasts(t *testing.T) {
	w, spec := newTwins(t, testConfig(), config.Bottleneck{}), bulk(1)
	spec.Bits = protocol.Data{}
	key := w.decoder.Decode(spec.Bytes(), 0).Key
	drops := func() (n int) {
		for range 1000 {
			w.now += ms
			if _, out := w.both(spec.Bytes(), marker.Queue{Backlog: 100_000, Limit: 126_000, Rate: 10 * mbit}); out == nil {
				n++
			}
		}
		w.compare()
		return n
	}
	if drops() == 0 {
		t.Error("a flow without an order was spared")
	}
	if w.order(key, dataplane.Order{Pass: true}); drops() != 0 || w.Flows()[0].Held || w.Flows()[0].RateBPS < 10e6 {
		t.Errorf("the steered flow lost packets, or is misreported: %+v", w.Flows())
	}
	if w.order(key, dataplane.Order{}); drops() == 0 {
		t.Error("the flow is spared after its order was taken back")
	}
}

func TestParityOnDamagedHeaders(t *testing.T) {
	cfg := testConfig()
	cfg.MaxFlows = 16384
	w, random := newTwins(t, cfg, config.Bottleneck{}), rand.New(rand.NewPCG(1, 2))
	for range 10_000 {
		spec := newSender(random, 0, 0, 0).spec
		spec.Payload, spec.Bits.CMT = 400, true
		if random.IntN(10) == 0 {
			spec.Extensions = slices.Repeat([]uint8{43, 60}, 3+random.IntN(3))
		}
		ip := spec.Bytes()
		for range 1 + random.IntN(4) {
			ip[random.IntN(1+random.IntN(80))] = []byte{0, 6, 17, 43, 44, byte(random.Uint32()), byte(random.Uint32())}[random.IntN(7)]
		}
		if random.IntN(2) == 0 {
			ip = ip[:61+random.IntN(60)] // longer than a frame that may be padded
		}
		w.now += 100 * time.Microsecond
		if action, out := w.both(ip, marker.Queue{Backlog: 20_000, Limit: 126_000, Rate: 10 * mbit}); (out == nil) != (action == marker.Drop) {
			t.Fatalf("Go says %v to %x, and C leaves %x", action, ip, out)
		}
	}
	if w.compare(); w.Traffic().Unparsed == 0 {
		t.Error("no header was damaged beyond reading")
	}
}
