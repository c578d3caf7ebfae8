// Package wiretest builds and reads TCP segments for tests, without the code
// under test.
package wiretest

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
	FIN = protocol.FIN
	SYN = protocol.SYN
	RST = protocol.RST
	ACK = protocol.ACK
	ECE = protocol.ECE
	CWR = protocol.CWR
	CMT = protocol.TCPCMT
	AE  = protocol.TCPFlags(0x0100)
	PSH = protocol.TCPFlags(0x0008)

	Offer  = SYN | ECE | CWR | CMT
	Accept = SYN | ACK | ECE | CMT
)

// The states of a data packet.
var (
	Unasked  = protocol.Data{ECN: protocol.ECT0}
	Request  = protocol.Data{ECN: protocol.ECT0, CMT: true}
	Freeze   = protocol.Data{ECN: protocol.CE, CMT: true}
	Fallback = protocol.Data{ECN: protocol.CE}
)

// Segment is a TCP segment.
type Segment struct {
	Src, Dst   netip.AddrPort
	Seq, Ack   uint32
	Flags      protocol.TCPFlags // without IPv6CMT, which is in Bits
	Bits       protocol.Data
	Options    []byte
	Payload    []byte
	IPOptions  int    // bytes
	Extensions []byte // types of IPv6 extension headers
}

// End returns the number that follows the payload.
func (s Segment) End() uint32 { return s.Seq + uint32(len(s.Payload)) }

func checksum(parts ...[]byte) uint16 {
	var sum uint32
	for i, b := range slices.Concat(parts...) {
		sum += uint32(b) << (8 * (1 - i%2))
	}
	for sum > 0xffff {
		sum = sum&0xffff + sum>>16
	}
	return ^uint16(sum)
}

func tcpChecksum(src, dst netip.Addr, tcp []byte) uint16 {
	return checksum(src.AsSlice(), dst.AsSlice(), []byte{0, unix.IPPROTO_TCP, byte(len(tcp) >> 8), byte(len(tcp))}, tcp)
}

func (s Segment) tcp() []byte {
	be := binary.BigEndian
	flags := s.Flags
	if s.Bits.CMT && s.Src.Addr().Is6() {
		flags |= protocol.IPv6CMT
	}
	b := be.AppendUint16(be.AppendUint16(nil, s.Src.Port()), s.Dst.Port())
	b = be.AppendUint32(be.AppendUint32(b, s.Seq), s.Ack)
	b = be.AppendUint16(b, uint16(5+len(s.Options)/4)<<12|uint16(flags))
	b = slices.Concat(b, []byte{0xff, 0xff, 0, 0, 0, 0}, s.Options, s.Payload)
	be.PutUint16(b[16:], tcpChecksum(s.Src.Addr(), s.Dst.Addr(), b))
	return b
}

// Packet returns the segment from its IP header on. It has a DSCP and a flow
// label, which must survive.
func (s Segment) Packet() []byte {
	be, tcp, class := binary.BigEndian, s.tcp(), 0xb8|byte(s.Bits.ECN)
	addresses := slices.Concat(s.Src.Addr().AsSlice(), s.Dst.Addr().AsSlice())
	if s.Src.Addr().Is4() {
		ip := slices.Concat([]byte{0x45 + byte(s.IPOptions/4), class, 0, 0, 0, 7, 0x40, 0, 64, unix.IPPROTO_TCP, 0, 0},
			addresses, make([]byte, s.IPOptions))
		if s.Bits.CMT {
			ip[6] |= 0x80
		}
		be.PutUint16(ip[2:], uint16(len(ip)+len(tcp)))
		be.PutUint16(ip[10:], checksum(ip))
		return append(ip, tcp...)
	}
	chain := append(slices.Clone(s.Extensions), unix.IPPROTO_TCP)
	ip := slices.Concat([]byte{0x60 | class>>4, class<<4 | 0xa, 0xbc, 0xde, 0, 0, chain[0], 64}, addresses)
	for _, next := range chain[1:] {
		ip = append(ip, next, 0, 1, 4, 0, 0, 0, 0)
	}
	be.PutUint16(ip[4:], uint16(len(ip)-40+len(tcp)))
	return append(ip, tcp...)
}

// Parse reads an IP packet, and fails the test if a checksum is wrong.
func Parse(tb testing.TB, b []byte) (s Segment, isTCP bool) {
	tb.Helper()
	be := binary.BigEndian
	var src, dst netip.Addr
	var next byte
	if b[0]>>4 == 4 {
		length := int(b[0]&15) * 4
		if checksum(b[:length]) != 0 {
			tb.Fatalf("wrong IP checksum in % x", b[:length])
		}
		src, dst, next = netip.AddrFrom4([4]byte(b[12:])), netip.AddrFrom4([4]byte(b[16:])), b[9]
		s.Bits = protocol.Data{ECN: protocol.ECN(b[1] & 3), CMT: b[6]&0x80 != 0}
		b = b[length:]
	} else {
		src, dst, next = netip.AddrFrom16([16]byte(b[8:])), netip.AddrFrom16([16]byte(b[24:])), b[6]
		s.Bits.ECN = protocol.ECN(b[1] >> 4 & 3)
		for b = b[40:]; next == unix.IPPROTO_HOPOPTS || next == unix.IPPROTO_DSTOPTS; b = b[8+8*int(b[1]):] {
			s.Extensions, next = append(s.Extensions, next), b[0]
		}
	}
	if next != unix.IPPROTO_TCP {
		return s, false
	}
	if tcpChecksum(src, dst, b) != 0 {
		tb.Fatalf("wrong TCP checksum in % x", b[:20])
	}
	s.Src, s.Dst = netip.AddrPortFrom(src, be.Uint16(b)), netip.AddrPortFrom(dst, be.Uint16(b[2:]))
	s.Seq, s.Ack, s.Flags = be.Uint32(b[4:]), be.Uint32(b[8:]), protocol.TCPFlags(be.Uint16(b[12:])&0x0fff)
	if src.Is6() {
		s.Bits.CMT = s.Flags&protocol.IPv6CMT != 0
		s.Flags &^= protocol.IPv6CMT
	}
	s.Flags &^= PSH
	s.Options, s.Payload = b[20:b[12]>>4*4], b[b[12]>>4*4:]
	return s, true
}

// SACK returns the option with one block.
func SACK(left, right uint32) []byte {
	return binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32([]byte{1, 1, 5, 10}, left), right)
}

// Payload returns n bytes that differ with n.
func Payload(n int) []byte {
	b := make([]byte, n)
	for i := range b {
		b[i] = byte(i*7 + n)
	}
	return b
}

// Families runs a test with an IPv4 and an IPv6 pair of host and peer.
func Families(t *testing.T, test func(t *testing.T, host, peer netip.Addr)) {
	t.Helper()
	t.Run("IPv4", func(t *testing.T) { test(t, netip.MustParseAddr("10.9.0.1"), netip.MustParseAddr("10.9.0.2")) })
	t.Run("IPv6", func(t *testing.T) { test(t, netip.MustParseAddr("fd09::1"), netip.MustParseAddr("fd09::2")) })
}
