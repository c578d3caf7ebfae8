package sim

import (
	"math"
	"slices"
	"time"

	"acns/protocol"
)

const (
	// quickAcks is how many segments a new receiver acknowledges one by one.
	quickAcks = 16
	// restingBuffer is the bytes that a program which rests leaves unread, at most.
	restingBuffer = 256 << 10
	quicAckLen    = 40
	// How long Linux lets a lone segment wait, and QUIC.
	linuxAckDelay = 40 * time.Millisecond
	quicAckDelay  = 25 * time.Millisecond
)

// receiver is a connection's other end.
type receiver struct {
	c      *connection
	next   int64
	beyond []span // what has arrived past a hole, in order
	read   int64  // the segments that the program has taken
	rests  bool
	unsaid int64 // segments since the latest ACK
	latest *transmission
	tsecr  uint32
	delay  *timer
}

func (r *receiver) start(c *connection) {
	r.c, r.delay = c, c.timer(r.acknowledge)
	if c.RestFor == 0 {
		return
	}
	c.repeat(c.now+c.ReadFor, func() time.Duration {
		if r.rests = !r.rests; r.rests {
			return c.RestFor
		}
		r.hand()
		r.acknowledge()
		return c.ReadFor
	})
}

func (r *receiver) take(p *packet) {
	c := r.c
	if r.unsaid == 0 {
		r.tsecr = p.tsval
	}
	if p.Flags&protocol.SYN != 0 && !c.closed {
		c.shake(p)
	}
	if !p.data || c.closed {
		return
	}
	t := p.sent
	if t.arrived, r.latest = true, t; t.asks > 0 {
		t.command = p.Bits.Command()
	} else {
		t.marked = p.Bits.ECN == protocol.CE
	}
	inOrder := t.from == r.next && len(r.beyond) == 0
	r.add(t.span)
	if !r.rests {
		r.hand()
	}
	// An agent answers each request at once.
	if r.unsaid += t.to - t.from; r.unsaid > 1 || !inOrder || t.asks > 0 || r.next <= quickAcks || p.Bits.ECN == protocol.CE || p.Flags&protocol.FIN != 0 {
		r.acknowledge()
	} else if r.delay.due == 0 {
		r.delay.set(c.now + c.AckDelay)
	}
	if c.Size > 0 && r.next == c.written {
		c.finish()
	}
}

func (r *receiver) add(s span) {
	if s.from > r.next {
		i := len(r.beyond)
		for i > 0 && r.beyond[i-1].from > s.from {
			i--
		}
		if i > 0 && r.beyond[i-1].to >= s.from {
			r.beyond[i-1].to = max(r.beyond[i-1].to, s.to)
		} else {
			r.beyond = slices.Insert(r.beyond, i, s)
		}
		return
	}
	for r.next = max(r.next, s.to); len(r.beyond) > 0 && r.beyond[0].from <= r.next; r.beyond = r.beyond[1:] {
		r.next = max(r.next, r.beyond[0].to)
	}
}

// hand gives the program all that has arrived in order.
func (r *receiver) hand() {
	r.c.record.at(r.c.now).Delivered += uint64(r.next-r.read) * uint64(r.c.payload)
	r.read = r.next
}

func (r *receiver) acknowledge() {
	c := r.c
	if r.delay.stop(); c.closed {
		return
	}
	p := c.newPacket(c.Direction^1, protocol.ACK)
	if c.RestFor > 0 {
		p.window = uint16(min(max(restingBuffer-(r.next-r.read)*int64(c.payload), 0)>>c.Scale, math.MaxUint16))
	}
	p.sent, p.sack, r.unsaid = r.latest, len(r.beyond) > 0, 0
	if c.Kind == QUIC {
		p.setPayload(quicAckLen)
	} else {
		p.setPayload(0)
	}
	c.send(p)
}

// finish ends a connection whose last byte has arrived.
func (c *connection) finish() {
	c.close()
	if c.unfinished--; c.unfinished > 0 {
		return
	}
	c.record.Transfers[len(c.record.Transfers)-1].Ended = c.now
	if c.Repeat && !c.stopped() {
		c.timer(c.transfer).set(c.now + c.Pause)
	}
}
