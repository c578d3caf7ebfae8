package sim

import (
	"encoding/binary"
	"time"

	"acns/flowtable"
	headers "acns/internal/router/dataplane/packet"
	"acns/internal/router/loop"
	"acns/protocol"
)

const (
	mtu           = 1500
	ethernetLen   = 14
	fullFrame     = mtu + ethernetLen
	ipv4Len       = 20
	udpLen        = 8
	tcpLen        = 20
	timestampsLen = 12
)

var wire = headers.NewWire(mtu, ethernetLen, framing)

// packet is an IP packet, or an aggregate of full ones.
type packet struct {
	headers.Header
	direction loop.Direction
	source    *source
	to        stage  // the end that it is for
	size      uint32 // bytes of the link
	data      bool   // it goes the way of its source's data, and carries some
	apart     bool   // it has waited in an own lane
	waited    time.Duration
	queuedAt  time.Duration

	seq, ack     uint32
	window       uint16
	scale        uint8
	tsval, tsecr uint32 // zero without timestamps
	sack         bool

	// sent is the transmission that a data packet is, or the latest that an ACK tells of.
	sent *transmission
}

func reversed(k flowtable.Key) flowtable.Key {
	k.Src, k.SrcPort, k.Dst, k.DstPort = k.Dst, k.DstPort, k.Src, k.SrcPort
	return k
}

// setPayload sets the lengths, once the options are known.
func (p *packet) setPayload(bytes uint32) {
	p.HeaderLen = ipv4Len + udpLen
	if p.Segment = p.Key.Protocol == headers.TCP; p.Segment {
		p.HeaderLen = ipv4Len + tcpLen + uint32(len(p.appendOptions(make([]byte, 0, 40))))
	}
	p.Length = p.HeaderLen + bytes
	p.size = p.WireSize(wire)
}

// windowAt is where a frame has its TCP window.
const windowAt = ethernetLen + ipv4Len + 14

// appendHeaders appends the frame without its payload, and without checksums.
func (p *packet) appendHeaders(b []byte) []byte {
	be := binary.BigEndian
	b = append(b, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0x08, 0, 0x45, p.DSCP<<2|byte(p.Bits.ECN), 0, 0, 0, 0, 0, 0, 64, p.Key.Protocol, 0, 0)
	if p.Bits.CMT {
		be.PutUint16(b[len(b)-6:], protocol.IPv4CMT)
	}
	b = be.AppendUint16(be.AppendUint16(append(append(b, p.Key.Src[12:]...), p.Key.Dst[12:]...), p.Key.SrcPort), p.Key.DstPort)
	if !p.Segment {
		return append(b, 0, 0, 0, 0)
	}
	b = be.AppendUint32(be.AppendUint32(b, p.seq), p.ack)
	b = be.AppendUint16(be.AppendUint16(b, uint16(p.HeaderLen-ipv4Len)/4<<12|uint16(p.Flags)), p.window)
	return p.appendOptions(append(b, 0, 0, 0, 0))
}

func (p *packet) appendOptions(b []byte) []byte {
	if p.tsval != 0 {
		b = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(append(b, 1, 1, 8, 10), p.tsval), p.tsecr)
	}
	if p.Flags&protocol.SYN != 0 {
		const mss = mtu - ipv4Len - tcpLen
		b = append(b, 2, 4, mss>>8, mss&0xff, 1, 3, 3, p.scale, 1, 1, 4, 2)
	}
	if p.sack {
		b = append(b, 1, 1, 5, 10, 0, 0, 0, 0, 0, 0, 0, 0)
	}
	return b
}
