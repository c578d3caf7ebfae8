package dataplane

import "encoding/binary"

// The caps on a Selector, to which package qdisc holds those that it makes.
const (
	MaxMatches = 64
	MaxWords   = 12 // in one Match
)

// Selector foretells whether HTB will put a packet in the governed class. A
// dataplane sees packets before the qdisc has classified them.
type Selector struct {
	Matches []Match // the first that fits decides
	Default bool    // decides if none fits
}

// Match fits a packet that meets all of its conditions.
type Match struct {
	Priority       uint32 // the packet's priority equals this, unless zero
	IPVersion      uint8  // 4, 6, or zero for both
	Mark, MarkMask uint32 // mark & MarkMask == Mark
	Words          []Word
	Selected       bool // the outcome
}

// Word is a condition on the big-endian 32-bit word that lies Offset bytes
// into the IP packet: word & Mask == Value. A shorter packet does not meet it.
type Word struct {
	Offset      uint16
	Value, Mask uint32
}

// Selects reports whether a packet enters the class. The nil Selector selects
// every packet.
func (s *Selector) Selects(priority, mark uint32, ip []byte) bool {
	if s == nil {
		return true
	}
	for i := range s.Matches {
		if m := &s.Matches[i]; m.fits(priority, mark, ip) {
			return m.Selected
		}
	}
	return s.Default
}

func (m *Match) fits(priority, mark uint32, ip []byte) bool {
	if m.Priority != 0 && m.Priority != priority || mark&m.MarkMask != m.Mark {
		return false
	}
	if m.IPVersion != 0 && (len(ip) == 0 || ip[0]>>4 != m.IPVersion) {
		return false
	}
	for _, w := range m.Words {
		if int(w.Offset)+4 > len(ip) || binary.BigEndian.Uint32(ip[w.Offset:])&w.Mask != w.Value {
			return false
		}
	}
	return true
}
