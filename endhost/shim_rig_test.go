package endhost

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"

	"github.com/cilium/ebpf"

	"acns/protocol"
)

// shimRig feeds frames to the shim by BPF test runs. Those have no TCP socket,
// so the test plays both the peer and the host's TCP, as a server.
type shimRig struct {
	tb   testing.TB
	shim *shim
	tags int // VLAN tags in each frame
	// template gives incoming segments their addresses and IP options.
	template wireSegment
	// The next bytes that the peer and the host send.
	peerNext, hostNext uint32
}

func newShimRig(tb testing.TB, host, peer netip.Addr, size int) *shimRig {
	tb.Helper()
	needRoot(tb)
	s, err := loadShim(size)
	noError(tb, err)
	tb.Cleanup(func() { noError(tb, s.Close()) })
	r := &shimRig{tb: tb, shim: s, template: wireSegment{src: netip.AddrPortFrom(peer, 40000), dst: netip.AddrPortFrom(host, 80)}}
	r.nextPort()
	return r
}

// nextPort moves on to a new connection, whose numbers wrap early.
func (r *shimRig) nextPort() {
	r.template.src = netip.AddrPortFrom(r.template.src.Addr(), r.template.src.Port()+1)
	r.peerNext, r.hostNext = 1<<32-250, 1<<32-50
}

func (r *shimRig) header() []byte {
	b := bytes.Repeat([]byte{0}, 12) // the addresses
	for range r.tags {
		b = append(b, 0x81, 0, 0, 42)
	}
	if r.template.src.Addr().Is4() {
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
	noError(r.tb, err)
	if verdict != next {
		r.tb.Fatalf("verdict %d, want TCX_NEXT", int32(verdict))
	}
	return options.DataOut
}

// pass runs a segment through a program twice, as stacked devices do, and wants
// it to come out byte for byte as built anew with the given bits and flags.
func (r *shimRig) pass(program *ebpf.Program, s wireSegment, bits protocol.Data, flags protocol.TCPFlags) {
	r.tb.Helper()
	frame := slices.Concat(r.header(), s.packet())
	s.bits, s.flags = bits, flags
	want := slices.Concat(r.header(), s.packet())
	passes := 2
	if flags&wSYN != 0 {
		passes = 1 // on one device, a second SYN-ACK is a retransmission
	}
	for i := range passes {
		if frame = r.run(program, frame, nil); !bytes.Equal(frame, want) {
			got, _ := parseWire(r.tb, frame[len(r.header()):])
			r.tb.Fatalf("pass %d gave %+v with flags %#03x, want %+v with %#03x\n% x\n% x",
				i+1, got.bits, got.flags, bits, flags, frame[:min(len(frame), 100)], want[:min(len(want), 100)])
		}
	}
}

func (r *shimRig) fromPeer(flags protocol.TCPFlags) wireSegment {
	s := r.template
	s.seq, s.ack, s.flags = r.peerNext, r.hostNext, flags
	return s
}

func (r *shimRig) fromHost(flags protocol.TCPFlags) wireSegment {
	s := r.template
	s.src, s.dst = s.dst, s.src
	s.seq, s.ack, s.flags = r.hostNext, r.peerNext, flags
	return s
}

// in wants an incoming segment to reach TCP as it is.
func (r *shimRig) in(s wireSegment) {
	r.tb.Helper()
	r.pass(r.shim.AcnsEthIn, s, s.bits, s.flags)
}

// out wants an outgoing segment to leave with the given flags.
func (r *shimRig) out(s wireSegment, want protocol.TCPFlags) {
	r.tb.Helper()
	r.pass(r.shim.AcnsEthOut, s, s.bits, want)
}

// shake runs a handshake in which TCP replies with one set of flags and the
// peer must get another.
func (r *shimRig) shake(syn, reply, want protocol.TCPFlags) {
	r.tb.Helper()
	r.in(r.fromPeer(syn))
	r.peerNext++
	r.out(r.fromHost(reply), want)
	r.hostNext++
	r.in(r.fromPeer(wACK))
}

func (r *shimRig) open() {
	r.tb.Helper()
	r.shake(wOffer, wSYN|wACK|wECE, wAccept)
}

// data returns the peer's next segment of data, which ends a burst.
func (r *shimRig) data(bits protocol.Data, length int) wireSegment {
	s := r.fromPeer(wACK | wPSH)
	s.bits, s.payload = bits, wirePayload(length)
	r.peerNext = s.end()
	return s
}

// receive wants a segment to reach TCP without ACNS's bits.
func (r *shimRig) receive(s wireSegment) {
	r.tb.Helper()
	flags := s.flags
	if s.bits != wUnasked {
		flags |= wCWR // makes TCP acknowledge at once
	}
	r.pass(r.shim.AcnsEthIn, s, wUnasked, flags)
}

// echo wants an ACK of all the peer's data to gain the given flags.
func (r *shimRig) echo(want protocol.TCPFlags) {
	r.tb.Helper()
	r.out(r.fromHost(wACK), wACK|want)
}

// wantACNS checks that the connection echoes a freeze.
func (r *shimRig) wantACNS() {
	r.tb.Helper()
	r.receive(r.data(wFreeze, 100))
	r.echo(wECE | wCMT)
}

// wantPlain checks that a mark is left to TCP.
func (r *shimRig) wantPlain() {
	r.tb.Helper()
	r.in(r.data(wFallback, 100))
	r.echo(0)
}

func (s *shim) wantEvent(tb testing.TB, name string, want uint64) {
	tb.Helper()
	counts := map[string]uint64{}
	noError(tb, s.addEvents(counts))
	if got, ok := counts[name]; !ok || got != want {
		tb.Fatalf("%s is %d, want %d; all: %v", name, got, want, counts)
	}
}

func (s *shim) wantEntries(tb testing.TB, want int) {
	tb.Helper()
	for _, m := range []*ebpf.Map{s.Connections, s.Links} {
		var key bpfShimWireKey
		var value []byte
		got, entries := 0, m.Iterate()
		for entries.Next(&key, &value) {
			got++
		}
		noError(tb, entries.Err())
		if got != want {
			tb.Fatalf("%v has %d entries, want %d", m, got, want)
		}
	}
}
