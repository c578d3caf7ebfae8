// Package packettest builds packets with valid checksums, for tests.
package packettest

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"acns/protocol"
)

// Spec describes a packet. The family of Src selects the IP version.
type Spec struct {
	Src, Dst netip.AddrPort
	Protocol uint8 // TCP and UDP get a header
	DSCP     uint8
	Bits     protocol.Data
	Flags    protocol.TCPFlags
	// Options is the bytes of IPv4 options, a multiple of 4.
	Options int
	// Extensions are the types of the IPv6 extension headers, in order. Each
	// takes 8 bytes, or 16 if it holds destination options.
	Extensions []uint8
	// Fragment is IPv4's more-fragments flag and offset.
	Fragment uint16
	Payload  int
}

// Bytes returns the packet from its IP header on.
func (s Spec) Bytes() []byte {
	transport := s.transport()
	class := s.DSCP<<2 | uint8(s.Bits.ECN)
	addresses := append(s.Src.Addr().AsSlice(), s.Dst.Addr().AsSlice()...)
	if s.Src.Addr().Is4() {
		h := make([]byte, 20+s.Options)
		h[0], h[1], h[8], h[9] = 0x40|byte(len(h)/4), class, 64, s.Protocol
		binary.BigEndian.PutUint16(h[2:], uint16(len(h)+len(transport)))
		flags := s.Fragment
		if s.Bits.CMT {
			flags |= protocol.IPv4CMT
		}
		binary.BigEndian.PutUint16(h[6:], flags)
		copy(h[12:], addresses)
		for i := range s.Options {
			h[20+i] = 1 // no operation
		}
		binary.BigEndian.PutUint16(h[10:], checksum(h))
		return slices.Concat(h, transport)
	}
	h := make([]byte, 40)
	binary.BigEndian.PutUint32(h, 6<<28|uint32(class)<<20|0xabcde)
	h[7] = 64
	copy(h[8:], addresses)
	next := 6
	for _, kind := range s.Extensions {
		h[next], next = kind, len(h)
		if h = slices.Concat(h, make([]byte, 8)); kind == 60 {
			h[next+1] = 1
			h = slices.Concat(h, make([]byte, 8))
		}
	}
	h[next] = s.Protocol
	binary.BigEndian.PutUint16(h[4:], uint16(len(h)-40+len(transport)))
	return slices.Concat(h, transport)
}

func (s Spec) transport() []byte {
	var b []byte
	var sumAt int
	switch s.Protocol {
	case 6:
		b, sumAt = make([]byte, 32+s.Payload), 16
		flags := s.Flags
		if s.Bits.CMT && s.Src.Addr().Is6() {
			flags |= protocol.IPv6CMT
		}
		binary.BigEndian.PutUint16(b[12:], 8<<12|uint16(flags))
		copy(b[20:], []byte{1, 1, 8, 10}) // timestamps
	case 17:
		b, sumAt = make([]byte, 8+s.Payload), 6
		binary.BigEndian.PutUint16(b[4:], uint16(len(b)))
	default:
		return make([]byte, s.Payload)
	}
	binary.BigEndian.PutUint16(b, s.Src.Port())
	binary.BigEndian.PutUint16(b[2:], s.Dst.Port())
	pseudo := append(s.Src.Addr().AsSlice(), s.Dst.Addr().AsSlice()...)
	pseudo = binary.BigEndian.AppendUint16(append(pseudo, 0, s.Protocol), uint16(len(b)))
	// The payload is zeros, which add nothing to the sum.
	binary.BigEndian.PutUint16(b[sumAt:], checksum(append(pseudo, b[:len(b)-s.Payload]...)))
	return b
}

// checksum is RFC 1071's, for an even number of bytes.
func checksum(b []byte) uint16 {
	var sum uint32
	for i := 0; i < len(b); i += 2 {
		sum += uint32(binary.BigEndian.Uint16(b[i:]))
	}
	for sum > 0xffff {
		sum = sum&0xffff + sum>>16
	}
	return ^uint16(sum)
}
