// Package frame reads and rewrites the Ethernet frames of the lab's traffic.
//
// It shares no code with the router's parser, so that what the lab sees on the
// wire is a second opinion. IPv6 extension headers are not followed.
package frame

import (
	"encoding/binary"
	"net/netip"

	"acns/protocol"
)

// The IP protocols that the lab sends.
const (
	TCP = 6
	UDP = 17
)

const ethernetHeader = 14

var be = binary.BigEndian

// Frame is a view of a TCP or UDP packet, whose payload may be cut short.
type Frame struct {
	Protocol uint8
	IPv6     bool
	Payload  int // bytes of payload on the wire

	ip, transport []byte
	header        int // length of the transport header
}

// Parse returns a view of data, or false if that is not TCP or UDP with whole
// headers. The view shares data's memory.
func Parse(data []byte) (Frame, bool) {
	if len(data) < ethernetHeader+20 {
		return Frame{}, false
	}
	f := Frame{ip: data[ethernetHeader:]}
	var header, total int
	switch be.Uint16(data[12:]) {
	case 0x0800:
		if be.Uint16(f.ip[6:])&0x1fff != 0 {
			return Frame{}, false
		}
		f.Protocol, header, total = f.ip[9], int(f.ip[0]&15)*4, int(be.Uint16(f.ip[2:]))
	case 0x86dd:
		f.IPv6, f.Protocol, header, total = true, f.ip[6], 40, 40+int(be.Uint16(f.ip[4:]))
	}
	if header < 20 || len(f.ip) < header+8 {
		return Frame{}, false
	}
	f.transport = f.ip[header:]
	switch {
	case f.Protocol == UDP:
		f.header = 8
	case f.Protocol == TCP && len(f.transport) >= 20 && f.transport[12]>>4 >= 5:
		f.header = int(f.transport[12]>>4) * 4
	default:
		return Frame{}, false
	}
	f.Payload = total - header - f.header
	return f, f.header <= len(f.transport) && f.Payload >= 0
}

// Source returns the sender's address and port.
func (f Frame) Source() netip.AddrPort { return f.end(0) }

// Destination returns the receiver's address and port.
func (f Frame) Destination() netip.AddrPort { return f.end(1) }

func (f Frame) end(i int) netip.AddrPort {
	port := be.Uint16(f.transport[2*i:])
	if f.IPv6 {
		return netip.AddrPortFrom(netip.AddrFrom16([16]byte(f.ip[8+16*i:])), port)
	}
	return netip.AddrPortFrom(netip.AddrFrom4([4]byte(f.ip[12+4*i:])), port)
}

// Body returns as much of the payload as the view holds.
func (f Frame) Body() []byte {
	return f.transport[f.header:min(len(f.transport), f.header+f.Payload)]
}

// Flags returns a TCP segment's flags and reserved bits, and zero for UDP.
func (f Frame) Flags() protocol.TCPFlags {
	if f.Protocol != TCP {
		return 0
	}
	return protocol.TCPFlags(be.Uint16(f.transport[12:]) & 0x0fff)
}

// Seq returns a TCP segment's sequence number.
func (f Frame) Seq() uint32 { return be.Uint32(f.transport[4:]) }

// Window returns a TCP segment's window field, and zero for UDP.
func (f Frame) Window() uint16 {
	if f.Protocol != TCP {
		return 0
	}
	return be.Uint16(f.transport[14:])
}

// Timestamp returns a TCP segment's TSval where Linux puts it, or else zero.
func (f Frame) Timestamp() uint32 {
	const nopNopTimestamp = 0x0101080a
	if f.header < 32 || be.Uint32(f.transport[20:]) != nopNopTimestamp {
		return 0
	}
	return be.Uint32(f.transport[24:])
}

func (f Frame) trafficClass() uint8 {
	if f.IPv6 {
		return uint8(be.Uint16(f.ip) >> 4)
	}
	return f.ip[1]
}

// DSCP returns the packet's code point.
func (f Frame) DSCP() uint8 { return f.trafficClass() >> 2 }

// Bits returns the packet's ECN field and IP-CMT.
func (f Frame) Bits() protocol.Data {
	d := protocol.Data{ECN: protocol.ECN(f.trafficClass() & 3)}
	if f.IPv6 {
		d.CMT = f.Flags()&protocol.IPv6CMT != 0
	} else {
		d.CMT = be.Uint16(f.ip[6:])&protocol.IPv4CMT != 0
	}
	return d
}

// SetECN rewrites the ECN field. Like the other setters, it keeps a complete
// checksum right.
func (f Frame) SetECN(ecn protocol.ECN) {
	if f.IPv6 {
		f.ip[1] = f.ip[1]&^0x30 | uint8(ecn)<<4
		return
	}
	rewrite(f.ip, f.ip[10:], be.Uint16(f.ip)&^3|uint16(ecn))
}

// ClearIPCMT clears IP-CMT.
func (f Frame) ClearIPCMT() {
	if f.IPv6 {
		f.SetFlags(f.Flags() &^ protocol.IPv6CMT)
		return
	}
	rewrite(f.ip[6:], f.ip[10:], be.Uint16(f.ip[6:])&^protocol.IPv4CMT)
}

// SetFlags rewrites a TCP segment's flags and reserved bits.
func (f Frame) SetFlags(flags protocol.TCPFlags) {
	if f.Protocol == TCP {
		rewrite(f.transport[12:], f.transport[16:], be.Uint16(f.transport[12:])&0xf000|uint16(flags))
	}
}

// rewrite stores value in word and updates the checksum as RFC 1624 says.
func rewrite(word, checksum []byte, value uint16) {
	sum := uint32(^be.Uint16(checksum)) + uint32(^be.Uint16(word)) + uint32(value)
	sum = sum&0xffff + sum>>16
	be.PutUint16(checksum, ^uint16(sum+sum>>16))
	be.PutUint16(word, value)
}
