package router

import (
	"sync/atomic"
	"time"

	"acns/flowtable"
	"acns/internal/router/conditioner"
	"acns/internal/router/dataplane"
	"acns/internal/router/loop"
	"acns/internal/router/qdisc"
	"acns/marker"
)

const (
	// Between readings the dataplane follows the queue by its arrivals, which
	// NFQUEUE does not see for a download.
	busyInterval     = 4 * time.Millisecond
	downloadInterval = 2 * time.Millisecond
	idleInterval     = dataplane.StaleAfter / 4
	// A queue counts as busy for this long after it held a packet, or after it
	// carried more than 1/busyShare of its rate.
	busyFor   = time.Second
	busyShare = 4
)

// source is where a bottleneck's readings come from.
type source struct {
	queue    qdisc.Queue
	download bool
	// variable is set if the shaper takes the rates that are wanted.
	variable bool
	// imagined is the shaper that watch-only mode may not install. If it has a
	// rate, the readings are those that it would give.
	imagined qdisc.Shape
}

// observation is a sample of a queue that holds limit bytes.
type observation struct {
	qdisc.Sample
	limit uint32
	at    time.Time
}

// sampler reads one queue for one dataplane, and is the control loop's way to both. It has its own goroutine and
// socket, because a reading waits for a lock that the whole kernel shares.
type sampler struct {
	governor dataplane.Governor
	conn     *qdisc.Conn
	monitor  *qdisc.Monitor
	source   atomic.Pointer[source]
	latest   atomic.Pointer[observation]
	orders   atomic.Pointer[loop.QueueOrders]
	changed  chan chan struct{}
	stop     chan struct{}
	done     chan struct{}

	busyUntil time.Time
	rateSetAt time.Time
	imaginary imaginaryQueue
}

func startSampler(g dataplane.Governor) (*sampler, error) {
	conn, err := qdisc.Dial()
	if err != nil {
		return nil, err
	}
	s := &sampler{
		governor: g, conn: conn, monitor: qdisc.NewMonitor(conn),
		changed: make(chan chan struct{}), stop: make(chan struct{}), done: make(chan struct{}),
	}
	s.latest.Store(&observation{})
	s.Order(loop.QueueOrders{})
	go s.run()
	return s, nil
}

// follow switches to a source, or with nil to none. The dataplane has had a
// reading of it by the time that follow returns.
func (s *sampler) follow(src *source) {
	if old := s.source.Swap(src); old != src && (old == nil || src == nil || *old != *src) {
		read := make(chan struct{})
		s.changed <- read
		<-read
	}
}

func (s *sampler) close() error {
	close(s.stop)
	<-s.done
	return s.conn.Close()
}

func (s *sampler) run() {
	defer close(s.done)
	timer := time.NewTimer(idleInterval)
	defer timer.Stop()
	for {
		select {
		case <-s.stop:
			return
		case read := <-s.changed:
			s.governor.Observe(s.read)
			close(read)
		case <-timer.C:
			s.governor.Observe(s.read)
		}
		timer.Reset(s.interval())
	}
}

func (s *sampler) interval() time.Duration {
	switch src := s.source.Load(); {
	case src == nil || time.Now().After(s.busyUntil):
		return idleInterval
	case src.download:
		return downloadInterval
	}
	return busyInterval
}

// Sample implements loop.Queue.
func (s *sampler) Sample() (qdisc.Sample, time.Duration) {
	o := s.latest.Load()
	return o.Sample, conditioner.Now() - time.Since(o.at)
}

// Order implements loop.Queue. The orders are carried out with the next reading.
func (s *sampler) Order(o loop.QueueOrders) { s.orders.Store(&o) }

// OrderFlow implements loop.Queue.
func (s *sampler) OrderFlow(wire, inside flowtable.Key, o dataplane.Order) {
	s.governor.Order(wire, inside, o)
}

// setRate passes the wanted rate on, unless the shaper's is near enough.
func (s *sampler) setRate(q qdisc.Queue, has marker.Rate, now time.Time) {
	const nearDivisor = 100
	want := s.orders.Load().Rate
	if want != 0 && max(want, has)-min(want, has) > want/nearDivisor && now.Sub(s.rateSetAt) >= busyInterval {
		s.rateSetAt = now
		_ = s.conn.SetRate(q, want) // a shaper that is gone fails the reading too
	}
}

// read takes a reading. One that fails is no reading; the Daemon finds out why
// when it next reconciles.
func (s *sampler) read() dataplane.Reading {
	now, last := &observation{at: time.Now()}, s.latest.Load()
	defer s.latest.Store(now)
	src := s.source.Load()
	if src == nil {
		return dataplane.Reading{}
	}
	if src.variable {
		s.setRate(src.queue, last.Rate, now.at)
	}
	var err error
	if src.imagined.Rate != 0 {
		now.Sample = s.imaginary.sample(now.at, s.governor.Traffic().Bytes, src.imagined, src.queue.Limit)
	} else if now.Sample, err = s.monitor.Sample(src.queue); err != nil {
		return dataplane.Reading{}
	}
	now.limit = src.queue.Limit
	if now.busySince(last) || src.variable && now.Rate != last.Rate {
		s.busyUntil = now.at.Add(busyFor)
	}
	orders := s.orders.Load()
	_ = s.monitor.Serve(&orders.Services) // a lane that is gone is not in the next reading
	return orders.Reading(&now.Sample, now.limit)
}

func (o *observation) busySince(last *observation) bool {
	capacity := float64(o.Rate) * o.at.Sub(last.at).Seconds()
	return o.Backlog > 0 || o.Rate > 0 && o.Sent > last.Sent && float64(o.Sent-last.Sent) > capacity/busyShare
}

// imaginaryQueue is the queue that traffic would form in front of a shaper.
type imaginaryQueue struct {
	at      time.Time
	arrived uint64  // bytes
	level   float64 // bytes
}

// sample takes the total of the bytes that have arrived by now.
func (q *imaginaryQueue) sample(now time.Time, arrived uint64, shape qdisc.Shape, limit uint32) qdisc.Sample {
	if !q.at.IsZero() && arrived >= q.arrived {
		q.level += float64(arrived-q.arrived) - float64(shape.Rate)*now.Sub(q.at).Seconds()
	}
	q.at, q.arrived, q.level = now, arrived, min(max(q.level, 0), float64(limit))
	stats := qdisc.Stats{Sent: arrived, Backlog: uint32(q.level)}
	return qdisc.Sample{Stats: stats, Bulk: stats, Rate: shape.Rate, Framing: shape.Framing}
}
