package nfqueue

import (
	"bytes"
	"log/slog"
	"slices"
	"testing"

	nfqueue "github.com/florianl/go-nfqueue/v2"
	"github.com/mdlayher/netlink"
	"go.uber.org/goleak"

	"acns/config"
	"acns/internal/router/dataplane"
	"acns/internal/router/dataplane/writer"
	"acns/marker"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const testMask = 0x0f00

// udpHead is the start of a 1500-byte UDP datagram.
var udpHead = []byte{
	0x45, 0, 0x05, 0xdc, 0, 0, 0, 0, 64, 17, 0, 0, 10, 0, 0, 1, 10, 0, 0, 2,
	0x10, 0, 0x20, 0, 0x05, 0xc8, 0, 0,
}

func testWorker(tb testing.TB) *worker {
	tb.Helper()
	cfg := config.DefaultRouter()
	cfg.MarkMask, cfg.MaxFlows = testMask, 64
	g := newPool(cfg, config.Bottleneck{Interface: "wan"}, &shared{
		log: slog.New(slog.DiscardHandler), marks: testMask, writes: func(int) writer.Abilities { return writer.Everything },
	})
	if _, err := g.Attach(dataplane.Device{Index: 1, MTU: 1500, HeaderLen: 14}); err != nil {
		tb.Fatal(err)
	}
	g.Observe(func() dataplane.Reading {
		return dataplane.Reading{Queue: marker.Queue{Backlog: 62_500, Limit: 125_000, Rate: 1_250_000}}
	})
	return newWorker(g, 7)
}

// packetMessage builds what the kernel sends, with another encoder than ours.
func packetMessage(tb testing.TB, id, mark uint32, head []byte) []byte {
	tb.Helper()
	ae := netlink.NewAttributeEncoder()
	ae.ByteOrder = be
	ae.Bytes(attrPacketHeader, append(be.AppendUint32(nil, id), 8, 0, 4))
	ae.Uint32(attrMark, mark)
	ae.Uint32(attrPriority, 0x10010)
	ae.Uint32(attrFullLength, 1500)
	ae.Bytes(attrPayload, head)
	attrs, err := ae.Encode()
	if err != nil {
		tb.Fatal(err)
	}
	return append(appendHeaders(nil, msgPacket, 0, 7), attrs...)
}

type release struct{ id, verdict, mark uint32 }

// kernel plays the kernel's part: it returns the packets that the messages
// release from a queue of ids, in order.
func kernel(tb testing.TB, ids []uint32, messages []byte) (released []release, count int) {
	tb.Helper()
	for ; len(messages) > 0; count++ {
		size, typ := native.Uint32(messages), native.Uint16(messages[4:])
		body := messages[headersLen:size]
		messages = messages[size:]
		attrs, err := netlink.UnmarshalAttributes(body)
		if err != nil || attrs[0].Type != attrVerdictHeader {
			tb.Fatalf("bad verdict %x: %v", body, err)
		}
		r := release{verdict: be.Uint32(attrs[0].Data), id: be.Uint32(attrs[0].Data[4:])}
		if len(attrs) > 1 {
			r.mark = be.Uint32(attrs[1].Data)
		}
		last := slices.Index(ids, r.id)
		first := last
		if typ == msgVerdictBatch {
			first = 0
		}
		for _, id := range ids[first : last+1] {
			released = append(released, release{id, r.verdict, r.mark})
		}
		ids = slices.Delete(slices.Clone(ids), first, last+1)
	}
	return released, count
}

func TestParsePacket(t *testing.T) {
	var p queued
	if !p.parse(packetMessage(t, 42, 0xabc, udpHead)) {
		t.Fatal("not taken for a packet")
	}
	if p.id != 42 || p.mark != 0xabc || p.priority != 0x10010 || p.length != 1500 || !bytes.Equal(p.head, udpHead) {
		t.Errorf("parsed %+v", p)
	}
	if msg := packetMessage(t, 43, 0, udpHead); !p.parse(msg[:len(msg)-5]) || p.id != 43 || p.head != nil {
		t.Errorf("a cut message gave %+v, want its id and no head", p)
	}
}

func TestVerdictsKeepOrderAndForeignMarkBits(t *testing.T) {
	const accept, drop, theirs = nfqueue.NfAccept, nfqueue.NfDrop, 0x8000_0001
	w := testWorker(t)
	steps := []struct {
		action marker.Action
		mark   uint32
		want   release
	}{
		{marker.Pass, theirs, release{1, accept, theirs | 0x100}}, // renews the lease
		{marker.Pass, theirs, release{2, accept, 0}},
		{marker.Normal, 0, release{3, accept, 0}},
		{marker.Freeze, theirs, release{4, accept, theirs | 0x200}},
		{marker.Pass, 0, release{5, accept, 0}},
		{marker.Drop, 0, release{6, drop, 0}},
		{marker.Fallback, 0, release{7, accept, 0x300}},
		{marker.Mark, 0, release{8, accept, 0x200}},
		{marker.Pass, 0x301, release{9, accept, 0x101}}, // must not become a command
		{marker.Pass, 0, release{10, accept, 0}},
	}
	var ids []uint32
	var want []release
	for _, s := range steps {
		w.answer(0, &queued{id: s.want.id, mark: s.mark}, &ruling{action: s.action})
		ids, want = append(ids, s.want.id), append(want, s.want)
	}
	got, messages := kernel(t, ids, w.verdicts.take())
	if !slices.Equal(got, want) {
		t.Errorf("released\n%x, want\n%x", got, want)
	}
	if messages != len(steps)-1 {
		t.Errorf("%d messages; the two passes in a row should share one", messages)
	}
}

func TestPacketsOfOtherClassesPassUnseen(t *testing.T) {
	w := testWorker(t)
	class := &dataplane.Selector{Matches: []dataplane.Match{{Priority: 0x10010, Selected: true}}}
	if _, err := w.pool.Attach(dataplane.Device{Index: 1, MTU: 1500, Class: class}); err != nil {
		t.Fatal(err)
	}
	sent, _ := w.judge([]queued{{id: 1, head: udpHead, length: 1500}, {id: 2, head: udpHead, length: 1500, priority: 0x10010}})
	if seen := w.pool.Traffic().Packets; seen != 1 || sent != 1500 {
		t.Errorf("saw %d packets and %d bytes, want 1 and 1500", seen, sent)
	}
}

func fullBatch(tb testing.TB) func() {
	tb.Helper()
	w, msg := testWorker(tb), packetMessage(tb, 1, 0, udpHead)
	return func() {
		for i := range w.packets {
			w.packets[i].parse(msg)
		}
		w.judge(w.packets[:])
		w.verdicts.take()
	}
}

func TestBatchAllocatesNothing(t *testing.T) {
	if n := testing.AllocsPerRun(100, fullBatch(t)); n != 0 {
		t.Errorf("%v allocations a batch", n)
	}
}

func BenchmarkBatch(b *testing.B) {
	batch := fullBatch(b)
	for b.Loop() {
		batch()
	}
	b.ReportMetric(float64(b.Elapsed())/float64(b.N)/batchSize, "ns/packet")
}

// Whatever is taken for a packet gets exactly one verdict.
func FuzzMessage(f *testing.F) {
	f.Add(packetMessage(f, 1, 0, udpHead))
	f.Add(packetMessage(f, 2, testMask, udpHead[:7]))
	f.Add(packetMessage(f, 3, 0, udpHead)[:30])
	f.Add(appendHeaders(nil, 2, 0, 0))
	w := testWorker(f)
	f.Fuzz(func(t *testing.T, msg []byte) {
		p := &w.packets[0]
		if !p.parse(msg) {
			isAck(msg)
			return
		}
		w.judge(w.packets[:1])
		if got, _ := kernel(t, []uint32{p.id}, w.verdicts.take()); len(got) != 1 {
			t.Errorf("released %v", got)
		}
	})
}

func TestAnOrderIsTakenBackAfterTheInterfaceHasJoinedABridge(t *testing.T) {
	w := testWorker(t)
	h := w.decoder.Decode(udpHead, 1500)
	wire := h.Key
	wire.SrcPort++
	share := func() uint64 {
		w.pool.engine.Decide(w.pool.now(), h, marker.Queue{Limit: 125_000, Rate: 1_250_000, Level: 1000})
		return w.pool.Flows()[0].ShareBPS
	}
	unordered := share()
	if w.pool.Order(wire, h.Key, dataplane.Order{Share: 500_000}); share() != 4_000_000 {
		t.Fatalf("the order's share is %d bit/s", share())
	}
	if _, err := w.pool.Attach(dataplane.Device{Interface: dataplane.Interface{BridgePort: true}}); err != nil {
		t.Fatal(err)
	}
	if w.pool.Order(wire, h.Key, dataplane.Order{}); share() > unordered {
		t.Errorf("the share is still %d bit/s", share())
	}
}
