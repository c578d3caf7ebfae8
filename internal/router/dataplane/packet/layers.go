package packet

import (
	"encoding/binary"
	"errors"

	"github.com/google/gopacket"

	"acns/protocol"
)

// The layers in this file stand in for those of gopacket/layers, which suit
// whole packets from friendly senders: they reject a packet for a malformed
// or cut-off option, allocate for each error and each hop-by-hop option, and
// hide TCP's reserved bits. These skip all options, and only the IP header
// itself can fail.

// Numbers from 1000 are gopacket's range for applications.
var (
	layerIP        = gopacket.RegisterLayerType(1000, gopacket.LayerTypeMetadata{Name: "IP summary"})
	layerExtension = gopacket.RegisterLayerType(1001, gopacket.LayerTypeMetadata{Name: "IPv6 extension summary"})
	layerTransport = gopacket.RegisterLayerType(1002, gopacket.LayerTypeMetadata{Name: "TCP or UDP summary"})
)

var errNotIP = errors.New("no sound IP header")

const (
	ipv4Len      = 20
	ipv6Len      = 40
	extensionLen = 8 // the least, and the unit
	tcpLen       = 20
	udpLen       = 8

	ipv4Fragment = 0x3fff // more fragments, and the offset

	// maxExtensions is more than RFC 8200's recommended order has room for.
	maxExtensions = 8
)

// The IPv6 extension headers that are looked behind. AH is not: it signs the
// TCP bit that a command would change.
const (
	hopByHop           = 0
	routing            = 43
	fragment           = 44
	destinationOptions = 60
)

// state is what the layers of one Decoder share.
type state struct {
	Header
	rest       []byte // empty when there is nothing more to decode
	next       gopacket.LayerType
	extensions int
}

// NextLayerType implements gopacket.DecodingLayer.
func (s *state) NextLayerType() gopacket.LayerType { return s.next }

// LayerPayload implements gopacket.DecodingLayer.
func (s *state) LayerPayload() []byte { return s.rest }

// advance steps over a header of n bytes at the start of data, which says
// that protocol number follows it.
func (s *state) advance(data []byte, n int, number uint8) {
	s.HeaderLen += uint32(n)
	s.Key.Protocol = number
	s.rest = data[min(n, len(data)):]
	switch number {
	case TCP, UDP:
		s.next = layerTransport
	case hopByHop, routing, fragment, destinationOptions:
		s.next = layerExtension
	default:
		s.rest = nil
	}
}

func (s *state) setClass(class uint8) {
	s.DSCP, s.Bits.ECN = class>>2, protocol.ECN(class&3)
}

func (s *state) setPorts(data []byte) {
	s.Key.SrcPort, s.Key.DstPort = binary.BigEndian.Uint16(data), binary.BigEndian.Uint16(data[2:])
}

type ip struct{ *state }

func (ip) CanDecode() gopacket.LayerClass { return layerIP }

func (l ip) DecodeFromBytes(data []byte, _ gopacket.DecodeFeedback) error {
	if len(data) >= ipv6Len && data[0]>>4 == 6 {
		l.IPv6 = true
		l.setClass(uint8(binary.BigEndian.Uint16(data) >> 4))
		l.Key.Src, l.Key.Dst = [16]byte(data[8:]), [16]byte(data[24:])
		l.advance(data, ipv6Len, data[6])
		return nil
	}
	if len(data) < ipv4Len || data[0]>>4 != 4 {
		return errNotIP
	}
	n := int(data[0]&0xf) * 4
	if n < ipv4Len || uint32(n) > l.Length {
		return errNotIP
	}
	l.setClass(data[1])
	flags := binary.BigEndian.Uint16(data[6:])
	l.Bits.CMT = flags&protocol.IPv4CMT != 0
	l.Key.Src = [16]byte{10: 0xff, 0xff, data[12], data[13], data[14], data[15]}
	l.Key.Dst = [16]byte{10: 0xff, 0xff, data[16], data[17], data[18], data[19]}
	l.advance(data, n, data[9])
	if flags&ipv4Fragment != 0 {
		l.rest = nil
	}
	return nil
}

type extension struct{ *state }

func (extension) CanDecode() gopacket.LayerClass { return layerExtension }

func (l extension) DecodeFromBytes(data []byte, _ gopacket.DecodeFeedback) error {
	l.rest = nil
	if !l.IPv6 || len(data) < extensionLen || l.extensions == maxExtensions {
		return nil
	}
	l.extensions++
	if l.Key.Protocol == fragment {
		l.advance(nil, extensionLen, data[0])
	} else if n := (int(data[1]) + 1) * extensionLen; l.HeaderLen+uint32(n) <= l.Length {
		l.advance(data, n, data[0])
	}
	return nil
}

type transport struct{ *state }

func (transport) CanDecode() gopacket.LayerClass { return layerTransport }

func (l transport) DecodeFromBytes(data []byte, _ gopacket.DecodeFeedback) error {
	l.rest = nil
	if l.Key.Protocol == UDP && len(data) >= udpLen {
		l.setPorts(data)
		l.HeaderLen += udpLen
	}
	if l.Key.Protocol != TCP || len(data) < tcpLen {
		return nil
	}
	word := binary.BigEndian.Uint16(data[12:])
	n := uint32(word>>12) * 4
	if n < tcpLen || l.HeaderLen+n > l.Length {
		return nil
	}
	l.setPorts(data)
	l.HeaderLen += n
	l.Segment, l.Flags = true, protocol.TCPFlags(word&0x0fff)
	if l.IPv6 {
		l.Bits.CMT = l.Flags&protocol.IPv6CMT != 0
	}
	return nil
}
