package conditioner

import (
	"cmp"
	"encoding/binary"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"go.uber.org/goleak"
	"golang.org/x/sys/unix"

	"acns/internal/lab/packettest"
	"acns/internal/lab/roottest"
	"acns/marker"
	"acns/protocol"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	ms          = time.Millisecond
	mbit        = marker.Rate(125_000)
	ethernetLen = 14
	fullSegment = 1460
	firstWindow = 10 * fullSegment
	// tickWrap is when the programs' short times begin again.
	tickWrap = time.Duration(1) << (32 + tickShift)
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// rig runs the programs that ship on packets and times of the test's choosing,
// and plays acnsd's part.
type rig struct {
	testing.TB
	*program
	now         time.Duration
	hung        bool   // acnsd does not renew its orders
	priority    uint32 // of the packets; zero is the express lane's
	segmentSize uint32 // of their payload, if they are aggregates
	left        skb    // as the latest packet left
}

// shared saves each test the verifier's time. It lasts as long as the process.
var shared = map[int]*program{}

// newRig returns a rig with an empty table, which steers both directions.
func newRig(t testing.TB, maxFlows int) *rig {
	t.Helper()
	roottest.Require(t)
	if shared[maxFlows] == nil {
		p, err := loadProgram(maxFlows, true, mapShared)
		must(t, err)
		shared[maxFlows] = p
	}
	r := &rig{TB: t, program: shared[maxFlows], now: time.Hour}
	clear(r.table)
	for dir := range r.sides {
		r.sides[dir] = bpfSide{Mtu: 1500, HeaderLen: ethernetLen, FirstWindow: firstWindow}
		r.sides[dir].Framing.Overhead = ethernetLen
	}
	return r
}

// run returns an IP packet as a program leaves it, or nil if it is dropped, and
// whether it goes express. It arrives with the priority of the express lane,
// which any sender could have asked for.
func (r *rig) run(dir direction, ip []byte) (out []byte, express bool) {
	const next, drop = 1<<32 - 1, 2
	if !r.hung {
		r.sides[egress].OrderedAt, r.sides[ingress].OrderedAt = ticks(r.now), ticks(r.now)
	}
	kind := uint16(unix.ETH_P_IP)
	if ip[0]>>4 == 6 {
		kind = unix.ETH_P_IPV6
	}
	frame := append(binary.BigEndian.AppendUint16(make([]byte, 12, ethernetLen+len(ip)), kind), ip...)
	context := skb{Priority: cmp.Or(r.priority, lanesHandle|expressLane), CB: [5]uint32{uint32(r.now >> 32), uint32(r.now)}, GSOSize: r.segmentSize}
	options := ebpf.RunOptions{Data: frame, DataOut: make([]byte, len(frame)), Context: &context, ContextOut: &context}
	verdict, err := []*ebpf.Program{egress: r.AcnsCondOut, ingress: r.AcnsCondIn}[dir].Run(&options)
	if err != nil || verdict != next && verdict != drop {
		r.Fatalf("the verdict is %d: %v", verdict, err)
	}
	if r.left = context; verdict == drop {
		return nil, false
	}
	return options.DataOut[ethernetLen:], context.Priority == lanesHandle|expressLane
}

// pair is the ends of a connection, by the direction in which each sends.
type pair [2]netip.AddrPort

func pairOf(n int, ipv6 bool) pair {
	near, far := netip.AddrFrom4([4]byte{10, byte(n >> 16), byte(n >> 8), byte(n)}), netip.MustParseAddr("192.0.2.1")
	if ipv6 {
		near, far = netip.AddrFrom16([16]byte{0: 0xfd, 13: byte(n >> 16), 14: byte(n >> 8), 15: byte(n)}), netip.MustParseAddr("2001:db8::1")
	}
	return pair{netip.AddrPortFrom(near, 40000), netip.AddrPortFrom(far, 443)}
}

// entry returns the connection's place in the table, or nil.
func (r *rig) entry(p pair) *bpfConnection {
	for i := range r.table {
		if key := r.table[i].wireKey(egress); key.Source() == p[egress] && key.Destination() == p[ingress] {
			return &r.table[i]
		}
	}
	return nil
}

// whyNotSteered returns what the loop is told of one of the connection's flows.
func (c *bpfConnection) whyNotSteered(dir direction) string {
	of := &Conditioner{program: &program{table: []bpfConnection{*c}}}
	counters, _ := of.entry(0, dir).Counters(0)
	return counters.NotSteerable
}

// datagram sends a UDP packet that takes size bytes of the link.
func (r *rig) datagram(p pair, dir direction, size int) (passed, express bool) {
	const headers = ethernetLen + 20 + 8
	out, express := r.run(dir, packettest.Spec{Src: p[dir], Dst: p[dir.opposite()], Protocol: unix.IPPROTO_UDP, Payload: size - headers}.Bytes())
	return out != nil, express
}

// segment is a TCP segment. Its options are padded with zeros.
type segment struct {
	flags    protocol.TCPFlags
	seq, ack uint32
	window   uint16
	options  []byte
	payload  uint32
}

func (s segment) has(flags protocol.TCPFlags) bool { return s.flags&flags != 0 }

func (s segment) end() uint32 {
	if s.has(protocol.SYN | protocol.FIN) {
		return s.seq + s.payload + 1
	}
	return s.seq + s.payload
}

// packet returns the segment with a TCP checksum, and where its header begins.
func (s segment) packet(from, to netip.AddrPort) (ip []byte, at int) {
	headerLen := 20 + (len(s.options)+3)&^3
	tcp := make([]byte, headerLen+int(s.payload))
	for i, word := range []uint32{
		uint32(from.Port())<<16 | uint32(to.Port()), s.seq, s.ack, uint32(headerLen/4)<<28 | uint32(s.flags)<<16 | uint32(s.window),
	} {
		binary.BigEndian.PutUint32(tcp[4*i:], word)
	}
	copy(tcp[20:], s.options)
	addresses := slices.Concat(from.Addr().AsSlice(), to.Addr().AsSlice())
	// The payload is zeros, which add nothing.
	sum := uint32(unix.IPPROTO_TCP + len(tcp))
	for half := range slices.Chunk(slices.Concat(addresses, tcp[:headerLen]), 2) {
		sum += uint32(binary.BigEndian.Uint16(half))
	}
	sum = sum&0xffff + sum>>16
	binary.BigEndian.PutUint16(tcp[16:], ^uint16(sum+sum>>16))
	header := []byte{0x60, 0, 0, 0, byte(len(tcp) >> 8), byte(len(tcp)), unix.IPPROTO_TCP, 64}
	if total := 20 + len(tcp); from.Addr().Is4() {
		header = []byte{0x45, 0, byte(total >> 8), byte(total), 0, 0, 0, 0, 64, unix.IPPROTO_TCP, 0, 0}
	}
	return slices.Concat(header, addresses, tcp), len(header) + len(addresses)
}

// send returns the window field that a segment leaves with, and whether it does
// leave. It must keep its ACK.
func (r *rig) send(p pair, dir direction, s segment) (window uint16, passed bool) {
	out, passed := r.forward(p, dir, s)
	if passed && out.ack != s.ack {
		r.Fatalf("%+v left with the ACK %d", s, out.ack)
	}
	return out.window, passed
}

// forward returns a segment as it leaves, and whether it does. It must be the very
// packet that its sender would have made with that ACK and that window.
func (r *rig) forward(p pair, dir direction, s segment) (left segment, passed bool) {
	in, at := s.packet(p[dir], p[dir.opposite()])
	out, _ := r.run(dir, in)
	if out == nil {
		return segment{}, false
	}
	s.ack, s.window = binary.BigEndian.Uint32(out[at+8:]), binary.BigEndian.Uint16(out[at+14:])
	if want, _ := s.packet(p[dir], p[dir.opposite()]); !slices.Equal(out, want) {
		r.Fatalf("%+v left with the TCP header\n%x, want\n%x", s, out[at:at+20], want[at:at+20])
	}
	return s, true
}

func after(a, b uint32) bool { return int32(a-b) > 0 }

func later(a, b uint32) uint32 {
	if after(a, b) {
		return a
	}
	return b
}

func mssOption(mss uint32) []byte    { return []byte{2, 4, byte(mss >> 8), byte(mss)} }
func scaleOption(scale uint8) []byte { return []byte{1, 3, 3, scale} }

// filledOption returns an option whose body is zeros.
func filledOption(kind, length byte) []byte {
	return append([]byte{kind, length}, make([]byte, length-2)...)
}

var (
	sackPermitted = []byte{4, 2}
	sackBlock     = append([]byte{1, 1}, filledOption(5, 10)...)
	timestamps    = append([]byte{1, 1}, filledOption(8, 10)...)
)
