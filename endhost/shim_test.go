package endhost

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"acns/protocol"
)

// shimTest runs a test over a fresh shim in each IP version.
func shimTest(t *testing.T, test func(t *testing.T, r *shimRig)) {
	t.Helper()
	wireFamilies(t, func(t *testing.T, host, peer netip.Addr) { test(t, newShimRig(t, host, peer, 64)) })
}

func TestShimEchoesEachCommandOnce(t *testing.T) {
	shimTest(t, func(t *testing.T, r *shimRig) {
		r.open()
		for _, step := range []struct {
			bits []protocol.Data
			echo protocol.TCPFlags
		}{
			{[]protocol.Data{wRequest}, 0},
			{[]protocol.Data{wFreeze}, wECE | wCMT},
			{[]protocol.Data{wUnasked}, 0},
			{[]protocol.Data{wFallback}, wECE},
			{[]protocol.Data{wRequest}, 0},
			{[]protocol.Data{wFreeze, wFallback, wFreeze, wRequest}, wECE},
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
		r.receive(r.data(wRequest, 100))
		random := rand.New(rand.NewPCG(1, 2))
		kinds := []protocol.Data{wUnasked, wRequest, wFreeze, wFallback}
		echoes := []protocol.TCPFlags{0, 0, wECE | wCMT, wECE}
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
			ack := r.fromHost(wACK)
			ack.ack -= uint32(100 * len(backlog))
			r.out(ack, wACK|echoes[worst])
		}
	})
}

func TestShimEchoesAcrossAHole(t *testing.T) {
	shimTest(t, func(_ *testing.T, r *shimRig) {
		r.open()
		lost := r.data(wRequest, 100)
		r.receive(r.data(wFreeze, 100))
		ack := r.fromHost(wACK)
		ack.ack, ack.options = lost.seq, wireSACK(lost.end(), r.peerNext)
		r.out(ack, wACK|wECE|wCMT)

		lost.bits = protocol.Data{}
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
				r.receive(r.data(wUnasked, 100))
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
			r.receive(r.data(wFreeze, length))
			reply := r.fromHost(wACK)
			reply.payload = wirePayload(length)
			r.out(reply, wACK|wECE|wCMT)
			r.hostNext = reply.end()
		}
	})
}

func TestShimReadsTagsOptionsAndExtensionHeaders(t *testing.T) {
	shimTest(t, func(_ *testing.T, r *shimRig) {
		for r.tags = range 3 {
			for i, extensions := range [][]byte{nil, {unix.IPPROTO_HOPOPTS}, {unix.IPPROTO_HOPOPTS, unix.IPPROTO_ROUTING, unix.IPPROTO_DSTOPTS}} {
				r.template.ipOptions, r.template.extensions = 20*i, extensions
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
	r.run(r.shim.AcnsEthIn, slices.Concat(r.header(), r.data(wFreeze, 1).packet(), make([]byte, 5)), nil)
	r.echo(wECE | wCMT)
	r.receive(r.data(wRequest, 1))
	r.echo(0)
}

func TestShimLeavesFragmentsAndAuthenticatedPacketsAlone(t *testing.T) {
	shimTest(t, func(t *testing.T, r *shimRig) {
		r.open()
		s := r.data(wFreeze, 100)
		for _, header := range []byte{unix.IPPROTO_FRAGMENT, unix.IPPROTO_AH} {
			s.extensions = []byte{header}
			packet := s.packet()
			if s.src.Addr().Is4() {
				packet[6] |= 0x20
			}
			if frame := slices.Concat(r.header(), packet); !bytes.Equal(r.run(r.shim.AcnsEthIn, frame, nil), frame) {
				t.Errorf("changed % x", frame)
			}
		}
	})
}

func TestShimLeavesForwardedPacketsAlone(t *testing.T) {
	shimTest(t, func(t *testing.T, r *shimRig) {
		const ingressIfindex = 36 // its offset in struct __sk_buff
		forwarded := binary.NativeEndian.AppendUint32(make([]byte, ingressIfindex), 7)
		r.in(r.fromPeer(wOffer))
		r.peerNext++
		frame := slices.Concat(r.header(), r.fromHost(wSYN|wACK|wECE).packet())
		if !bytes.Equal(r.run(r.shim.AcnsEthOut, frame, forwarded), frame) {
			t.Error("accepted on behalf of another host")
		}
		r.hostNext++
		r.in(r.data(wFreeze, 100))
		r.shim.wantEntries(t, 0)
	})
}

func TestShimAcceptsOnlyOffers(t *testing.T) {
	shimTest(t, func(t *testing.T, r *shimRig) {
		for _, c := range []struct{ syn, reply protocol.TCPFlags }{
			{wSYN, 0},
			{wSYN | wECE | wCWR, wECE},
			{wSYN | wCMT, 0},
			{wOffer, 0},                      // TCP refuses ECN
			{wSYN | wECE | wCWR | wAE, wCWR}, // Accurate ECN
			{wSYN | wECE | wCWR | wAE, wECE},
			{wOffer | wAE, wECE},
		} {
			r.nextPort()
			r.shake(c.syn, wSYN|wACK|c.reply, wSYN|wACK|c.reply)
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
			r.template.options = append([]byte{1, 1, kind, 18}, make([]byte, 16)...)
			r.nextPort()
			r.shake(wOffer, wSYN|wACK|wECE, wSYN|wACK|wECE)
			r.wantPlain()
		}
		r.shim.wantEvent(t, "signed", 2)
	})
}

func TestShimRetreatsWithEachSYNACK(t *testing.T) {
	shimTest(t, func(t *testing.T, r *shimRig) {
		r.in(r.fromPeer(wOffer))
		r.peerNext++
		for _, want := range []protocol.TCPFlags{wAccept, wSYN | wACK | wECE, wSYN | wACK, wSYN | wACK} {
			r.out(r.fromHost(wSYN|wACK|wECE), want)
		}
		r.hostNext++
		r.in(r.fromPeer(wACK))
		r.shim.wantEvent(t, "handshake_lost", 1)

		// TCP still believes in ECN, and the peer does not.
		s := r.fromHost(wACK)
		s.bits, s.payload = wUnasked, wirePayload(10)
		r.pass(r.shim.AcnsEthOut, s, protocol.Data{}, wACK)
	})
}

func TestShimResumesIfTheAcceptanceDidArrive(t *testing.T) {
	shimTest(t, func(t *testing.T, r *shimRig) {
		shake := func(replies ...protocol.TCPFlags) {
			r.nextPort()
			r.in(r.fromPeer(wOffer))
			r.peerNext++
			for _, want := range replies {
				r.out(r.fromHost(wSYN|wACK|wECE), want)
			}
			r.hostNext++
		}
		shake(wAccept, wSYN|wACK|wECE)
		r.in(r.data(wUnasked, 100))
		r.echo(0)
		r.wantPlain()

		shake(wAccept, wSYN|wACK|wECE)
		r.wantACNS()
		r.shim.wantEvent(t, "resumed", 1)

		// After a success, a lost acceptance is sent again as it was.
		shake(wAccept)
		r.wantACNS()
		shake(wAccept, wAccept, wAccept, wSYN|wACK|wECE)
	})
}

func TestShimWithdrawsWhenBitsAreCleared(t *testing.T) {
	shimTest(t, func(t *testing.T, r *shimRig) {
		for event, first := range map[string]protocol.Data{"ecn_cleared": {CMT: true}, "requests_missing": wUnasked} {
			r.nextPort()
			r.open()
			withdrawal := wCMT
			if first.ECN == protocol.NotECT {
				withdrawal |= wCWR
			}
			for range 6 {
				r.pass(r.shim.AcnsEthIn, r.data(first, 100), protocol.Data{ECN: first.ECN}, wACK|wPSH)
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
		for _, flags := range []protocol.TCPFlags{wACK, wACK | wCMT, wRST, wRST | wACK, wFIN | wACK, wSYN, wOffer, wSYN | wACK} {
			for _, off := range [][2]uint32{{1 << 17, 0}, {1 << 31, 0}, {1<<32 - 200, 0}, {1, 1}, {1, 1 << 31}} {
				for _, bits := range []protocol.Data{wFallback, {CMT: true}} {
					s := r.fromPeer(flags)
					s.seq, s.ack, s.bits, s.payload = s.seq+off[0], s.ack+off[1], bits, wirePayload(100)
					r.in(s)
				}
			}
		}
		r.receive(r.data(wRequest, 1000))
		r.echo(0)
		r.wantACNS()

		r.nextPort()
		r.shake(wSYN|wECE|wCWR, wSYN|wACK|wECE, wSYN|wACK|wECE)
		r.in(r.fromPeer(wOffer))
		r.in(r.fromPeer(wAccept))
		r.wantPlain()
		r.shim.wantEvent(t, "negotiated_acns", 1)
	})
}

func TestShimStartsAfreshWhenPortsAreReused(t *testing.T) {
	shimTest(t, func(t *testing.T, r *shimRig) {
		r.open()
		r.receive(r.data(wFallback, 100))
		r.hostNext += 5000
		r.shake(wSYN|wECE|wCWR, wSYN|wACK|wECE, wSYN|wACK|wECE)
		r.wantPlain()
		r.hostNext += 5000
		r.open()
		r.wantACNS()
		r.shim.wantEntries(t, 1)
	})
}

func TestShimForgetsClosedConnections(t *testing.T) {
	shimTest(t, func(t *testing.T, r *shimRig) {
		peerCloses := func() { r.in(r.fromPeer(wFIN | wACK)); r.peerNext++; r.echo(0) }
		hostCloses := func() { r.out(r.fromHost(wFIN|wACK), wFIN|wACK); r.hostNext++; r.in(r.fromPeer(wACK)) }
		for _, steps := range [][]func(){
			{peerCloses, hostCloses},
			{hostCloses, peerCloses},
			{func() { r.in(r.fromPeer(wRST)) }},
			{func() { r.out(r.fromHost(wRST|wACK), wRST|wACK) }},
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
	host := newPeerRig(t, netip.MustParseAddr("10.9.0.1"), netip.MustParseAddr("10.9.0.2"))
	for again, lost := range map[int]uint64{loopback: 1, host.index: 0} {
		r := newShimRig(t, netip.MustParseAddr("10.9.0.1"), netip.MustParseAddr("10.9.0.2"), 1)
		r.shake(wSYN|wECE|wCWR, wSYN|wACK|wECE, wSYN|wACK|wECE)
		device := binary.NativeEndian.AppendUint32(bytes.Repeat([]byte{0}, ifindexOffset), uint32(again))
		for range 2 {
			s := r.fromHost(wACK)
			s.payload = wirePayload(100)
			frame := slices.Concat(r.header(), s.packet())
			r.run(r.shim.AcnsEthOut, frame, nil)
			noError(t, host.ns.Do(func() error {
				_, err := r.shim.AcnsEthOut.Run(&ebpf.RunOptions{Data: frame, Context: device})
				return err
			}))
			r.hostNext = s.end()
			r.in(r.fromPeer(wACK))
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
		r.in(r.fromPeer(wOffer))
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
	for _, s := range []wireSegment{r.fromPeer(wOffer), r.fromHost(wSYN | wACK | wECE), r.data(wFreeze, 30), r.fromHost(wACK)} {
		s.options = wireSACK(s.ack+1, s.ack+9)
		f.Add(slices.Concat(r.header(), s.packet()))
		s.options = []byte{5, 0, 19, 1}
		f.Add(slices.Concat(r.header(), s.packet()))
		f.Add(slices.Concat(r.header(), s.packet()[:30]))
	}
	f.Fuzz(func(t *testing.T, frame []byte) {
		const ecnCMTFlagsAndSums = 1 + 1 + 2 + 4
		// A test run refuses a frame that cannot hold an IP header.
		frame = slices.Concat(frame[:min(len(frame), 1500)], make([]byte, max(0, 54-len(frame))))
		r.tb = t
		for _, got := range [][]byte{r.run(r.shim.AcnsEthIn, frame, nil), r.run(r.shim.AcnsEthOut, frame, nil)} {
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
	inner := func(bits protocol.Data) wireSegment {
		s := r.data(bits, 10)
		s.flags &^= wPSH
		return s
	}
	var burst [][]byte
	for range 200 {
		burst = append(burst, slices.Concat(r.header(), inner(wRequest).packet()))
	}
	for i, frame := range burst {
		burst[i] = r.run(r.shim.AcnsEthIn, frame, nil)
	}
	if !slices.ContainsFunc(burst, func(frame []byte) bool {
		got, _ := parseWire(t, frame[len(r.header()):])
		return got.flags&wCWR == 0
	}) {
		t.Error("every request of a burst forced an ACK")
	}
	r.receive(r.data(wRequest, 10))
	r.receive(inner(wFallback))
	time.Sleep(time.Millisecond)
	r.receive(inner(wRequest))
}
