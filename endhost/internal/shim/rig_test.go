package shim

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"

	"github.com/cilium/ebpf"

	wire "acns/endhost/internal/wiretest"
	"acns/internal/lab/roottest"
	"acns/protocol"
)

// shimRig feeds frames to the shim by BPF test runs. Those have no TCP socket,
// so the test plays both the peer and the host's TCP, as a server.
type shimRig struct {
	tb   testing.TB
	shim *Shim
	tags int // VLAN tags in each frame
	// template gives incoming segments their addresses and IP options.
	template wire.Segment
	// The next bytes that the peer and the host send.
	peerNext, hostNext uint32
}

func newShimRig(tb testing.TB, host, peer netip.Addr, size int) *shimRig {
	tb.Helper()
	roottest.Require(tb)
	s, err := Load(size)
	must(tb, err)
	tb.Cleanup(func() { must(tb, s.Close()) })
	r := &shimRig{tb: tb, shim: s, template: wire.Segment{Src: netip.AddrPortFrom(peer, 40000), Dst: netip.AddrPortFrom(host, 80)}}
	r.nextPort()
	return r
}

// nextPort moves on to a new connection, whose numbers wrap early.
func (r *shimRig) nextPort() {
	r.template.Src = netip.AddrPortFrom(r.template.Src.Addr(), r.template.Src.Port()+1)
	r.peerNext, r.hostNext = 1<<32-250, 1<<32-50
}

func (r *shimRig) header() []byte {
	b := bytes.Repeat([]byte{0}, 12) // the addresses
	for range r.tags {
		b = append(b, 0x81, 0, 0, 42)
	}
	if r.template.Src.Addr().Is4() {
		return append(b, 0x08, 0)
	}
	return append(b, 0x86, 0xdd)
}

// run returns what a program makes of a frame, which it must pass on.
func (r *shimRig) run(program *ebpf.Program, frame, context []byte) []byte {
	r.tb.Helper()
	const next = 1<<32 - 1
	options := ebpf.RunOptions{Data: frame, DataOut: make([]byte, len(frame)+256)}
	if context != nil {
		options.Context = context
	}
	verdict, err := program.Run(&options)
	must(r.tb, err)
	if verdict != next {
		r.tb.Fatalf("verdict %d, want TCX_NEXT", int32(verdict))
	}
	return options.DataOut
}

// pass runs a segment through a program twice, as stacked devices do, and wants
// it to come out byte for byte as built anew with the given bits and flags.
func (r *shimRig) pass(program *ebpf.Program, s wire.Segment, bits protocol.Data, flags protocol.TCPFlags) {
	r.tb.Helper()
	frame := slices.Concat(r.header(), s.Packet())
	s.Bits, s.Flags = bits, flags
	want := slices.Concat(r.header(), s.Packet())
	passes := 2
	if flags&wire.SYN != 0 {
		passes = 1 // on one device, a second SYN-ACK is a retransmission
	}
	for i := range passes {
		if frame = r.run(program, frame, nil); !bytes.Equal(frame, want) {
			got, _ := wire.Parse(r.tb, frame[len(r.header()):])
			r.tb.Fatalf("pass %d gave %+v with flags %#03x, want %+v with %#03x\n% x\n% x",
				i+1, got.Bits, got.Flags, bits, flags, frame[:min(len(frame), 100)], want[:min(len(want), 100)])
		}
	}
}

func (r *shimRig) fromPeer(flags protocol.TCPFlags) wire.Segment {
	s := r.template
	s.Seq, s.Ack, s.Flags = r.peerNext, r.hostNext, flags
	return s
}

func (r *shimRig) fromHost(flags protocol.TCPFlags) wire.Segment {
	s := r.template
	s.Src, s.Dst = s.Dst, s.Src
	s.Seq, s.Ack, s.Flags = r.hostNext, r.peerNext, flags
	return s
}

// in wants an incoming segment to reach TCP as it is.
func (r *shimRig) in(s wire.Segment) {
	r.tb.Helper()
	r.pass(r.shim.objects.AcnsEthIn, s, s.Bits, s.Flags)
}

// out wants an outgoing segment to leave with the given flags.
func (r *shimRig) out(s wire.Segment, want protocol.TCPFlags) {
	r.tb.Helper()
	r.pass(r.shim.objects.AcnsEthOut, s, s.Bits, want)
}

// shake runs a handshake in which TCP replies with one set of flags and the
// peer must get another.
func (r *shimRig) shake(syn, reply, want protocol.TCPFlags) {
	r.tb.Helper()
	r.in(r.fromPeer(syn))
	r.peerNext++
	r.out(r.fromHost(reply), want)
	r.hostNext++
	r.in(r.fromPeer(wire.ACK))
}

func (r *shimRig) open() {
	r.tb.Helper()
	r.shake(wire.Offer, wire.SYN|wire.ACK|wire.ECE, wire.Accept)
}

// data returns the peer's next segment of data, which ends a burst.
func (r *shimRig) data(bits protocol.Data, length int) wire.Segment {
	s := r.fromPeer(wire.ACK | wire.PSH)
	s.Bits, s.Payload = bits, wire.Payload(length)
	r.peerNext = s.End()
	return s
}

// receive wants a segment to reach TCP without ACNS's bits.
func (r *shimRig) receive(s wire.Segment) {
	r.tb.Helper()
	flags := s.Flags
	if s.Bits != wire.Unasked {
		flags |= wire.CWR // makes TCP acknowledge at once
	}
	r.pass(r.shim.objects.AcnsEthIn, s, wire.Unasked, flags)
}

// echo wants an ACK of all the peer's data to gain the given flags.
func (r *shimRig) echo(want protocol.TCPFlags) {
	r.tb.Helper()
	r.out(r.fromHost(wire.ACK), wire.ACK|want)
}

// wantACNS checks that the connection echoes a freeze.
func (r *shimRig) wantACNS() {
	r.tb.Helper()
	r.receive(r.data(wire.Freeze, 100))
	r.echo(wire.ECE | wire.CMT)
}

// wantPlain checks that a mark is left to TCP.
func (r *shimRig) wantPlain() {
	r.tb.Helper()
	r.in(r.data(wire.Fallback, 100))
	r.echo(0)
}

func (s *Shim) wantEvent(tb testing.TB, name string, want uint64) {
	tb.Helper()
	counts := map[string]uint64{}
	must(tb, s.AddEvents(counts))
	if got, ok := counts[name]; !ok || got != want {
		tb.Fatalf("%s is %d, want %d; all: %v", name, got, want, counts)
	}
}

func (s *Shim) wantEntries(tb testing.TB, want int) {
	tb.Helper()
	if got, err := s.Len(); err != nil || got != want {
		tb.Fatalf("the table has %d entries (%v), want %d", got, err, want)
	}
}

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}
