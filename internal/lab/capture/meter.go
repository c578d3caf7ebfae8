package capture

import (
	"errors"
	"hash/crc32"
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
	// Near is a port that faces the clients. Far is one beyond the queues, which
	// faces the server, or with AtServer is the server's own.
	Near, Far network.Port
	AtServer  bool
	// Downloads has the server's port of each flow to measure, and says whether
	// the server is its sender.
	Downloads map[uint16]bool
	// Stride keeps one in so many samples of TCP flows. Zero keeps all.
	Stride int
}

// Meter measures the delay of data packets, by recognising each one before and
// after the bottleneck. It needs nothing from the qdisc, and it counts the time
// that a packet spends with acnsd too.
type Meter struct {
	near, far *ring
	stop      func()
	matcher
}

// StartMeter begins to measure.
func StartMeter(cfg MeterConfig) (*Meter, error) {
	near, err := openRing(cfg.Near)
	if err != nil {
		return nil, err
	}
	far, err := openRing(cfg.Far)
	if err != nil {
		return nil, errors.Join(err, near.close())
	}
	m := &Meter{near: near, far: far, matcher: newMatcher(time.Now(), cfg.Downloads, cfg.Stride)}
	var downloaded []sighting // they left at Near, and Far has yet to show them come
	m.stop = poll(func() {
		// Whatever left before now had arrived before now.
		now := time.Now()
		downloaded = downloaded[:0]
		near.drain(now, func(p Packet) {
			if s, ok := m.identify(p, p.Outgoing); ok && p.Outgoing {
				downloaded = append(downloaded, s)
			} else if ok {
				m.arrive(s)
			}
		})
		far.drain(now, func(p Packet) {
			download := p.Outgoing == cfg.AtServer
			if s, ok := m.identify(p, download); ok && download {
				m.arrive(s)
			} else if ok {
				m.leave(s)
			}
		})
		for _, s := range downloaded {
			m.leave(s)
		}
	})
	return m, nil
}

// Started returns the time from which Sample.At counts.
func (m *Meter) Started() time.Time { return m.start }

// Stop ends the measurement. It returns each flow's samples in order of time,
// and the number of packets that could not be measured.
func (m *Meter) Stop() (samples []Sample, missed uint64, err error) {
	m.stop()
	nearMissed, nearErr := m.near.missed()
	farMissed, farErr := m.far.missed()
	return m.samples, max(nearMissed, farMissed) + m.unmatched, errors.Join(nearErr, farErr, m.near.close(), m.far.close())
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

// sighting is a data packet of a measured flow at one of the ports.
type sighting struct {
	span
	port uint16
	tcp  bool
}

// matcher pairs arrivals with departures.
type matcher struct {
	start     time.Time
	downloads map[uint16]bool
	stride    int
	skipped   int
	waiting   map[uint16][]span
	samples   []Sample
	unmatched uint64
}

func newMatcher(start time.Time, downloads map[uint16]bool, stride int) matcher {
	return matcher{start: start, downloads: downloads, stride: max(1, stride), waiting: map[uint16][]span{}}
}

// identify recognises the data among the packets that travel one way.
func (m *matcher) identify(p Packet, download bool) (sighting, bool) {
	f, ok := frame.Parse(p.Data)
	if !ok || f.Payload == 0 {
		return sighting{}, false
	}
	s := sighting{port: f.Destination().Port(), tcp: f.Protocol == frame.TCP}
	if download {
		s.port = f.Source().Port()
	}
	if sentByServer, measured := m.downloads[s.port]; !measured || sentByServer != download {
		return sighting{}, false
	}
	if s.tcp {
		s.span = span{seq: f.Seq(), length: uint32(f.Payload), stamp: f.Timestamp()}
	} else {
		const telling = 48 // bytes that hold a stream's number, or QUIC's first ciphertext
		s.span = span{seq: crc32.ChecksumIEEE(f.Body()[:min(len(f.Body()), telling)]), length: 1}
	}
	s.at = p.Time.Sub(m.start)
	return s, true
}

func (m *matcher) arrive(s sighting) {
	waiting := m.waiting[s.port]
	if len(waiting) == maxWaiting {
		waiting = waiting[1:]
	}
	m.waiting[s.port] = append(waiting, s.span)
}

func (m *matcher) leave(left sighting) {
	port := left.port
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
			m.record(Sample{Port: port, At: left.at, Delay: left.at - came.at}, left.tcp)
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
