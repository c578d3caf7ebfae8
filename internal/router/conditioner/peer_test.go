package conditioner

import (
	"math/rand/v2"
	"slices"

	"acns/protocol"
)

// peer is a model of one end of a TCP connection, after RFC 9293. It has no
// congestion control, so it uses all of any window that it gets.
type peer struct {
	random *rand.Rand
	// What its SYN offers, and afterwards what was agreed.
	mss                       uint32
	scale                     uint8
	scaling, sack, timestamps bool

	// As a sender. The last of its sequence numbers is a FIN.
	first, unacked, next, last uint32
	segment                    uint32 // the most that it sends, options included
	edge, edgeFrom             uint32 // and the number of the segment that set it

	// As a receiver.
	expected, offeredEdge uint32
	buffer                uint32
	early                 []segment
	echoes                int // ACKs that are yet to carry ECE
}

func newPeer(random *rand.Rand) *peer {
	p := &peer{
		random: random, mss: []uint32{536, 1220, 1460, 8960}[random.IntN(4)], scale: uint8(random.IntN(15)),
		scaling: random.IntN(8) > 0, sack: random.IntN(6) > 0, timestamps: random.IntN(3) > 0, first: random.Uint32(),
	}
	if random.IntN(2) == 0 {
		p.first = uint32(random.IntN(2))<<31 - random.Uint32N(50_000)
	}
	p.unacked, p.next, p.last = p.first+1, p.first+1, p.first+2+uint32(random.IntN(3))*random.Uint32N(100_000)
	p.resize()
	return p
}

func (p *peer) resize() { p.buffer = 1 << (8 + p.random.IntN(22)) }

func (p *peer) syn() segment {
	s := segment{flags: protocol.SYN, seq: p.first, window: uint16(min(p.buffer, 65535)), options: mssOption(p.mss)}
	if p.timestamps {
		s.options = append(s.options, timestamps...)
	}
	if p.scaling {
		s.options = append(s.options, scaleOption(p.scale)...)
	}
	if p.sack {
		s.options = append(s.options, sackPermitted...)
	}
	return s
}

// agree keeps what the other end offers as well.
func (p *peer) agree(other *peer) {
	p.scaling, p.sack, p.timestamps = p.scaling && other.scaling, p.sack && other.sack, p.timestamps && other.timestamps
	p.segment = min(p.mss, other.mss, fullSegment)
	if !p.scaling {
		p.scale = 0
	}
}

// ack returns a bare ACK. Its right edge never retreats.
func (p *peer) ack() segment {
	p.offeredEdge = later(p.offeredEdge, p.expected)
	held := (p.offeredEdge - p.expected + 1<<p.scale - 1) >> p.scale
	window := min(max(held, p.buffer>>p.scale), 65535)
	p.offeredEdge = p.expected + window<<p.scale
	s := segment{flags: protocol.ACK, seq: p.next, ack: p.expected, window: uint16(window)}
	if p.timestamps {
		s.options = timestamps
	}
	if p.sack && len(p.early) > 0 {
		s.options = slices.Concat(s.options, sackBlock)
	}
	if p.echoes > 0 {
		p.echoes--
		s.flags |= protocol.ECE
	}
	return s
}

// data returns a segment from seq on that stays within limit, if there is room.
func (p *peer) data(seq, limit uint32) (segment, bool) {
	if seq == p.last || !after(limit, seq) {
		return segment{}, false
	}
	s := p.ack()
	s.seq, s.payload = seq, min(p.segment-uint32(len(s.options)), limit-seq, p.last-1-seq)
	if s.payload == 0 {
		s.flags |= protocol.FIN
	}
	p.next = later(p.next, s.end())
	return s, true
}

// timeout sends the oldest segment again, or probes a closed window.
func (p *peer) timeout() segment {
	if s, ok := p.data(p.unacked, later(p.next, p.unacked+1)); ok {
		return s
	}
	return p.ack()
}

// receive takes a segment, and reports whether it needs an ACK.
func (p *peer) receive(s segment, scale uint8) bool {
	if !after(p.unacked, s.ack) {
		if after(s.ack, p.unacked) || !after(p.edgeFrom, s.seq) {
			p.edge, p.edgeFrom = s.ack+uint32(s.window)<<scale, s.seq
		}
		p.unacked = s.ack
	}
	if s.end() == s.seq {
		return false
	}
	p.early = append(p.early, s)
	for n := 0; n != len(p.early); {
		n = len(p.early)
		p.early = slices.DeleteFunc(p.early, func(s segment) bool {
			if after(s.seq, p.expected) {
				return false
			}
			p.expected = later(p.expected, s.end())
			return true
		})
	}
	return true
}
