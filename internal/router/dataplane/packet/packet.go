// Package packet reads what the router needs from the first bytes of an IP
// packet. It never writes to a packet. bpf/packet.h is its twin.
package packet

//go:generate go run acns/bpf/constgen -o bpf/constants_gen.h CopyLen maxExtensions

import (
	"github.com/google/gopacket"

	"acns/flowtable"
	"acns/marker"
	"acns/protocol"
)

// CopyLen is how much of a packet Decode looks at, and so how much is worth
// copying from the kernel. It leaves 196 bytes for IPv6 extension headers.
const CopyLen = 256

// IP protocol numbers.
const (
	TCP = 6
	UDP = 17
)

// Header is the summary of one packet.
//
// A packet whose transport header cannot be read (a fragment, one that is cut
// short, an unknown protocol) belongs to the flow with its addresses and
// protocol and no ports, so that odd headers are no way around the law.
type Header struct {
	Key  flowtable.Key
	IPv6 bool
	DSCP uint8
	// Bits has CMT set only if Segment is.
	Bits protocol.Data
	// Segment is set if the packet is unfragmented TCP with a sound header.
	Segment bool
	Flags   protocol.TCPFlags
	// Length is the bytes of the whole IP packet, and HeaderLen those of its
	// IP and transport headers.
	Length, HeaderLen uint32
}

// Control reports whether the packet is a TCP segment with SYN or RST, or
// without payload.
func (h *Header) Control() bool {
	return h.Segment && (h.Flags&(protocol.SYN|protocol.RST) != 0 || h.Length == h.HeaderLen)
}

// Event returns what the packet says about the life of its flow.
func (h *Header) Event() flowtable.Event {
	switch {
	case h.Flags&(protocol.FIN|protocol.RST) != 0:
		return flowtable.Close
	case h.Flags&protocol.SYN != 0:
		return flowtable.Open
	case h.Length > h.HeaderLen:
		return flowtable.Data
	}
	return flowtable.Continue
}

// Wire is what a link makes of IP packets.
type Wire struct {
	// MTU is the largest IP packet. Zero means that there is no limit.
	MTU uint32
	// Framing has the link-layer header in its overhead.
	marker.Framing
}

// NewWire returns the Wire of an interface that puts headerLen bytes before a
// packet, and whose frames the link treats so.
func NewWire(mtu, headerLen int, frames marker.Framing) Wire {
	frames.Overhead += int32(headerLen)
	return Wire{MTU: uint32(mtu), Framing: frames}
}

// WireSize returns the bytes that the packet takes of the link. One beyond
// the MTU is an aggregate, and leaves as full segments, each with headers.
func (h *Header) WireSize(w Wire) uint32 {
	if h.Length > w.MTU && w.MTU > h.HeaderLen {
		return w.AggregateSize(h.Length, h.HeaderLen, w.MTU-h.HeaderLen)
	}
	return w.Size(h.Length)
}

// Decoder decodes packets without allocating. Each goroutine needs its own.
type Decoder struct {
	state
	parser  *gopacket.DecodingLayerParser
	decoded []gopacket.LayerType
}

// NewDecoder returns a Decoder.
func NewDecoder() *Decoder {
	d := &Decoder{decoded: make([]gopacket.LayerType, 0, maxExtensions+2)}
	s := &d.state
	d.parser = gopacket.NewDecodingLayerParser(layerIP)
	d.parser.SetDecodingLayerContainer(gopacket.DecodingLayerSparse(nil).Put(ip{s}).Put(extension{s}).Put(transport{s}))
	return d
}

// Decode summarises a packet of length bytes, of which data holds the first,
// from the IP header on. The IP header's own length is not used, since it is
// zero in aggregates beyond 64 kB. A length below len(data) means len(data).
//
// It returns nil if there is no sound IP header. The Header is valid until
// the next call.
func (d *Decoder) Decode(data []byte, length uint32) *Header {
	d.state = state{Header: Header{Length: max(length, uint32(len(data)))}}
	if d.parser.DecodeLayers(data[:min(len(data), CopyLen)], &d.decoded) != nil {
		return nil
	}
	d.Bits.CMT = d.Bits.CMT && d.Segment
	return &d.Header
}
