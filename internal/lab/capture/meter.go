package capture

import (
	"encoding/binary"
	"errors"
	"time"

	"acns/internal/lab/frame"
	"acns/internal/lab/network"
)

// Sample is how long one packet took between the two ports of a Meter.
type Sample struct {
	Port  uint16        // the server's, which identifies the flow even behind NAT
	At    time.Duration // when the packet left, since the Meter started
	Delay time.Duration
}

// MeterConfig says what to measure.
type MeterConfig struct {
	// Packets arrive at In and, after any number of queues, leave through Out.
	In, Out network.Port
	// Download says that the server is the sender.
	Download bool
	// Stride keeps one in so many samples of TCP flows. Zero keeps all.
	Stride int
}

// Meter measures the queueing delay of data packets, by recognising each one
// before and after the bottleneck. It needs nothing from the qdisc, and it
// counts the time that a packet spends with acnsd too.
type Meter struct {
	in, out *ring
	stop    func()
	matcher
}

// StartMeter begins to measure.
func StartMeter(cfg MeterConfig) (*Meter, error) {
	in, err := openRing(cfg.In)
	if err != nil {
		return nil, err
	}
	out, err := openRing(cfg.Out)
	if err != nil {
		return nil, errors.Join(err, in.close())
	}
	m := &Meter{in: in, out: out, matcher: newMatcher(time.Now(), cfg.Download, cfg.Stride)}
	m.stop = poll(func() {
		// Whatever left before now had arrived before now.
		now := time.Now()
		in.drain(now, m.arrive)
		out.drain(now, m.leave)
	})
	return m, nil
}

// Started returns the time from which Sample.At counts.
func (m *Meter) Started() time.Time { return m.start }

// Stop ends the measurement. It returns the samples in order of time, and the
// number of packets that could not be measured.
func (m *Meter) Stop() (samples []Sample, missed uint64, err error) {
	m.stop()
	missed, err = m.out.missed()
	return m.samples, missed + m.unmatched, errors.Join(err, m.in.close(), m.out.close())
}

const (
	maxWaiting = 1 << 16 // packets of one flow between the ports
	maxSamples = 1 << 22
	segment    = 1448 // payload of a full TCP segment
	// reordering is how far a packet may overtake another of its flow, as it
	// does when two processors serve one queue.
	reordering = 20 * time.Millisecond
)

// span identifies a data packet. An aggregate may arrive whole and leave in
// segments, so it covers a range of sequence numbers. The TCP timestamp tells a
// retransmission from an original that was dropped.
type span struct {
	seq, length, stamp uint32
	at                 time.Duration
}

// matcher pairs arrivals with departures.
type matcher struct {
	start     time.Time
	download  bool
	stride    int
	skipped   int
	waiting   map[uint16][]span
	samples   []Sample
	unmatched uint64
}

func newMatcher(start time.Time, download bool, stride int) matcher {
	return matcher{start: start, download: download, stride: max(1, stride), waiting: map[uint16][]span{}}
}

func (m *matcher) identify(p Packet) (port uint16, s span, tcp, ok bool) {
	f, ok := frame.Parse(p.Data)
	if !ok || f.Payload == 0 {
		return 0, span{}, false, false
	}
	port = f.Destination().Port()
	if m.download {
		port = f.Source().Port()
	}
	at := p.Time.Sub(m.start)
	if f.Protocol == frame.TCP {
		return port, span{seq: f.Seq(), length: uint32(f.Payload), stamp: f.Timestamp(), at: at}, true, true
	}
	if len(f.Body()) < 4 {
		return 0, span{}, false, false
	}
	return port, span{seq: binary.BigEndian.Uint32(f.Body()), length: 1, at: at}, false, true
}

func (m *matcher) arrive(p Packet) {
	if p.Outgoing {
		return
	}
	if port, s, _, ok := m.identify(p); ok {
		waiting := m.waiting[port]
		if len(waiting) == maxWaiting {
			waiting = waiting[1:]
		}
		m.waiting[port] = append(waiting, s)
	}
}

func (m *matcher) leave(p Packet) {
	if !p.Outgoing {
		return
	}
	port, left, tcp, ok := m.identify(p)
	if !ok {
		return
	}
	waiting := m.waiting[port]
	for i, came := range waiting {
		if came.stamp != left.stamp || left.seq-came.seq >= came.length {
			continue
		}
		// It stays while it has segments to come.
		if left.seq-came.seq+left.length >= came.length {
			copy(waiting[1:], waiting[:i])
			waiting = waiting[1:]
		}
		for len(waiting) > 0 && waiting[0].at < came.at-reordering {
			waiting = waiting[1:] // it was dropped
		}
		m.waiting[port] = waiting
		for range (left.length + segment - 1) / segment {
			m.record(Sample{Port: port, At: left.at, Delay: left.at - came.at}, tcp)
		}
		return
	}
	m.unmatched++
}

func (m *matcher) record(s Sample, tcp bool) {
	if tcp {
		if m.skipped++; m.skipped < m.stride {
			return
		}
		m.skipped = 0
	}
	if len(m.samples) == maxSamples {
		m.unmatched++
		return
	}
	m.samples = append(m.samples, s)
}
