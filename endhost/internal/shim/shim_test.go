package shim

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	wire "acns/endhost/internal/wiretest"
	"acns/internal/lab/network"
	"acns/internal/lab/roottest"
	"acns/protocol"
)

// shimTest runs a test over a fresh shim in each IP version.
func shimTest(t *testing.T, test func(t *testing.T, r *shimRig)) {
	t.Helper()
	wire.Families(t, func(t *testing.T, host, peer netip.Addr) { test(t, newShimRig(t, host, peer, 64)) })
}

func TestShimEchoesEachCommandOnce(t *testing.T) {
	shimTest(t, func(t *testing.T, r *shimRig) {
		r.open()
		for _, step := range []struct {
			bits []protocol.Data
			echo protocol.TCPFlags
		}{
			{[]protocol.Data{wire.Request}, 0},
			{[]protocol.Data{wire.Freeze}, wire.ECE | wire.CMT},
			{[]protocol.Data{wire.Unasked}, 0},
			{[]protocol.Data{wire.Fallback}, wire.ECE},
			{[]protocol.Data{wire.Request}, 0},
			{[]protocol.Data{wire.Freeze, wire.Fallback, wire.Freeze, wire.Request}, wire.ECE},
			{nil, 0},
		} {
			for _, bits := range step.bits {
				r.receive(r.data(bits, 100))
			}
			r.echo(step.echo)
		}
		r.shim.wantEvent(t, "freeze_echoed", 1)
		r.shim.wantEvent(t, "fallback_echoed", 2)
	})
}

// TCP may have several packets in its backlog when it acknowledges the first.
func TestShimEchoesInTheACKThatCoversTheMark(t *testing.T) {
	shimTest(t, func(_ *testing.T, r *shimRig) {
		r.open()
		r.receive(r.data(wire.Request, 100))
		random := rand.New(rand.NewPCG(1, 2))
		kinds := []protocol.Data{wire.Unasked, wire.Request, wire.Freeze, wire.Fallback}
		echoes := []protocol.TCPFlags{0, 0, wire.ECE | wire.CMT, wire.ECE}
		var backlog []int
		for range 2000 {
			if kind := random.IntN(len(kinds)); len(backlog) < 12 && random.IntN(4) > 0 {
				r.receive(r.data(kinds[kind], 100))
				backlog = append(backlog, kind)
				continue
			}
			n := random.IntN(len(backlog) + 1)
			worst := slices.Max(append([]int{0}, backlog[:n]...))
			backlog = backlog[n:]
			ack := r.fromHost(wire.ACK)
			ack.Ack -= uint32(100 * len(backlog))
			r.out(ack, wire.ACK|echoes[worst])
		}
	})
}

func TestShimEchoesAcrossAHole(t *testing.T) {
	shimTest(t, func(_ *testing.T, r *shimRig) {
		r.open()
		lost := r.data(wire.Request, 100)
		r.receive(r.data(wire.Freeze, 100))
		ack := r.fromHost(wire.ACK)
		ack.Ack, ack.Options = lost.Seq, wire.SACK(lost.End(), r.peerNext)
		r.out(ack, wire.ACK|wire.ECE|wire.CMT)

		lost.Bits = protocol.Data{}
		r.in(lost)
		r.echo(0)
	})
}

// Nothing that the shim remembers may come back when the numbers do, after 4 GB.
func TestShimSurvivesTheSequenceSpace(t *testing.T) {
	shimTest(t, func(_ *testing.T, r *shimRig) {
		r.open()
		for _, quarters := range []int{4, 3} {
			r.wantACNS()
			r.peerNext -= 100
			for range quarters {
				r.peerNext += 1 << 30
				r.echo(0)
				r.receive(r.data(wire.Unasked, 100))
				r.echo(0)
				r.peerNext -= 100
			}
			r.peerNext += 100
		}
		r.wantACNS()
	})
}

func TestShimKeepsEveryLengthIntact(t *testing.T) {
	shimTest(t, func(_ *testing.T, r *shimRig) {
		r.open()
		for length := 1; length <= 1460; length++ {
			r.receive(r.data(wire.Freeze, length))
			reply := r.fromHost(wire.ACK)
			reply.Payload = wire.Payload(length)
			r.out(reply, wire.ACK|wire.ECE|wire.CMT)
			r.hostNext = reply.End()
		}
	})
}

func TestShimReadsTagsOptionsAndExtensionHeaders(t *testing.T) {
	shimTest(t, func(_ *testing.T, r *shimRig) {
		for r.tags = range 3 {
			for i, extensions := range [][]byte{nil, {unix.IPPROTO_HOPOPTS}, {unix.IPPROTO_HOPOPTS, unix.IPPROTO_ROUTING, unix.IPPROTO_DSTOPTS}} {
				r.template.IPOptions, r.template.Extensions = 20*i, extensions
				r.nextPort()
				r.open()
				r.wantACNS()
			}
		}
	})
}

func TestShimIgnoresEthernetPadding(t *testing.T) {
	r := newShimRig(t, netip.MustParseAddr("10.9.0.1"), netip.MustParseAddr("10.9.0.2"), 1)
	r.open()
	r.run(r.shim.objects.AcnsEthIn, slices.Concat(r.header(), r.data(wire.Freeze, 1).Packet(), make([]byte, 5)), nil)
	r.echo(wire.ECE | wire.CMT)
	r.receive(r.data(wire.Request, 1))
	r.echo(0)
}

func TestShimLeavesFragmentsAndAuthenticatedPacketsAlone(t *testing.T) {
	shimTest(t, func(t *testing.T, r *shimRig) {
		r.open()
		s := r.data(wire.Freeze, 100)
		for _, header := range []byte{unix.IPPROTO_FRAGMENT, unix.IPPROTO_AH} {
			s.Extensions = []byte{header}
			packet := s.Packet()
			if s.Src.Addr().Is4() {
				packet[6] |= 0x20
			}
			if frame := slices.Concat(r.header(), packet); !bytes.Equal(r.run(r.shim.objects.AcnsEthIn, frame, nil), frame) {
				t.Errorf("changed % x", frame)
			}
		}
	})
}

func TestShimLeavesForwardedPacketsAlone(t *testing.T) {
	shimTest(t, func(t *testing.T, r *shimRig) {
		const ingressIfindex = 36 // its offset in struct __sk_buff
		forwarded := binary.NativeEndian.AppendUint32(make([]byte, ingressIfindex), 7)
		r.in(r.fromPeer(wire.Offer))
		r.peerNext++
		frame := slices.Concat(r.header(), r.fromHost(wire.SYN|wire.ACK|wire.ECE).Packet())
		if !bytes.Equal(r.run(r.shim.objects.AcnsEthOut, frame, forwarded), frame) {
			t.Error("accepted on behalf of another host")
		}
		r.hostNext++
		r.in(r.data(wire.Freeze, 100))
		r.shim.wantEntries(t, 0)
	})
}

func TestShimAcceptsOnlyOffers(t *testing.T) {
	shimTest(t, func(t *testing.T, r *shimRig) {
		for _, c := range []struct{ syn, reply protocol.TCPFlags }{
			{wire.SYN, 0},
			{wire.SYN | wire.ECE | wire.CWR, wire.ECE},
			{wire.SYN | wire.CMT, 0},
			{wire.Offer, 0},                                      // TCP refuses ECN
			{wire.SYN | wire.ECE | wire.CWR | wire.AE, wire.CWR}, // Accurate ECN
			{wire.SYN | wire.ECE | wire.CWR | wire.AE, wire.ECE},
			{wire.Offer | wire.AE, wire.ECE},
		} {
			r.nextPort()
			r.shake(c.syn, wire.SYN|wire.ACK|c.reply, wire.SYN|wire.ACK|c.reply)
			r.wantPlain()
		}
		r.shim.wantEvent(t, "negotiated_acns", 0)
		r.shim.wantEvent(t, "negotiated_ecn", 4)
		r.shim.wantEvent(t, "negotiated_plain", 3)
	})
}

func TestShimLeavesSignedConnectionsAlone(t *testing.T) {
	shimTest(t, func(t *testing.T, r *shimRig) {
		for _, kind := range []byte{19, 29} {
			r.template.Options = append([]byte{1, 1, kind, 18}, make([]byte, 16)...)
			r.nextPort()
			r.shake(wire.Offer, wire.SYN|wire.ACK|wire.ECE, wire.SYN|wire.ACK|wire.ECE)
			r.wantPlain()
		}
		r.shim.wantEvent(t, "signed", 2)
	})
}

func TestShimRetreatsWithEachSYNACK(t *testing.T) {
	shimTest(t, func(t *testing.T, r *shimRig) {
		r.in(r.fromPeer(wire.Offer))
		r.peerNext++
		for _, want := range []protocol.TCPFlags{wire.Accept, wire.Accept, wire.Accept, wire.SYN | wire.ACK | wire.ECE, wire.SYN | wire.ACK, wire.SYN | wire.ACK} {
			r.out(r.fromHost(wire.SYN|wire.ACK|wire.ECE), want)
		}
		r.hostNext++
		r.in(r.fromPeer(wire.ACK))
		r.shim.wantEvent(t, "handshake_lost", 1)

		// TCP still believes in ECN, and the peer does not.
		s := r.fromHost(wire.ACK)
		s.Bits, s.Payload = wire.Unasked, wire.Payload(10)
		r.pass(r.shim.objects.AcnsEthOut, s, protocol.Data{}, wire.ACK)
	})
}

func TestShimResumesIfTheAcceptanceDidArrive(t *testing.T) {
	shimTest(t, func(t *testing.T, r *shimRig) {
		shake := func(replies ...protocol.TCPFlags) {
			r.nextPort()
			r.in(r.fromPeer(wire.Offer))
			r.peerNext++
			for _, want := range replies {
				r.out(r.fromHost(wire.SYN|wire.ACK|wire.ECE), want)
			}
			r.hostNext++
		}
		shake(wire.Accept, wire.Accept, wire.Accept, wire.SYN|wire.ACK|wire.ECE)
		r.in(r.data(wire.Unasked, 100))
		r.echo(0)
		r.wantPlain()

		shake(wire.Accept, wire.Accept, wire.Accept, wire.SYN|wire.ACK|wire.ECE)
		r.wantACNS()
		r.shim.wantEvent(t, "resumed", 1)
	})
}

func TestShimWithdrawsWhenBitsAreCleared(t *testing.T) {
	shimTest(t, func(t *testing.T, r *shimRig) {
		for event, first := range map[string]protocol.Data{"ecn_cleared": {CMT: true}, "requests_missing": wire.Unasked} {
			r.nextPort()
			r.open()
			withdrawal := wire.CMT
			if first.ECN == protocol.NotECT {
				withdrawal |= wire.CWR
			}
			for range 6 {
				r.pass(r.shim.objects.AcnsEthIn, r.data(first, 100), protocol.Data{ECN: first.ECN}, wire.ACK|wire.PSH)
				r.echo(withdrawal)
			}
			r.wantPlain()
			r.shim.wantEvent(t, event, 1)
		}
		// The first request was lost, and comes again as TCP retransmits it.
		r.nextPort()
		r.open()
		r.in(r.data(protocol.Data{}, 100))
		r.wantACNS()
	})
}

func TestShimIgnoresForgedSegments(t *testing.T) {
	shimTest(t, func(t *testing.T, r *shimRig) {
		r.open()
		r.wantACNS()
		for _, flags := range []protocol.TCPFlags{wire.ACK, wire.ACK | wire.CMT, wire.RST, wire.RST | wire.ACK, wire.FIN | wire.ACK, wire.SYN, wire.Offer, wire.SYN | wire.ACK} {
			for _, off := range [][2]uint32{{1 << 17, 0}, {1 << 31, 0}, {1<<32 - 200, 0}, {1, 1}, {1, 1 << 31}} {
				for _, bits := range []protocol.Data{wire.Fallback, {CMT: true}} {
					s := r.fromPeer(flags)
					s.Seq, s.Ack, s.Bits, s.Payload = s.Seq+off[0], s.Ack+off[1], bits, wire.Payload(100)
					r.in(s)
				}
			}
		}
		r.receive(r.data(wire.Request, 1000))
		r.echo(0)
		r.wantACNS()

		r.nextPort()
		r.shake(wire.SYN|wire.ECE|wire.CWR, wire.SYN|wire.ACK|wire.ECE, wire.SYN|wire.ACK|wire.ECE)
		r.in(r.fromPeer(wire.Offer))
		r.in(r.fromPeer(wire.Accept))
		r.wantPlain()
		r.shim.wantEvent(t, "negotiated_acns", 1)
	})
}

func TestShimStartsAfreshWhenPortsAreReused(t *testing.T) {
	shimTest(t, func(t *testing.T, r *shimRig) {
		r.open()
		r.receive(r.data(wire.Fallback, 100))
		r.hostNext += 5000
		r.shake(wire.SYN|wire.ECE|wire.CWR, wire.SYN|wire.ACK|wire.ECE, wire.SYN|wire.ACK|wire.ECE)
		r.wantPlain()
		r.hostNext += 5000
		r.open()
		r.wantACNS()
		r.shim.wantEntries(t, 1)
	})
}

func TestShimForgetsClosedConnections(t *testing.T) {
	shimTest(t, func(t *testing.T, r *shimRig) {
		peerCloses := func() { r.in(r.fromPeer(wire.FIN | wire.ACK)); r.peerNext++; r.echo(0) }
		hostCloses := func() {
			r.out(r.fromHost(wire.FIN|wire.ACK), wire.FIN|wire.ACK)
			r.hostNext++
			r.in(r.fromPeer(wire.ACK))
		}
		for _, steps := range [][]func(){
			{peerCloses, hostCloses},
			{hostCloses, peerCloses},
			{func() { r.in(r.fromPeer(wire.RST)) }},
			{func() { r.out(r.fromHost(wire.RST|wire.ACK), wire.RST|wire.ACK) }},
		} {
			r.nextPort()
			r.open()
			for _, step := range steps {
				r.shim.wantEntries(t, 1)
				step()
			}
			r.shim.wantEntries(t, 0)
		}
	})
}

// The server of a plain ECN connection may have accepted ECN only for the agent's sake.
func TestShimTellsLostECTFromALowerDevice(t *testing.T) {
	const loopback, ifindexOffset = 1, 40 // in struct __sk_buff
	roottest.Require(t)
	ns, err := network.NewNamespace("host")
	must(t, err)
	defer ns.Close()
	must(t, ns.Bridge("lower"))
	var lower int
	must(t, ns.WithLink("lower", func(l netlink.Link) error { lower = l.Attrs().Index; return nil }))
	for again, lost := range map[int]uint64{loopback: 1, lower: 0} {
		r := newShimRig(t, netip.MustParseAddr("10.9.0.1"), netip.MustParseAddr("10.9.0.2"), 1)
		r.shake(wire.SYN|wire.ECE|wire.CWR, wire.SYN|wire.ACK|wire.ECE, wire.SYN|wire.ACK|wire.ECE)
		device := binary.NativeEndian.AppendUint32(bytes.Repeat([]byte{0}, ifindexOffset), uint32(again))
		for range 2 {
			s := r.fromHost(wire.ACK)
			s.Payload = wire.Payload(100)
			frame := slices.Concat(r.header(), s.Packet())
			r.run(r.shim.objects.AcnsEthOut, frame, nil)
			must(t, ns.Do(func() error {
				_, err := r.shim.objects.AcnsEthOut.Run(&ebpf.RunOptions{Data: frame, Context: device})
				return err
			}))
			r.hostNext = s.End()
			r.in(r.fromPeer(wire.ACK))
		}
		r.shim.wantEvent(t, "ect_lost", lost)
	}
}

func TestShimWithAFullTable(t *testing.T) {
	r := newShimRig(t, netip.MustParseAddr("10.9.0.1"), netip.MustParseAddr("10.9.0.2"), 1)
	r.open()
	established := *r
	for range 100 {
		r.nextPort()
		r.in(r.fromPeer(wire.Offer))
	}
	r.shim.wantEvent(t, "table_full", 0)
	r.nextPort()
	r.open()
	r.wantPlain()
	r.shim.wantEvent(t, "table_full", 1)
	established.wantACNS()
}

// Whatever comes, the shim passes it on at its length, and changes only a few
// bytes of header.
func FuzzShim(f *testing.F) {
	r := newShimRig(f, netip.MustParseAddr("10.9.0.1"), netip.MustParseAddr("10.9.0.2"), 64)
	r.open()
	for _, s := range []wire.Segment{r.fromPeer(wire.Offer), r.fromHost(wire.SYN | wire.ACK | wire.ECE), r.data(wire.Freeze, 30), r.fromHost(wire.ACK)} {
		s.Options = wire.SACK(s.Ack+1, s.Ack+9)
		f.Add(slices.Concat(r.header(), s.Packet()))
		s.Options = []byte{5, 0, 19, 1}
		f.Add(slices.Concat(r.header(), s.Packet()))
		f.Add(slices.Concat(r.header(), s.Packet()[:30]))
	}
	f.Fuzz(func(t *testing.T, frame []byte) {
		const ecnCMTFlagsAndSums = 1 + 1 + 2 + 4
		// A test run refuses a frame that cannot hold an IP header.
		frame = slices.Concat(frame[:min(len(frame), 1500)], make([]byte, max(0, 54-len(frame))))
		r.tb = t
		for _, got := range [][]byte{r.run(r.shim.objects.AcnsEthIn, frame, nil), r.run(r.shim.objects.AcnsEthOut, frame, nil)} {
			if len(got) != len(frame) {
				t.Fatalf("%d bytes became %d", len(frame), len(got))
			}
			changed := 0
			for i := range got {
				if got[i] != frame[i] {
					changed++
				}
			}
			if changed > ecnCMTFlagsAndSums {
				t.Fatalf("% x\nbecame\n% x", frame, got)
			}
		}
	})
}

func TestOnlyTheEndsOfABurstOfRequestsForceAnACK(t *testing.T) {
	r := newShimRig(t, netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.2"), 16)
	r.open()
	inner := func(bits protocol.Data) wire.Segment {
		s := r.data(bits, 10)
		s.Flags &^= wire.PSH
		return s
	}
	var burst [][]byte
	for range 200 {
		burst = append(burst, slices.Concat(r.header(), inner(wire.Request).Packet()))
	}
	for i, frame := range burst {
		burst[i] = r.run(r.shim.objects.AcnsEthIn, frame, nil)
	}
	if !slices.ContainsFunc(burst, func(frame []byte) bool {
		got, _ := wire.Parse(t, frame[len(r.header()):])
		return got.Flags&wire.CWR == 0
	}) {
		t.Error("every request of a burst forced an ACK")
	}
	r.receive(r.data(wire.Request, 10))
	r.receive(inner(wire.Fallback))
	time.Sleep(time.Millisecond)
	r.receive(inner(wire.Request))
}

func TestEveryEventAndReasonHasAName(t *testing.T) {
	if i := slices.Index(eventNames[:], ""); i >= 0 {
		t.Errorf("event %d has no name", i)
	}
	for reason, words := range reasonWords {
		if reason != NoReason && (words.event == "" || words.text == "") {
			t.Errorf("reason %d has no name", reason)
		}
	}
}
