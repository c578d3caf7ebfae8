// Package conditioner acts on an interface's packets before they are queued. It
// steers TCP by its receive window, picks each packet's lane, thins out ACKs and
// polices floods that arrive. It works alike under both dataplanes.
//
// Two BPF programs count and rewrite, and need no BTF of the kernel's. Their table
// is mapped into this process, where a loop reads the busy flows every few
// milliseconds, applies the law of package steer and writes each flow's orders.
//
// The programs go when acnsd dies. If it hangs, its orders lapse. Either way the
// next ACK carries the receiver's own window.
package conditioner

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"sync"
	"time"

	"github.com/cilium/ebpf/ringbuf"

	"acns/flowtable"
	"acns/internal/router/conditioner/capacity"
	"acns/internal/router/dataplane/engine"
	"acns/internal/router/qdisc"
	"acns/internal/status"
	"acns/marker"
)

const (
	// The loop runs this often while flows send, while they rest, and without any.
	busyInterval = 4 * time.Millisecond
	restInterval = 20 * time.Millisecond
	idleInterval = 50 * time.Millisecond
	// With many flows it runs less often, so that it takes a small part of a core.
	intervalPerFlow = 10 * time.Microsecond
)

// Bottleneck is one direction of the interface, and what to do there.
type Bottleneck struct {
	engine.Config
	Steer, Express bool
	// Police holds unresponsive flows to their shares.
	Police bool
	// Auto makes the rate follow the link's, between MinRate, if that is given,
	// and MaxRate. SetRate passes it to the shaper, and must not block.
	Auto             bool
	MinRate, MaxRate marker.Rate
	SetRate          func(marker.Rate)
	// Probes are the hosts to time.
	Probes []netip.Addr
	// Queue returns the latest reading of the queue, and when it began, by Now.
	// It must not block.
	Queue func() (qdisc.Sample, time.Duration)
	// SetSteered tells the dataplane's law which flows to leave alone.
	SetSteered func(wire, inside flowtable.Key, steered bool)
}

// Conditioner serves one interface. Configure, Attach and Close are called from
// one goroutine at a time, and the rest from any.
type Conditioner struct {
	listings *ringbuf.Reader
	arrivals chan flowID
	stop     chan struct{}
	done     sync.WaitGroup

	mu        sync.Mutex // held for one turn of the loop
	program   *program
	sides     [2]side
	bulk      capacity.FIFO // the upload's
	conntrack conntrack

	probers  probers
	probeErr error // under mu
	reporter reporter
}

// New loads the programs, with a table that suits a flow table of maxFlows.
// They see nothing until Attach.
func New(maxFlows int) (*Conditioner, error) {
	p, err := loadProgram(maxFlows, false)
	if err != nil {
		return nil, err
	}
	c := &Conditioner{program: p, arrivals: make(chan flowID, maxArrivals), stop: make(chan struct{})}
	if c.listings, err = ringbuf.NewReader(p.Listings); err != nil {
		return nil, errors.Join(err, p.close())
	}
	c.probers.echoes = make(chan echo, maxEchoes)
	for dir := range c.sides {
		c.sides[dir] = newSide(direction(dir), p)
	}
	c.done.Go(c.listen)
	c.done.Go(c.run)
	return c, nil
}

// Configure says what to do in each direction. Nil is nothing. Flows keep their
// state. The functions of the Bottlenecks before are not called again.
func (c *Conditioner) Configure(upload, download *Bottleneck) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.sides[egress].configure(upload)
	c.sides[ingress].configure(download)
	c.turn(Now())
}

// Attach puts the programs on an interface, or with the zero Link on none. It is
// called a few times a second, and reports whether something had removed them.
func (c *Conditioner) Attach(link qdisc.Link) (repaired bool, err error) {
	var hosts []netip.Addr
	c.mu.Lock()
	for dir := range c.sides {
		c.sides[dir].setLink(link)
		if b := c.sides[dir].bottleneck; b != nil {
			hosts = append(hosts, b.Probes...)
		}
	}
	c.probeErr = c.probers.keep(link.Name, link.Index, hosts)
	c.mu.Unlock()
	// This waits for a lock of the whole kernel's, so the loop must not.
	return c.program.attach(link.Index)
}

// Close removes the programs.
func (c *Conditioner) Close() error {
	close(c.stop)
	err := c.listings.Close()
	c.done.Wait()
	c.reporter.mu.Lock()
	defer c.reporter.mu.Unlock()
	c.mu.Lock()
	defer c.mu.Unlock()
	for dir := range c.sides {
		c.sides[dir].configure(nil)
	}
	return errors.Join(err, c.probers.keep("", 0, nil), c.program.close(), c.conntrack.close(), c.reporter.conntrack.close())
}

// How many new flows, and answers to probes, one turn takes on.
const maxArrivals, maxEchoes = 256, 64

// listen passes on the flows that the programs list.
func (c *Conditioner) listen() {
	var record ringbuf.Record
	for c.listings.ReadInto(&record) == nil {
		select {
		case c.arrivals <- flowID(binary.NativeEndian.Uint32(record.RawSample)):
		case <-c.stop:
			return
		}
	}
}

func (c *Conditioner) run() {
	timer := time.NewTimer(0)
	defer timer.Stop()
	var wake <-chan flowID // nil while the next turn is near anyway
	for {
		select {
		case <-c.stop:
			return
		case id := <-wake:
			c.mu.Lock()
			c.sides[id.direction()].follow(id, Now())
			c.mu.Unlock()
		case <-timer.C:
		}
		c.mu.Lock()
		interval := c.turn(Now())
		c.mu.Unlock()
		if wake = nil; interval >= restInterval {
			wake = c.arrivals
		}
		timer.Reset(interval)
	}
}

// takeEchoes passes the probes' round trips to the directions that may have
// caused their delay.
func (c *Conditioner) takeEchoes(now time.Duration) {
	busy := c.sides[egress].heavy || c.sides[ingress].heavy
	c.probers.busy.Store(busy)
	for range len(c.probers.echoes) {
		e := <-c.probers.echoes
		for dir := range c.sides {
			if s := &c.sides[dir]; s.heavy || !busy {
				s.remote.probed(now, e.host, e.rtt)
			}
		}
	}
}

// Floor returns the bytes that one direction's steered flows cannot be kept from
// having under way, since no window is under a segment.
func (c *Conditioner) Floor(download bool) uint32 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.sides[directionOf(download)].law.Floor
}

// Remote returns what is known of the link beyond one direction's bottleneck.
func (c *Conditioner) Remote(download bool) (r status.Remote) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if s := &c.sides[directionOf(download)]; s.bottleneck != nil {
		r = s.remote.status(s.bottleneck)
	}
	if c.probeErr != nil {
		r.NoProbe = c.probeErr.Error()
	}
	return r
}

// turn renews all orders, and returns when the next is due.
func (c *Conditioner) turn(now time.Duration) time.Duration {
	up, down := &c.sides[egress], &c.sides[ingress]
	for range len(c.arrivals) {
		select {
		case id := <-c.arrivals:
			c.sides[id.direction()].follow(id, now)
		default: // the loop took it, while Configure runs this turn
		}
	}
	up.observe(now, &c.conntrack, &c.bulk)
	down.observe(now, &c.conntrack, &c.bulk)
	c.takeEchoes(now)
	up.order(now, down.tcpRate)
	down.order(now, up.tcpRate)

	switch n := len(up.flows) + len(down.flows); {
	case n == 0:
		return idleInterval
	case !up.lively && !down.lively:
		return restInterval
	default:
		return max(busyInterval, time.Duration(n)*intervalPerFlow)
	}
}
