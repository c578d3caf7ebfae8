package engine

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"sync"
	"testing"
	"time"
	"unsafe"

	"go.uber.org/goleak"

	"acns/config"
	"acns/flowtable"
	"acns/internal/lab/packettest"
	"acns/internal/router/dataplane"
	"acns/internal/router/dataplane/packet"
	"acns/internal/status"
	"acns/marker"
	"acns/protocol"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const ms = time.Millisecond

var (
	idle    = marker.Queue{Limit: 126_000, Rate: 1_250_000}
	bloated = marker.Queue{Backlog: 50_000, Limit: 126_000, Rate: 1_250_000}
)

func testConfig() Config {
	return Config{Name: "wan", Law: marker.DefaultParams(), MaxFlows: 1024, Wire: packet.NewWire(1500, 14, marker.Framing{})}
}

// request returns a full request from host 10.0.0.0 + host to 192.0.2.1:443.
func request(host int, port uint16) *packet.Header {
	h := &packet.Header{
		Key: flowtable.Key{
			Src: [16]byte{10: 0xff, 0xff}, SrcPort: port,
			Dst: netip.MustParseAddr("192.0.2.1").As16(), DstPort: 443, Protocol: packet.TCP,
		},
		Bits: protocol.Data{ECN: protocol.ECT0, CMT: true}, Segment: true, Flags: protocol.ACK, Length: 1500, HeaderLen: 52,
	}
	binary.BigEndian.PutUint32(h.Key.Src[12:], 10<<24+uint32(host))
	return h
}

func control(h *packet.Header, flags protocol.TCPFlags) *packet.Header {
	h.Flags, h.Length, h.Bits = flags, h.HeaderLen, protocol.Data{}
	return h
}

// rig is an Engine on a fake clock.
type rig struct {
	*Engine
	now time.Duration
}

func newRig(cfg Config) *rig { return &rig{Engine: New(cfg), now: time.Hour} }

// run sends the packets in turn, one a millisecond, and counts the actions.
func (r *rig) run(d time.Duration, q marker.Queue, packets ...*packet.Header) map[marker.Action]uint64 {
	actions := map[marker.Action]uint64{}
	for n := range int(d / ms) {
		r.now += ms
		actions[r.Decide(r.now, packets[n%len(packets)], q)]++
	}
	return actions
}

func (r *rig) flow(t *testing.T, h *packet.Header) status.Flow {
	t.Helper()
	for _, f := range r.Flows(r.now) {
		if f.Source == h.Key.Source() && f.Destination == h.Key.Destination() {
			return f
		}
	}
	t.Fatalf("no flow from %v", h.Key.Source())
	return status.Flow{}
}

func TestCountersMatchActions(t *testing.T) {
	r, ecn, plain := newRig(testConfig()), request(2, 1), request(3, 1)
	ecn.Bits.CMT, plain.Bits = false, protocol.Data{}
	if r.Decide(r.now, nil, bloated) != marker.Pass {
		t.Error("an unreadable packet did not pass")
	}
	calm := r.run(300*ms, idle, request(1, 1), ecn, plain)
	busy := r.run(3*time.Second, bloated, request(1, 1), ecn, plain)
	want := status.Traffic{
		Packets: 3301, Bytes: 3300 * 1514, Unparsed: 1, Flows: 3,
		Normal: calm[marker.Normal] + busy[marker.Normal], Freeze: busy[marker.Freeze],
		Fallback: busy[marker.Fallback], Marked: busy[marker.Mark], Dropped: busy[marker.Drop],
	}
	if got := r.Traffic(r.now); got != want || min(got.Normal, got.Fallback, got.Marked, got.Dropped) == 0 {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
	if got := r.Traffic(r.now + flowtable.IdleTimeout); got.Flows != 0 {
		t.Errorf("%d flows outlive the timeout", got.Flows)
	}
}

func TestWatchOnlyCountsAndPasses(t *testing.T) {
	cfg := testConfig()
	cfg.WatchOnly = true
	r, plain := newRig(cfg), request(2, 1)
	plain.Bits = protocol.Data{}
	if actions := r.run(4*time.Second, bloated, request(1, 1), plain); len(actions) != 1 || actions[marker.Pass] == 0 {
		t.Errorf("actions: %v", actions)
	}
	if n := r.Traffic(r.now); n.Fallback == 0 || n.Dropped == 0 {
		t.Errorf("%+v", n)
	}
	if f := r.flow(t, plain); f.Held || f.RateBPS < 5_900_000 || f.RateBPS > 6_200_000 {
		t.Errorf("a flow of 6.06 Mbit/s reads %+v", f)
	}
}

func TestPriorities(t *testing.T) {
	cfg := testConfig()
	cfg.Rules = []config.Rule{
		{Ports: []config.PortRange{{First: 5060, Last: 5061}}, DSCPs: []uint8{46}, Priority: 63},
		{Ports: []config.PortRange{{First: 0, Last: 22}}, Priority: 40},
		{Prefixes: []netip.Prefix{netip.MustParsePrefix("10.0.1.0/24")}, Priority: marker.Background},
	}
	for _, c := range []struct {
		name           string
		host           int
		port           uint16
		dscp           uint8
		want, ignoring int
	}{
		{"DSCP alone", 1, 1000, 26, 26, 0},
		{"CS1 comes last", 1, 1000, 8, -1, 0},
		{"all of a rule's lists", 1, 5061, 46, 63, 0},
		{"only one of them", 1, 5061, 10, 10, 0},
		{"prefix", 256, 1000, 46, -1, -1},
		{"the first rule wins", 256, 22, 0, 40, 40},
		{"no port is not port zero", 1, 0, 0, 0, 0},
	} {
		forth, back := request(c.host, c.port), request(c.host, c.port)
		back.Key = flowtable.Key{Src: forth.Key.Dst, Dst: forth.Key.Src, SrcPort: 443, DstPort: c.port}
		cfg.IgnoreDSCP = false
		r := newRig(cfg)
		r.run(2*ms, idle, forth, back) // the DSCP changes in mid-flow
		forth.DSCP, back.DSCP = c.dscp, c.dscp
		for _, want := range []int{c.want, c.ignoring} {
			r.run(2*ms, idle, forth, back)
			if a, b := r.flow(t, forth).Priority, r.flow(t, back).Priority; a != want || b != want {
				t.Errorf("%s, ignoring DSCP %v: priorities %d and %d, want %d", c.name, cfg.IgnoreDSCP, a, b, want)
			}
			cfg.IgnoreDSCP = true
			r.Reconfigure(cfg)
		}
	}
}

func TestAPortMayBeOfOneProtocol(t *testing.T) {
	cfg := testConfig()
	cfg.Rules = []config.Rule{{TCPPorts: []config.PortRange{{First: 22, Last: 22}}, UDPPorts: []config.PortRange{{First: 9987, Last: 9987}}, Priority: 40}}
	for _, c := range []struct {
		protocol uint8
		port     uint16
		want     marker.Priority
	}{{packet.TCP, 22, 40}, {packet.UDP, 22, 0}, {packet.TCP, 9987, 0}, {packet.UDP, 9987, 40}, {50, 0, 0}} {
		if got := cfg.Priority(&flowtable.Key{Protocol: c.protocol, DstPort: c.port}, 0); got != c.want {
			t.Errorf("protocol %d, port %d: priority %d, want %d", c.protocol, c.port, got, c.want)
		}
	}
}

func TestManyConnectionsGainAHostNothing(t *testing.T) {
	for by, want := range map[config.ShareBy]float64{config.ByFlow: 1, config.BySource: 4, config.ByDestination: 1} {
		cfg := testConfig()
		cfg.ShareBy = by
		r, lone := newRig(cfg), request(1, 1)
		r.run(3*time.Second, idle, lone, request(2, 1), request(2, 2), request(2, 3), request(2, 4))
		if got := float64(r.flow(t, lone).ShareBPS) / float64(r.flow(t, request(2, 1)).ShareBPS); got < 0.8*want || got > 1.2*want {
			t.Errorf("sharing %d: a host's only flow gets %.2f times the share of one of four, want %v", by, got, want)
		}
	}
}

func TestOnlyAFlowSeenFromItsSYNIsYoung(t *testing.T) {
	r, young, midstream := newRig(testConfig()), request(1, 1), request(2, 1)
	r.Decide(r.now, control(request(1, 1), protocol.SYN), idle)
	r.run(300*ms, marker.Queue{Limit: idle.Limit, Rate: 10 * idle.Rate}, young, midstream) // no share exceeds the link
	if a, b := r.flow(t, young), r.flow(t, midstream); a.ShareBPS < 2*b.ShareBPS || b.Mode != "acns" || b.AgeSeconds > 0.3 {
		t.Errorf("young %+v\nmidstream %+v", a, b)
	}
}

func TestHandshakeSpeaksUntilDataDoes(t *testing.T) {
	r, data := newRig(testConfig()), request(1, 1)
	r.Decide(r.now, control(request(1, 1), protocol.SYN|protocol.ACK|protocol.ECE|protocol.TCPCMT), idle)
	if f := r.flow(t, data); f.Mode != "acns" || f.LastCommand != "none" || f.Protocol != "tcp" || f.Bottleneck != "wan" {
		t.Errorf("after the handshake: %+v", f)
	}
	data.Bits = protocol.Data{}
	r.Decide(r.now, data, idle)
	if f := r.flow(t, data); f.Mode != "plain" {
		t.Errorf("after plain data: %+v", f)
	}
}

func TestReconfigureKeepsFlows(t *testing.T) {
	cfg, h := testConfig(), request(1, 1)
	r := newRig(cfg)
	r.run(time.Second, idle, h)
	want := r.flow(t, h)
	for _, edit := range []func(){
		func() { cfg.Law.Law = marker.Paper },
		func() { cfg.ShareBy = config.BySource },
		func() { cfg.MaxFlows = 16 },
		func() { cfg.ShareBy = config.ByFlow },
	} {
		edit()
		if r.Reconfigure(cfg); r.flow(t, h) != want {
			t.Errorf("%+v: got %+v, want %+v", cfg, r.flow(t, h), want)
		}
	}
}

func TestFlowsWithoutRoomAreGovernedAsOne(t *testing.T) {
	cfg := testConfig()
	cfg.MaxFlows, cfg.ShareBy = 16, config.BySource
	r := newRig(cfg)
	for n := range 20_000 {
		r.now += 200 * time.Microsecond
		h := request(n, 1)
		h.Bits = protocol.Data{}
		r.Decide(r.now, h, bloated)
	}
	if n := r.Traffic(r.now); n.Flows != 16 || n.FlowsRefused == 0 || n.FlowsEvicted == 0 || n.Dropped < n.Packets/2 {
		t.Errorf("%+v", n)
	}
}

func TestReportsRunBesidePackets(t *testing.T) {
	cfg := testConfig()
	g := New(cfg)
	var wg sync.WaitGroup
	for range 2 {
		wg.Go(func() {
			for n := range 20_000 {
				g.Decide(time.Duration(n)*time.Microsecond, request(n%1000, 1), bloated)
			}
		})
	}
	for range 20 {
		g.Flows(0)
		g.Traffic(0)
		cfg.MaxFlows++
		g.Reconfigure(cfg)
	}
	wg.Wait()
	if n := g.Traffic(0); n.Packets != 40_000 || len(g.Flows(0)) != 1000 {
		t.Errorf("%+v", n)
	}
}

func TestCosts(t *testing.T) {
	const buckets = 16 // at most four references a flow
	if size := unsafe.Sizeof(flowtable.Entry[flow]{}) + buckets; size > 256 {
		t.Errorf("a flow takes %d bytes", size)
	}
	cfg := testConfig()
	cfg.ShareBy, cfg.Rules = config.BySource, []config.Rule{{Prefixes: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/24")}}}
	r, h := newRig(cfg), request(1, 1)
	if n := testing.AllocsPerRun(5000, func() {
		r.now += ms
		h.Key.SrcPort++
		r.Decide(r.now, h, bloated)
	}); n != 0 {
		t.Errorf("%v allocations a packet", n)
	}
}

// FuzzPacketPath checks that any bytes get a verdict that their header can bear.
func FuzzPacketPath(f *testing.F) {
	for _, src := range []string{"10.0.0.1:1", "[fd00::1]:1"} {
		for _, number := range []uint8{1, packet.TCP, packet.UDP} {
			ends := netip.MustParseAddrPort(src)
			f.Add(packettest.Spec{Src: ends, Dst: ends, Protocol: number, Bits: request(0, 0).Bits, Payload: 10}.Bytes(), uint32(1500))
		}
	}
	decoder := packet.NewDecoder()
	f.Fuzz(func(t *testing.T, data []byte, length uint32) {
		const maxAggregate = 512 << 10
		cfg := testConfig()
		cfg.MaxFlows = 1
		h := decoder.Decode(data, length%maxAggregate)
		for action := range newRig(cfg).run(300*ms, bloated, h) {
			switch {
			case action == marker.Pass:
			case h == nil,
				action == marker.Mark && h.Bits.ECN == protocol.NotECT,
				action >= marker.Normal && action <= marker.Fallback && (!h.Bits.Open() || h.Control()):
				t.Errorf("%v for %+v", action, h)
			}
		}
	})
}

// BenchmarkDecide takes packets of flows in random order, at a million a second.
func BenchmarkDecide(b *testing.B) {
	for _, flows := range []int{10, 1000, 100_000} {
		b.Run(fmt.Sprintf("flows=%d", flows), func(b *testing.B) {
			cfg := testConfig()
			cfg.MaxFlows = 131072
			r, h, random := newRig(cfg), request(0, 1), rand.New(rand.NewPCG(1, 2))
			send := func() {
				r.now += time.Microsecond
				binary.BigEndian.PutUint32(h.Key.Src[12:], uint32(random.IntN(flows)))
				r.Decide(r.now, h, marker.Queue{Backlog: 500_000, Limit: 1 << 24, Rate: 1_250_000_000})
			}
			for range 10 * flows {
				send()
			}
			for b.Loop() {
				send()
			}
		})
	}
}

func TestASteeredFlowIsSparedUnlessTheProcessorIsTheLimit(t *testing.T) {
	r, h := newRig(testConfig()), request(1, 1)
	h.Bits = protocol.Data{}
	r.run(10*ms, idle, h)
	r.Order(h.Key, dataplane.Order{Pass: true})
	if n := r.run(time.Second, bloated, h)[marker.Drop]; n != 0 {
		t.Errorf("it lost %d packets", n)
	}
	r.SetOverloaded(true)
	if r.run(time.Second, bloated, h)[marker.Drop] == 0 {
		t.Error("nothing slows it down while the processor is overloaded")
	}
}
