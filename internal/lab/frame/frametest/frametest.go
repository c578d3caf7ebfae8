// Package frametest builds Ethernet frames for the lab's unit tests.
package frametest

import (
	"encoding/binary"
	"slices"

	"acns/protocol"
)

// Segment describes a TCP segment with timestamps, from port 1.
type Segment struct {
	IPv6           bool
	Bits           protocol.Data
	Flags          protocol.TCPFlags
	Port           uint16 // the destination's
	Seq, Timestamp uint32
	Payload        int
}

// Bytes returns the frame, with right checksums.
func (s Segment) Bytes() []byte {
	be := binary.BigEndian
	if s.IPv6 && s.Bits.CMT {
		s.Flags |= protocol.IPv6CMT
	}
	tcp := make([]byte, 32+s.Payload)
	be.PutUint16(tcp, 1)
	be.PutUint16(tcp[2:], s.Port)
	be.PutUint32(tcp[4:], s.Seq)
	be.PutUint16(tcp[12:], 8<<12|uint16(s.Flags))
	be.PutUint32(tcp[20:], 0x0101080a)
	be.PutUint32(tcp[24:], s.Timestamp)
	// Both addresses are zero, which leaves little of the pseudo-header.
	be.PutUint16(tcp[16:], checksum(tcp, uint32(6+len(tcp))))

	ethernet := make([]byte, 14)
	if s.IPv6 {
		ip := make([]byte, 40)
		ip[0], ip[1], ip[6] = 0x60, byte(s.Bits.ECN)<<4, 6
		be.PutUint16(ip[4:], uint16(len(tcp)))
		be.PutUint16(ethernet[12:], 0x86dd)
		return slices.Concat(ethernet, ip, tcp)
	}
	ip := make([]byte, 20)
	ip[0], ip[1], ip[9] = 0x45, byte(s.Bits.ECN), 6
	be.PutUint16(ip[2:], uint16(len(ip)+len(tcp)))
	if s.Bits.CMT {
		be.PutUint16(ip[6:], protocol.IPv4CMT)
	}
	be.PutUint16(ip[10:], checksum(ip, 0))
	be.PutUint16(ethernet[12:], 0x0800)
	return slices.Concat(ethernet, ip, tcp)
}

func checksum(data []byte, sum uint32) uint16 {
	for i, b := range data {
		sum += uint32(b) << (8 * (1 - i%2))
	}
	for sum > 0xffff {
		sum = sum&0xffff + sum>>16
	}
	return ^uint16(sum)
}
