package endhost

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"acns/protocol"
)

// Short names for the scripts of the tests.
const (
	wFIN, wSYN, wRST, wACK = protocol.FIN, protocol.SYN, protocol.RST, protocol.ACK
	wECE, wCWR, wCMT       = protocol.ECE, protocol.CWR, protocol.TCPCMT
	wAE                    = protocol.TCPFlags(0x0100)
	wPSH                   = protocol.TCPFlags(0x0008)

	wOffer  = wSYN | wECE | wCWR | wCMT
	wAccept = wSYN | wACK | wECE | wCMT
)

var (
	wUnasked  = protocol.Data{ECN: protocol.ECT0}
	wRequest  = protocol.Data{ECN: protocol.ECT0, CMT: true}
	wFreeze   = protocol.Data{ECN: protocol.CE, CMT: true}
	wFallback = protocol.Data{ECN: protocol.CE}
)

// wireSegment is a TCP segment, built and read without the code under test.
type wireSegment struct {
	src, dst   netip.AddrPort
	seq, ack   uint32
	flags      protocol.TCPFlags // without IPv6CMT, which is in bits
	bits       protocol.Data
	options    []byte
	payload    []byte
	ipOptions  int    // bytes
	extensions []byte // types of IPv6 extension headers
}

func (s wireSegment) end() uint32 { return s.seq + uint32(len(s.payload)) }

func wireSum(parts ...[]byte) uint16 {
	var sum uint32
	for i, b := range slices.Concat(parts...) {
		sum += uint32(b) << (8 * (1 - i%2))
	}
	for sum > 0xffff {
		sum = sum&0xffff + sum>>16
	}
	return ^uint16(sum)
}

func wireTCPSum(src, dst netip.Addr, tcp []byte) uint16 {
	return wireSum(src.AsSlice(), dst.AsSlice(), []byte{0, unix.IPPROTO_TCP, byte(len(tcp) >> 8), byte(len(tcp))}, tcp)
}

func (s wireSegment) tcp() []byte {
	be := binary.BigEndian
	flags := s.flags
	if s.bits.CMT && s.src.Addr().Is6() {
		flags |= protocol.IPv6CMT
	}
	b := be.AppendUint16(be.AppendUint16(nil, s.src.Port()), s.dst.Port())
	b = be.AppendUint32(be.AppendUint32(b, s.seq), s.ack)
	b = be.AppendUint16(b, uint16(5+len(s.options)/4)<<12|uint16(flags))
	b = slices.Concat(b, []byte{0xff, 0xff, 0, 0, 0, 0}, s.options, s.payload)
	be.PutUint16(b[16:], wireTCPSum(s.src.Addr(), s.dst.Addr(), b))
	return b
}

// packet returns the segment from its IP header on. It has a DSCP and a flow
// label, which must survive.
func (s wireSegment) packet() []byte {
	be, tcp, class := binary.BigEndian, s.tcp(), 0xb8|byte(s.bits.ECN)
	addresses := slices.Concat(s.src.Addr().AsSlice(), s.dst.Addr().AsSlice())
	if s.src.Addr().Is4() {
		ip := slices.Concat([]byte{0x45 + byte(s.ipOptions/4), class, 0, 0, 0, 7, 0x40, 0, 64, unix.IPPROTO_TCP, 0, 0},
			addresses, make([]byte, s.ipOptions))
		if s.bits.CMT {
			ip[6] |= 0x80
		}
		be.PutUint16(ip[2:], uint16(len(ip)+len(tcp)))
		be.PutUint16(ip[10:], wireSum(ip))
		return append(ip, tcp...)
	}
	chain := append(slices.Clone(s.extensions), unix.IPPROTO_TCP)
	ip := slices.Concat([]byte{0x60 | class>>4, class<<4 | 0xa, 0xbc, 0xde, 0, 0, chain[0], 64}, addresses)
	for _, next := range chain[1:] {
		ip = append(ip, next, 0, 1, 4, 0, 0, 0, 0)
	}
	be.PutUint16(ip[4:], uint16(len(ip)-40+len(tcp)))
	return append(ip, tcp...)
}

// parseWire reads an IP packet, and fails the test if a checksum is wrong.
func parseWire(tb testing.TB, b []byte) (s wireSegment, isTCP bool) {
	tb.Helper()
	be := binary.BigEndian
	var src, dst netip.Addr
	var next byte
	if b[0]>>4 == 4 {
		length := int(b[0]&15) * 4
		if wireSum(b[:length]) != 0 {
			tb.Fatalf("wrong IP checksum in % x", b[:length])
		}
		src, dst, next = netip.AddrFrom4([4]byte(b[12:])), netip.AddrFrom4([4]byte(b[16:])), b[9]
		s.bits = protocol.Data{ECN: protocol.ECN(b[1] & 3), CMT: b[6]&0x80 != 0}
		b = b[length:]
	} else {
		src, dst, next = netip.AddrFrom16([16]byte(b[8:])), netip.AddrFrom16([16]byte(b[24:])), b[6]
		s.bits.ECN = protocol.ECN(b[1] >> 4 & 3)
		for b = b[40:]; next == unix.IPPROTO_HOPOPTS || next == unix.IPPROTO_DSTOPTS; b = b[8+8*int(b[1]):] {
			s.extensions, next = append(s.extensions, next), b[0]
		}
	}
	if next != unix.IPPROTO_TCP {
		return s, false
	}
	if wireTCPSum(src, dst, b) != 0 {
		tb.Fatalf("wrong TCP checksum in % x", b[:20])
	}
	s.src, s.dst = netip.AddrPortFrom(src, be.Uint16(b)), netip.AddrPortFrom(dst, be.Uint16(b[2:]))
	s.seq, s.ack, s.flags = be.Uint32(b[4:]), be.Uint32(b[8:]), protocol.TCPFlags(be.Uint16(b[12:])&0x0fff)
	if src.Is6() {
		s.bits.CMT = s.flags&protocol.IPv6CMT != 0
		s.flags &^= protocol.IPv6CMT
	}
	s.flags &^= wPSH
	s.options, s.payload = b[20:b[12]>>4*4], b[b[12]>>4*4:]
	return s, true
}

func wireSACK(left, right uint32) []byte {
	return binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32([]byte{1, 1, 5, 10}, left), right)
}

func wirePayload(n int) []byte {
	b := make([]byte, n)
	for i := range b {
		b[i] = byte(i*7 + n)
	}
	return b
}

// wireFamilies runs a test with an IPv4 and an IPv6 pair of host and peer.
func wireFamilies(t *testing.T, test func(t *testing.T, host, peer netip.Addr)) {
	t.Helper()
	t.Run("IPv4", func(t *testing.T) { test(t, netip.MustParseAddr("10.9.0.1"), netip.MustParseAddr("10.9.0.2")) })
	t.Run("IPv6", func(t *testing.T) { test(t, netip.MustParseAddr("fd09::1"), netip.MustParseAddr("fd09::2")) })
}
