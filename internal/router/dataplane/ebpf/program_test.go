package ebpf

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"

	"acns/config"
	"acns/flowtable"
	"acns/internal/lab/roottest"
	"acns/internal/router/conditioner"
	"acns/internal/router/dataplane"
	"acns/internal/router/dataplane/packet"
	"acns/internal/status"
	"acns/marker"
	"acns/protocol"
)

func (r *rig) observe(backlog uint32) {
	r.Observe(func() dataplane.Reading {
		return dataplane.Reading{Queue: marker.Queue{Backlog: backlog, Limit: 126_000, Rate: 10 * mbit}, Burst: 2 * fullFrame}
	})
}

// level returns the program's estimate of the backlog after its latest packet.
func (r *rig) level() int {
	r.t.Helper()
	s, err := r.channel.state()
	must(r.t, err)
	return int(s.Backlog.Level / int64(time.Second))
}

func TestBacklogIsCarriedForward(t *testing.T) {
	r, ip := newRig(t, testConfig(), config.Bottleneck{}), bulk(1).Bytes()
	step := func(what string, want int) {
		t.Helper()
		if r.send(ip); r.level() != want+fullFrame {
			t.Errorf("%s: the packet found %d bytes, want %d", what, r.level()-fullFrame, want)
		}
	}
	r.observe(20_000)
	step("a reading raises it to within a frame", 20_000-fullFrame)
	step("arrivals add", 20_000)
	r.now += 8 * ms
	step("time drains", 10_000+fullFrame)
	r.observe(14_000)
	step("a reading that agrees changes nothing", 10_000+2*fullFrame)
	r.observe(5000)
	r.now += 2 * ms
	step("a reading lowers it, and drains too", 2500)
	r.Observe(func() dataplane.Reading {
		r.send(ip)
		return dataplane.Reading{Queue: marker.Queue{Limit: 126_000, Rate: 10 * mbit}, Burst: 2 * fullFrame}
	})
	step("a packet that the reading may have missed stays", fullFrame)
	r.now += 100 * ms
	step("an idle shaper gathers tokens", -2*fullFrame)
	aggregate := bulk(1)
	aggregate.Payload *= 2
	r.send(aggregate.Bytes())
	r.observe(20_000)
	step("the head of the queue may be an aggregate", 20_000-2*fullFrame)
}

func TestStaleReadingLetsEverythingPass(t *testing.T) {
	r := newRig(t, testConfig(), config.Bottleneck{})
	flood := bulk(2)
	flood.Bits = protocol.Data{}
	// Each flow alone overloads the link. It returns the packets changed or dropped.
	overload := func(d time.Duration) (touched int) {
		for end := r.now + d; r.now < end; r.now += ms {
			for _, ip := range [][]byte{bulk(1).Bytes(), flood.Bytes()} {
				if !bytes.Equal(r.send(ip), ip) {
					touched++
				}
			}
		}
		return touched
	}
	if n := overload(100 * ms); n != 0 {
		t.Errorf("%d packets were touched before the first reading", n)
	}
	r.observe(100_000)
	if overload(dataplane.StaleAfter+ms) == 0 {
		t.Error("no packet was touched under a fresh reading")
	}
	if n := overload(time.Second); n != 0 {
		t.Errorf("%d packets were touched under a stale reading", n)
	}
	r.observe(100_000)
	if overload(50*ms) == 0 {
		t.Error("no packet was touched after the readings returned")
	}
	r.Observe(func() dataplane.Reading { return dataplane.Reading{} })
	if n := overload(50 * ms); n != 0 {
		t.Errorf("%d packets were touched after a reading failed", n)
	}
}

func TestFrames(t *testing.T) {
	r := newRig(t, testConfig(), config.Bottleneck{})
	r.Observe(func() dataplane.Reading {
		return dataplane.Reading{Queue: marker.Queue{Rate: mbit}, Framing: marker.Framing{Overhead: 10}}
	})
	charged := func(frame []byte) uint64 {
		before := r.Traffic().Bytes
		if !bytes.Equal(r.sendFrame(frame), frame) {
			t.Error("the frame was changed")
		}
		return r.Traffic().Bytes - before
	}
	frame, ack := frameOf(bulk(1).Bytes()), bulk(1)
	ack.Protocol, ack.Payload = 17, 0
	for name, c := range map[string]struct {
		frame   []byte
		gsoSize uint32
		want    uint64
	}{
		"full":      {frame, 0, fullFrame + 10},
		"aggregate": {frame, 500, 1448 + 3*(52+ethernetLen+10)},
		"tagged":    {slices.Concat(frame[:12], []byte{0x88, 0xa8, 0, 1, 0x81, 0, 0, 2}, frame[12:]), 0, fullFrame + 10},
		"padded":    {append(frameOf(ack.Bytes()), make([]byte, 18)...), 0, 28 + ethernetLen + 10},
		"ARP":       {slices.Concat(frame[:12], []byte{8, 6}, frame[14:60]), 0, 0},
	} {
		r.skb.GSOSize = c.gsoSize
		if got := charged(c.frame); got != c.want {
			t.Errorf("%s: charged %d bytes, want %d", name, got, c.want)
		}
	}
	if n := r.Traffic(); n.Flows != 2 || n.Unparsed != 0 {
		t.Errorf("%+v", n)
	}

	for _, f := range []marker.Framing{{Overhead: 4, MinFrame: 64}, {Overhead: -4, Cells: marker.ATM}, {Overhead: 16, Cells: marker.PTM}, {Overhead: -64}} {
		r.Observe(func() dataplane.Reading { return dataplane.Reading{Queue: marker.Queue{Rate: mbit}, Framing: f} })
		for ack.Payload = 0; ack.Payload < 300; ack.Payload++ {
			frame := frameOf(ack.Bytes())
			for _, r.skb.GSOSize = range []uint32{0, 100} {
				want := f.AggregateSize(uint32(len(frame)), ethernetLen+28, r.skb.GSOSize)
				if got := charged(frame); got != uint64(want) {
					t.Fatalf("%+v: C charges %d for %d bytes in segments of %d, and Go %d", f, got, len(frame), r.skb.GSOSize, want)
				}
			}
		}
	}
}

func TestSelectorAgreesWithGo(t *testing.T) {
	r, random := newRig(t, testConfig(), config.Bottleneck{}), rand.New(rand.NewPCG(5, 6))
	s := r.settings
	s.Class = &dataplane.Selector{Default: true}
	for i := range dataplane.MaxMatches {
		m := dataplane.Match{
			Priority: random.Uint32N(4), IPVersion: []uint8{0, 4, 6}[i%3],
			Mark: random.Uint32N(2), MarkMask: 1, Selected: random.IntN(2) == 0,
		}
		for j := range dataplane.MaxWords {
			word := dataplane.Word{Offset: uint16(random.IntN(130))}
			if j < 4 {
				word.Offset, word.Mask = 12, 1<<random.IntN(8)
				word.Value = random.Uint32() & word.Mask
			}
			m.Words = append(m.Words, word)
		}
		s.Class.Matches = append(s.Class.Matches, m)
	}
	must(t, r.apply(s))

	const packets = 2000
	var want uint64
	for n := range packets {
		spec := bulk(random.IntN(256))
		spec.Payload = random.IntN(200)
		r.skb.Priority, r.skb.Mark = random.Uint32N(4), random.Uint32()
		if s.Class.Selects(r.skb.Priority, r.skb.Mark, spec.Bytes()) {
			want++
		}
		if r.send(spec.Bytes()); r.Traffic().Packets != want {
			t.Fatalf("packet %d: the program has seen %d packets, want %d", n, r.Traffic().Packets, want)
		}
	}
	if want == 0 || want == packets {
		t.Errorf("%d of %d packets were selected", want, packets)
	}
}

func TestFloodSparesEstablishedFlows(t *testing.T) {
	const established, flood = 100, 10_000
	for _, repeats := range []int{1, flowtable.ProvenAfter} {
		r := newRig(t, testConfig(), config.Bottleneck{})
		born := r.now
		for n := range established * flowtable.ProvenAfter {
			r.send(bulk(n % established).Bytes())
		}
		for n := range flood / repeats {
			syn := bulk(established + n)
			syn.Flags, syn.Payload = protocol.SYN, 0
			for range repeats {
				r.now += 200 * time.Microsecond
				r.send(syn.Bytes())
			}
			if n%2000 == 0 {
				must(t, r.sweep())
			}
		}
		survivors := 0
		for _, f := range r.Flows() {
			if f.AgeSeconds == (r.now - born).Seconds() {
				survivors++
			}
		}
		if n := r.Traffic(); survivors != established || n.Flows != testConfig().MaxFlows || n.FlowsRefused == 0 || (n.FlowsEvicted > 0) != (repeats == 1) {
			t.Errorf("%d packets a spoofed flow: %d of %d flows survive; %+v", repeats, survivors, established, n)
		}

		// Once the flood has gone quiet there is room again.
		r.now += flowtable.QuietAfter
		must(t, r.sweep())
		before := r.Traffic()
		if r.send(bulk(1 << 20).Bytes()); r.Traffic().FlowsRefused != before.FlowsRefused || before.Flows < established {
			t.Errorf("%d packets a spoofed flow: after the flood, %+v", repeats, r.Traffic())
		}
	}
}

func TestNoMoreFlowsAreShownThanTheTableHolds(t *testing.T) {
	r, size := newRig(t, testConfig(), config.Bottleneck{}), testConfig().MaxFlows
	must(t, r.record(size, 0)) // as a walk may count a table that is not quite full
	r.send(bulk(1).Bytes())
	if got := r.Traffic().Flows; got != size {
		t.Errorf("%d flows are shown in a table of %d", got, size)
	}
}

func TestSweepRemovesWhatHasExpired(t *testing.T) {
	r := newRig(t, testConfig(), config.Bottleneck{})
	fin := bulk(2)
	fin.Flags |= protocol.FIN
	r.send(bulk(1).Bytes())
	r.send(fin.Bytes())
	start := r.now
	for _, c := range []struct {
		after time.Duration
		flows int
	}{{flowtable.Linger - 1, 2}, {flowtable.Linger, 1}, {flowtable.IdleTimeout, 0}} {
		r.now = start + c.after
		must(t, r.sweep())
		if n := r.Traffic(); n.Flows != c.flows || n.FlowsEvicted != 0 {
			t.Errorf("after %v: %+v", c.after, n)
		}
	}
}

func TestShrinkingKeepsEstablishedFlows(t *testing.T) {
	cfg := testConfig()
	r := newRig(t, cfg, config.Bottleneck{})
	for n := range 500 {
		r.send(bulk(n).Bytes())
		r.send(bulk(0).Bytes())
	}
	cfg.MaxFlows = 1
	must(t, r.Configure(cfg, config.Bottleneck{}))
	if flows, n := r.Flows(), r.Traffic(); len(flows) != 1 || flows[0].Source != bulk(0).Src || n.Flows != 1 || n.FlowsEvicted != 499 {
		t.Errorf("%+v, %+v", flows, n)
	}
}

func TestAFlowFitsIn256Bytes(t *testing.T) {
	const limit = 256
	cfg := testConfig()
	cfg.MaxFlows = 1 << 16
	r := newRig(t, cfg, config.Bottleneck{})
	var total uint64
	for _, m := range []*ebpf.Map{r.program.Flows, r.program.Newcomers, r.program.Hosts} {
		info, err := m.Info()
		must(t, err)
		n, _ := info.Memlock()
		total += n
	}
	if each := total / uint64(cfg.MaxFlows); each > limit || each == 0 {
		t.Errorf("a flow takes %d bytes", each)
	}
}

// Linux 6.12 verifies 15,000 instructions, and 6.1 26,000. At 300,000 the verifier's
// states do not fit in a router of 128 MB. Linux 7.3 merges paths far better, so
// it takes an older kernel to show most growth. marker/bpf/marker.h has the remedy.
func TestTheProgramLoadsWithRoomToSpare(t *testing.T) {
	const limit = 60_000
	r := newRig(t, testConfig(), config.Bottleneck{})
	info, err := r.program.AcnsGovern.Info()
	must(t, err)
	n, _ := info.VerifiedInstructions()
	if t.Logf("%d instructions verified", n); n > limit {
		t.Error("the program is too hard to verify")
	}
	if f := (Driver{}).Check(testConfig())[0]; f.Level != status.OK {
		t.Errorf("%+v", f)
	}
}

func TestTheProgramNeedsNoBTFOfTheKernels(t *testing.T) {
	spec, err := loadBpf()
	must(t, err)
	for _, ins := range spec.Programs[bpfProgAcnsGovern].Instructions {
		if btf.CORERelocationMetadata(&ins) != nil || ins.IsKfuncCall() {
			t.Errorf("%v needs it", ins)
		}
	}
}

func TestAnOrderOverridesTheDSCP(t *testing.T) {
	r, spec := newRig(t, testConfig(), config.Bottleneck{}), bulk(1)
	spec.DSCP = 46
	key := packet.NewDecoder().Decode(spec.Bytes(), 0).Key
	for _, c := range []struct {
		order  dataplane.Order
		ignore bool
		want   int
	}{
		{dataplane.Order{}, false, 46},
		{dataplane.Order{Ranked: true}, false, 0},
		{dataplane.Order{Ranked: true, Priority: marker.Background, Host: 1<<16 - 1}, false, -1},
		{dataplane.Order{Ranked: true, Priority: 63}, true, 63},
		{dataplane.Order{}, true, 0},
	} {
		r.Order(key, key, c.order)
		must(t, r.Configure(testConfig(), config.Bottleneck{IgnoreDSCP: c.ignore})) // a reload keeps it
		if r.send(spec.Bytes()); r.Flows()[0].Priority != c.want {
			t.Errorf("%+v: the priority is %d", c, r.Flows()[0].Priority)
		}
	}
}

// BenchmarkProgram gives the program's own time for a packet, as the kernel
// measures it. Flows come in random order, one packet a run,
// so the cost of reading the clock twice is part of the figure.
func BenchmarkProgram(b *testing.B) {
	for _, flows := range []int{10, 1000, 100_000} {
		b.Run(fmt.Sprintf("flows=%d", flows), func(b *testing.B) {
			roottest.Require(b)
			cfg := testConfig()
			cfg.MaxFlows = 131072
			g, err := open(cfg, config.Bottleneck{}, clock{now: conditioner.Now})
			must(b, err)
			defer g.Close()
			must(b, g.channel.setDevice(ethernet))
			frame, random := frameOf(bulk(0).Bytes()), rand.New(rand.NewPCG(1, 2))
			var total time.Duration
			runs := 0
			send := func() {
				if runs++; runs%1000 == 1 {
					g.Observe(func() dataplane.Reading {
						return dataplane.Reading{Queue: marker.Queue{Limit: 1 << 24, Rate: 10_000 * mbit}}
					})
				}
				binary.BigEndian.PutUint32(frame[ethernetLen+12:], uint32(random.IntN(flows)))
				_, d, err := g.program.AcnsGovern.Benchmark(frame, 1, nil)
				if err != nil {
					b.Fatal(err)
				}
				total += d
			}
			for range 5 * flows {
				send()
			}
			total, runs = 0, 0
			for b.Loop() {
				send()
			}
			b.ReportMetric(float64(total)/float64(runs), "ns/op")
		})
	}
}
