package router

import (
	"errors"
	"sync"
	"time"

	"acns/config"
	"acns/flowtable"
	"acns/internal/router/conditioner"
	"acns/internal/router/dataplane"
	"acns/internal/router/loop"
	"acns/internal/router/qdisc"
	"acns/internal/sys/wake"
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
	// While the loop's turns bring all the readings that are needed, the sampler only stands by.
	standByInterval = 5 * time.Second
)

// source is where a bottleneck's readings come from.
type source struct {
	queue qdisc.Queue
	conf  *config.Bottleneck
	// shape is that of acnsd's shaper, if the queue is one.
	shape qdisc.Shape
	// imagined is the shaper that watch-only mode may not install. If it has a
	// rate, the readings are those that it would give.
	imagined qdisc.Shape
}

// observation is a sample of a queue.
type observation struct {
	qdisc.Sample
	at time.Duration // by the conditioner's clock
}

// set copies another, and shares no memory with it.
func (o *observation) set(from *observation) {
	own := o.Own[:0]
	*o = *from
	o.Own = own
	o.Own = append(o.Own, from.Own...)
}

func (o *observation) busySince(last *observation) bool {
	capacity := float64(o.Rate) * (o.at - last.at).Seconds()
	return o.Backlog > 0 || o.Rate > 0 && o.Sent > last.Sent && float64(o.Sent-last.Sent) > capacity/busyShare
}

// sampler reads one queue for one dataplane, and is the control loop's way to both. It
// reads before the loop's turns, and by an alarm of its own while the law needs more.
// It has its own socket, because a reading waits for a lock that the whole kernel shares.
type sampler struct {
	governor dataplane.Governor
	reshape  func() // asks for a reconciliation
	alarm    *wake.Alarm
	readFunc func() dataplane.Reading // read, which would be allocated at each use

	// kernel is held while the kernel is asked, and guards the fields up to mu.
	kernel    sync.Mutex
	conn      *qdisc.Conn // nil once closed
	monitor   *qdisc.Monitor
	source    source // zero if there is none
	current   observation
	serving   loop.QueueOrders
	served    bool // since the latest reading
	busyUntil time.Duration
	rateSetAt time.Duration
	imaginary imaginaryQueue

	mu              sync.Mutex
	latest, forLoop observation
	orders          loop.QueueOrders
	untold          bool // the dataplane may not have seen what the orders say of waivers
}

func startSampler(g dataplane.Governor, reshape func()) (*sampler, error) {
	conn, err := qdisc.Dial()
	if err != nil {
		return nil, err
	}
	s := &sampler{governor: g, reshape: reshape, conn: conn, monitor: qdisc.NewMonitor(conn)}
	s.readFunc = s.read
	if s.alarm, err = wake.NewAlarm(s.ring); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return s, nil
}

// follow switches to a source, or with the zero one to none. The dataplane has had a
// reading of it by the time that follow returns.
func (s *sampler) follow(src source) {
	s.kernel.Lock()
	defer s.kernel.Unlock()
	if src != s.source {
		s.source = src
		s.observe()
	}
}

func (s *sampler) close() error {
	err := s.alarm.Close()
	s.kernel.Lock()
	defer s.kernel.Unlock()
	conn := s.conn
	s.conn, s.source = nil, source{}
	return errors.Join(err, conn.Close())
}

func (s *sampler) ring() {
	s.kernel.Lock()
	defer s.kernel.Unlock()
	s.observe()
	s.carryOut()
}

// refresh comes before a turn, and takes a reading unless the latest will do.
func (s *sampler) refresh(now time.Duration) {
	if !s.kernel.TryLock() {
		return
	}
	defer s.kernel.Unlock()
	// One that would be due before the next turn is taken now.
	if s.conn != nil && now-s.current.at >= s.interval(now)-busyInterval/2 {
		s.observe()
	}
}

// serve comes after a turn, and carries its orders out.
func (s *sampler) serve() {
	if s.kernel.TryLock() {
		defer s.kernel.Unlock()
		s.carryOut()
	}
}

func (s *sampler) interval(now time.Duration) time.Duration {
	switch {
	case now >= s.busyUntil || s.source.conf == nil:
		return idleInterval
	case s.source.conf.Ingress:
		return downloadInterval
	}
	return busyInterval
}

// observe gives the dataplane and the loop a reading.
func (s *sampler) observe() {
	s.mu.Lock()
	s.untold = false
	s.mu.Unlock()
	s.governor.Observe(s.readFunc)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.latest.set(&s.current)
	switch {
	case s.untold:
		s.alarm.Set(0)
	case s.orders.NeedsReadings() && s.source.conf != nil:
		s.alarm.Set(s.interval(s.current.at))
	default:
		s.alarm.Set(standByInterval)
	}
}

// read takes a reading. One that fails is no reading; the Daemon finds out why
// when it next reconciles.
func (s *sampler) read() dataplane.Reading {
	last, now, src := s.current, &s.current, &s.source
	*now, s.served = observation{at: conditioner.Now()}, false
	var err error
	switch {
	case src.conf == nil:
		return dataplane.Reading{}
	case src.imagined.Rate != 0:
		now.Sample = s.imaginary.sample(now.at, s.governor.Traffic().Bytes, src.imagined, src.queue.Limit)
	default:
		if now.Sample, err = s.monitor.Glimpse(src.queue); err != nil {
			return dataplane.Reading{}
		}
	}
	if now.busySince(&last) {
		s.busyUntil = now.at + busyFor
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.orders.Reading(&now.Sample)
}

// carryOut brings acnsd's shaper nearer to the orders, once for each reading. A shaper
// or a lane that is gone fails the next reading too, so errors are left to that.
func (s *sampler) carryOut() {
	const nearDivisor = 100
	src, o, now := &s.source, &s.serving, conditioner.Now()
	if src.shape.Rate == 0 || s.current.Rate == 0 {
		return
	}
	s.mu.Lock()
	*o = s.orders
	s.mu.Unlock()
	if has := s.current.Rate; src.shape.Variable && o.Rate != 0 && max(o.Rate, has)-min(o.Rate, has) > o.Rate/nearDivisor && now-s.rateSetAt >= busyInterval {
		s.rateSetAt, s.busyUntil = now, now+busyFor
		_ = s.conn.SetRate(src.queue, o.Rate)
	}
	if !s.served {
		s.served = true
		_ = s.monitor.Serve(&o.Services)
	}
	if o.Shape(*src.conf, src.queue.Link) != src.shape {
		s.reshape()
	}
}

// observation returns the latest, for a report.
func (s *sampler) observation() (o observation) {
	s.mu.Lock()
	defer s.mu.Unlock()
	o.set(&s.latest)
	return o
}

// totals returns the latest counters and rate, and allocates nothing.
func (s *sampler) totals() (qdisc.Stats, marker.Rate) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.latest.Stats, s.latest.Rate
}

// shape returns the shaper that the orders call for.
func (s *sampler) shape(conf config.Bottleneck, link qdisc.Link) qdisc.Shape {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.orders.Shape(conf, link)
}

// Sample implements loop.Queue.
func (s *sampler) Sample() (qdisc.Sample, time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.forLoop.set(&s.latest)
	return s.forLoop.Sample, s.forLoop.at
}

// Order implements loop.Queue.
func (s *sampler) Order(o loop.QueueOrders) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if o.Waives != s.orders.Waives || o.Judges && !s.orders.Judges {
		s.untold = true
		s.alarm.Set(0) // the dataplane learns of waivers from a reading
	}
	s.orders = o
}

// OrderFlow implements loop.Queue.
func (s *sampler) OrderFlow(wire, inside flowtable.Key, o dataplane.Order) {
	s.governor.Order(wire, inside, o)
}
