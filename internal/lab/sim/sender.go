package sim

import (
	"math"
	"time"

	"acns/flowtable"
	"acns/internal/router/loop"
	"acns/protocol"
)

const (
	initialWindow = 10 // segments
	minRTO        = 200 * time.Millisecond
	firstRTO      = time.Second
	maxRTO        = 8 * time.Second
	// A sender hands the kernel a millisecond of its rate at once.
	burstSpan   = 0.001
	maxBurst    = 44
	quicPayload = 1400
	// A packet is an aggregate of this many seconds of the link at most. That is one
	// segment up to 100 Mbit/s, and keeps faster links quick to simulate.
	aggregateSpan = 0.00024
	// writeEvery is how often a program with a rate has more to send.
	writeEvery = 20 * time.Millisecond
)

// span is a run of segments.
type span struct{ from, to int64 }

// transmission is one sending of some segments.
type transmission struct {
	span
	at                  time.Duration
	serial              int64
	arrived, marked     bool
	asks                int // a request stands for so many segments
	command             protocol.Command
	delivered           int64 // the sender's count when it was sent
	deliveredAt, sentAt time.Duration
	appLimited          bool
}

// connection is TCP or QUIC. It counts whole segments. Nothing reorders its packets,
// so one is lost once a later one is acknowledged, as with SACK.
type connection struct {
	*source
	key       flowtable.Key // of the data
	payload   uint32        // of a segment
	aggregate int64
	isn       [2]uint32 // of the data, and of the ACKs
	openedAt  time.Duration
	open      bool // the sender may send
	closed    bool
	signalled bool // it has had a loss, a mark or a command to hold back
	receiver  receiver
	control   congestionControl

	written, next, acked int64
	edge                 int64 // bytes
	flight               []*transmission
	inFlight             int64
	lost                 []span
	serial, recoverAt    int64 // a loss of a transmission up to this is no new one
	delivered            int64
	deliveredAt, sentAt  time.Duration // of the latest that was delivered
	srtt, variation      time.Duration
	minRTT               time.Duration
	timeouts             int
	tsecr                uint32
	sendAt               time.Duration
	pacer, watchdog      *timer
}

// transfer opens a flow's connections.
func (s *source) transfer() {
	if s.Size > 0 {
		s.record.Transfers = append(s.record.Transfers, Transfer{Began: s.now})
	}
	s.unfinished = s.objects()
	for range s.unfinished {
		s.connect()
	}
}

func (s *source) connect() {
	c := &connection{source: s, key: s.newKey(), openedAt: s.now, written: math.MaxInt64, minRTT: math.MaxInt64}
	c.isn = [2]uint32{s.random.Uint32(), s.random.Uint32()}
	c.payload, c.aggregate = mtu-ipv4Len-tcpLen, 1
	switch {
	case s.Kind == QUIC:
		c.payload = quicPayload
	case !s.NoTimestamps:
		c.payload -= timestampsLen
	}
	if s.Kind.isTCP() {
		c.aggregate = max(int64(float64(s.household.meanRate(s.Direction))*aggregateSpan/fullFrame), 1)
	}
	c.control, c.pacer, c.watchdog = newControl(c), s.timer(c.push), s.timer(c.timeout)
	c.receiver.start(c)
	switch {
	case s.Size > 0:
		c.written = (s.Size + int64(c.payload) - 1) / int64(c.payload)
	case s.Rate > 0:
		s.repeat(s.now, func() time.Duration {
			c.written = int64((s.now - c.openedAt).Seconds() * float64(s.Rate) / float64(c.payload))
			c.push()
			return writeEvery
		})
	}
	if s.Stop > 0 {
		s.timer(c.close).set(s.Stop)
	}
	c.sendSYN(loop.Upload)
}

// newPacket returns a packet of the sender's or the receiver's, by its direction.
func (c *connection) newPacket(dir loop.Direction, flags protocol.TCPFlags) *packet {
	p := &packet{direction: dir, scale: c.Scale, window: math.MaxUint16}
	if c.Kind.isTCP() && !c.NoTimestamps {
		p.tsval = 1 + uint32(c.now/time.Millisecond)
	}
	if p.Flags = flags; dir == c.Direction {
		p.Key, p.to, p.tsecr = c.key, &c.receiver, c.tsecr
		p.seq, p.ack = c.isn[0]+1+uint32(c.next)*c.payload, c.isn[1]+1
	} else {
		p.Key, p.to, p.tsecr = reversed(c.key), c, c.receiver.tsecr
		p.seq, p.ack = c.isn[1]+1, c.isn[0]+1+uint32(c.receiver.next)*c.payload
	}
	return p
}

// sendSYN opens from the host, or answers from the server.
func (c *connection) sendSYN(dir loop.Direction) {
	flags := protocol.SYN | protocol.ACK
	if dir == loop.Upload {
		flags = protocol.SYN
		c.watchdog.set(c.now + firstRTO<<min(c.timeouts, 3))
	}
	if c.Kind == ACNS {
		flags |= protocol.ECE | protocol.TCPCMT
	}
	p := c.newPacket(dir, flags)
	p.seq--
	p.setPayload(0)
	c.send(p)
}

// shake takes a packet of the handshake at either end.
func (c *connection) shake(p *packet) {
	if p.direction == loop.Upload {
		c.sendSYN(loop.Download)
		return
	}
	if c.Direction == loop.Upload && !c.open {
		c.edge = int64(p.window)
		c.begin()
	}
	ack := c.newPacket(loop.Upload, protocol.ACK)
	ack.setPayload(0)
	c.send(ack)
}

func (c *connection) begin() {
	c.open, c.timeouts, c.deliveredAt, c.sentAt = true, 0, c.now, c.now
	c.watchdog.stop()
	c.measure(c.RTT)
	c.pacer.set(c.now)
}

func (c *connection) close() {
	if !c.closed && c.Kind.isTCP() {
		p := c.newPacket(loop.Upload, protocol.RST)
		p.setPayload(0)
		c.send(p)
	}
	c.closed = true
}

// push sends what the windows and the pace allow.
func (c *connection) push() {
	for c.open && !c.closed {
		window, pace, paced := c.control.allowance()
		burst := min(max(int64(pace*burstSpan), 2), maxBurst)
		if paced && (c.Kind != BBR || pace*fullFrame < 150_000) {
			burst = min(burst, max(int64(pace*burstSpan), 1))
		}
		room, wanted := int64(window)-c.inFlight, c.written-c.next
		if len(c.lost) > 0 {
			wanted = c.lost[0].to - c.lost[0].from
		} else if allowed := c.edge/int64(c.payload) - c.next; c.Kind.isTCP() && allowed < room {
			if room = allowed; room < burst {
				c.record.at(c.now).Curbed = true
				c.hold()
			}
		}
		// It waits for room for a whole burst, unless that is much of its window.
		if room < 1 || wanted < 1 || room < min(burst, wanted, (room+c.inFlight)/3) {
			if c.inFlight == 0 && wanted > 0 && c.watchdog.due == 0 {
				c.watchdog.set(c.now + c.rto())
			}
			return
		}
		if paced && c.now < c.sendAt {
			c.pacer.set(c.sendAt)
			return
		}
		n := min(burst, room, wanted)
		c.sendAt = c.now + seconds(float64(n)/pace)
		for ; n > 0; n -= min(n, c.aggregate) {
			c.sendSome(min(n, c.aggregate))
		}
	}
}

func (c *connection) sendSome(n int64) {
	if len(c.lost) == 0 {
		c.next += n
		c.transmit(span{c.next - n, c.next})
		return
	}
	s := span{c.lost[0].from, c.lost[0].from + n}
	if c.lost[0].from += n; c.lost[0].from == c.lost[0].to {
		c.lost = c.lost[1:]
	}
	if s.to > c.acked {
		c.record.at(c.now).Lost += int(n)
		c.transmit(s)
	}
}

func (c *connection) transmit(s span) {
	if c.inFlight == 0 {
		c.deliveredAt, c.sentAt = c.now, c.now
	}
	c.serial++
	t := &transmission{span: s, at: c.now, serial: c.serial, delivered: c.delivered, deliveredAt: c.deliveredAt, sentAt: c.sentAt, appLimited: c.next == c.written}
	c.flight, c.inFlight = append(c.flight, t), c.inFlight+s.to-s.from
	p := c.newPacket(c.Direction, protocol.ACK)
	p.seq, p.sent, p.data = c.isn[0]+1+uint32(s.from)*c.payload, t, true
	if c.Size > 0 && s.to == c.written {
		p.Flags |= protocol.FIN
	}
	if c.ECN || c.Kind == ACNS {
		p.Bits.ECN = protocol.ECT0
	}
	c.control.sending(t)
	p.Bits.CMT = t.asks > 0
	p.setPayload(uint32(s.to-s.from) * c.payload)
	c.record.at(c.now).Sent += int(s.to - s.from)
	c.send(p)
	c.watch()
}

func (c *connection) rto() time.Duration {
	return min((c.srtt+max(4*c.variation, minRTO))<<min(c.timeouts, 8), maxRTO)
}

// watch sets the time to probe for a lost tail, and after that to time out.
func (c *connection) watch() {
	switch {
	case c.inFlight == 0:
		c.watchdog.stop()
	case c.timeouts == 0 && c.inFlight > 1:
		c.watchdog.set(c.now + max(2*c.srtt, 10*time.Millisecond))
	default:
		c.watchdog.set(c.now + c.rto())
	}
}

func (c *connection) timeout() {
	switch c.timeouts++; {
	case c.closed:
	case !c.open:
		c.sendSYN(loop.Upload)
	case c.inFlight == 0: // the answer to a probe of a closed window
		c.receiver.acknowledge()
		c.watchdog.set(c.now + c.rto())
	case c.timeouts == 1:
		last := c.flight[len(c.flight)-1]
		c.record.at(c.now).Lost++
		c.transmit(span{last.to - 1, last.to})
	default:
		for _, t := range c.flight {
			if !t.arrived || t == c.flight[0] {
				c.lost = append(c.lost, span{max(t.from, min(c.acked, t.to-1)), t.to})
			}
		}
		c.flight, c.inFlight, c.recoverAt = nil, 0, c.serial
		c.control.timedOut()
		c.push()
	}
}

func (c *connection) measure(rtt time.Duration) {
	if c.srtt == 0 {
		c.srtt, c.variation = rtt, rtt/2
	}
	c.variation += ((rtt - c.srtt).Abs() - c.variation) / 4
	c.srtt, c.minRTT = c.srtt+(rtt-c.srtt)/8, min(c.minRTT, rtt)
}

// take is the sender's end.
func (c *connection) take(p *packet) {
	if c.tsecr = p.tsval; c.closed {
		return
	}
	if p.Flags&protocol.SYN != 0 {
		c.shake(p)
		return
	}
	if !c.open {
		c.begin()
	}
	c.acked += int64(int32(p.ack-c.isn[0]-1-uint32(c.acked)*c.payload)) / int64(c.payload)
	c.edge = c.acked*int64(c.payload) + int64(p.window)<<c.Scale
	if p.sent != nil && len(c.flight) > 0 && c.flight[0].serial <= p.sent.serial {
		c.settle(p.sent)
	}
	c.push()
}

// settle finds out what has become of all transmissions up to one that has arrived.
func (c *connection) settle(latest *transmission) {
	a := acknowledgement{latest: latest, rtt: c.now - latest.at, flight: c.inFlight}
	for ; len(c.flight) > 0 && c.flight[0].serial <= latest.serial; c.flight = c.flight[1:] {
		t := c.flight[0]
		if c.inFlight -= t.to - t.from; t.arrived {
			a.add(t)
		} else {
			c.lost, a.lost = append(c.lost, t.span), true
		}
		if (!t.arrived || t.marked) && t.serial > c.recoverAt {
			a.congested, c.recoverAt = true, c.serial
		}
	}
	c.delivered, c.deliveredAt, c.sentAt, c.timeouts = c.delivered+a.segments, c.now, latest.at, 0
	a.recovering = latest.serial <= c.recoverAt
	if c.signalled = c.signalled || a.congested || a.held; c.signalled {
		c.record.at(c.now).Curbed = true
	}
	c.measure(a.rtt)
	c.control.acknowledged(&a)
	c.watch()
}
