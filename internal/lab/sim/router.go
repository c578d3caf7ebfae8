package sim

import (
	"encoding/binary"
	"log/slog"
	"time"

	"acns/config"
	"acns/flowtable"
	"acns/internal/router/conditioner"
	"acns/internal/router/dataplane"
	"acns/internal/router/dataplane/engine"
	"acns/internal/router/loop"
	"acns/internal/router/qdisc"
	"acns/marker"
	"acns/protocol"
)

const (
	// epoch is the router's uptime when a run begins.
	epoch = time.Hour
	// maxFlows gives the conditioner 4,096 places, which is ample and quick to clear.
	maxFlows = 1 << 15
	// openRate is what a rate that is followed starts with.
	openRate marker.Rate = 10e9 / 8
	// As acnsd reads a busy upload's queue and a download's while the law needs that, resizes
	// a shaper, and counts what has gone past NFQUEUE.
	readUploadEvery   = 4 * time.Millisecond
	readDownloadEvery = 2 * time.Millisecond
	resizeEvery       = 150 * time.Millisecond
	countEvery        = time.Second
	// turnPerFlow is how long a turn takes on a server.
	turnPerFlow = 750 * time.Nanosecond
	// lateness is the most by which acnsd's timers are late on an idle machine.
	lateness = 600 * time.Microsecond
)

var (
	ethernet = qdisc.Link{MTU: mtu, HeaderLen: ethernetLen}
	framing  marker.Framing
)

// router is acnsd on one interface.
type router struct {
	clock    *clock
	stall    stall
	script   *conditioner.Script
	loop     *loop.Loop
	prober   *prober // nil without probes
	turn     *timer
	budget   loop.Budget
	rests    bool // a listing brings the next turn forward, to earliest
	earliest time.Duration
	ports    [2]*port
	frame    []byte
	err      error
}

// port is the router's work in one direction. It implements loop.Queue.
type port struct {
	*router
	conf    config.Bottleneck
	engine  *engine.Engine // nil if the direction is no bottleneck
	backlog engine.Backlog
	// judgesFirst is set if the dataplane comes before the conditioner.
	judgesFirst bool
	waivers     map[flowtable.Key]engine.Count // nil under a dataplane without
	shaper      shaper
	orders      loop.QueueOrders
	sample      qdisc.Sample
	sampledAt   time.Duration
	next        stage
}

func newRouter(c *clock, script *conditioner.Script, h *Household, log *slog.Logger, next [2]stage) *router {
	script.Reset()
	r := &router{clock: c, stall: stall{clock: c}, script: script, loop: loop.New(script, log)}
	cfg := config.DefaultRouter()
	cfg.MaxFlows = maxFlows
	var bottlenecks [2]*loop.Bottleneck
	for i, line := range h.Lines {
		dir := loop.Direction(i)
		p := &port{router: r, next: next[dir], judgesFirst: dir == loop.Upload, conf: config.Bottleneck{
			Interface: "wan", Ingress: dir == loop.Download, Rate: line.Shaped, Auto: line.Auto, Buffer: line.Queue,
			Steer: !h.NoSteering, Express: true,
		}}
		if r.ports[dir] = p; line.Auto {
			p.conf.Rate = openRate
		}
		if h.ByHost {
			p.conf.ShareBy = [...]config.ShareBy{loop.Upload: config.BySource, loop.Download: config.ByDestination}[dir]
		}
		if p.conf.Rate != 0 {
			p.backlog = engine.Backlog{Downstream: p.conf.Ingress && h.Dataplane != config.EBPF, Frame: fullFrame}
			if h.Dataplane != config.EBPF {
				p.waivers = map[flowtable.Key]engine.Count{}
			}
			p.start(cfg)
			bottlenecks[dir] = loop.NewBottleneck(cfg, p.conf, p)
		}
	}
	r.loop.Configure(bottlenecks[loop.Upload], bottlenecks[loop.Download])
	r.turn = r.every(func() time.Duration {
		if r.prober != nil {
			r.prober.turn(r.loop)
		}
		r.eachQueue((*port).read)
		earliest, latest := r.loop.Turn(epoch + c.now)
		r.eachQueue((*port).serve)
		earliest = max(earliest, r.budget.Spend(time.Duration(r.loop.Flows())*turnPerFlow))
		latest = max(latest, earliest)
		r.rests, r.earliest = latest > earliest, c.now+earliest
		return latest
	})
	return r
}

func (r *router) eachQueue(f func(*port)) {
	for _, p := range r.ports {
		if p.engine != nil {
			f(p)
		}
	}
}

// every repeats one of acnsd's tasks, which waits out a stall.
func (r *router) every(task func() time.Duration) *timer {
	return r.clock.repeat(0, func() time.Duration {
		if wait := r.stall.until - r.clock.now; wait > 0 {
			return wait
		}
		return task() + r.clock.within(lateness)
	})
}

func (p *port) start(cfg config.Router) {
	settings := engine.NewConfig(cfg, p.conf, wire)
	settings.Downstream = p.backlog.Downstream
	p.engine = engine.New(settings)
	p.shaper.start(&p.stall, p.conf.Rate, p.leave)
	p.every(func() time.Duration {
		shape := p.orders.Shape(p.conf, ethernet)
		p.shaper.limit, p.shaper.own = shape.Limit(ethernet), shape.OwnLanes
		return resizeEvery
	})
	p.every(func() time.Duration {
		interval := readUploadEvery
		if p.conf.Ingress {
			interval = readDownloadEvery
		}
		if wait := p.sampledAt + interval - epoch - p.clock.now; wait > 0 {
			return wait
		}
		if p.orders.NeedsReadings() {
			p.read()
			p.serve()
		}
		return interval
	})
	p.every(p.countWaivers)
}

// read and serve are the work of acnsd's sampler.
func (p *port) read() {
	p.sample, p.sampledAt = p.shaper.sample(), epoch+p.clock.now
	r := p.orders.Reading(&p.sample)
	r.Waives = p.engine.AllowWaivers(p.sampledAt, r.Waives && p.waivers != nil)
	p.backlog.Correct(r, p.sampledAt, p.sampledAt, p.backlog.Judged)
}

func (p *port) serve() {
	if p.orders.Rate != 0 {
		p.shaper.setRate(p.orders.Rate)
	}
	p.shaper.setServices(&p.orders.Services)
	p.revokeWaivers()
}

func (p *port) Sample() (qdisc.Sample, time.Duration) { return p.sample, p.sampledAt }
func (p *port) Order(o loop.QueueOrders)              { p.orders = o }

func (p *port) OrderFlow(wire, _ flowtable.Key, o dataplane.Order) { p.engine.Order(wire, o) }

func (p *port) take(pk *packet) {
	if p.engine != nil && p.judgesFirst && !p.judge(pk) {
		return
	}
	passes, lane := p.condition(pk)
	switch {
	case !passes:
	case p.engine == nil:
		p.next.take(pk)
	case p.judgesFirst || p.backlog.Downstream || p.judge(pk):
		p.shaper.enqueue(pk, lane)
	}
}

func (p *port) leave(pk *packet) {
	if !p.backlog.Downstream || p.judge(pk) {
		p.next.take(pk)
	}
}

// condition runs the conditioner's program.
func (r *router) condition(p *packet) (passes bool, lane qdisc.Lane) {
	r.frame = p.appendHeaders(r.frame[:0])
	passes, lane, err := r.script.Run(epoch+r.clock.now, p.direction, r.frame, p.Length)
	if err != nil {
		r.err = err
	}
	if p.Bits.ECN = protocol.ECN(r.frame[ethernetLen+1] & byte(protocol.CE)); p.Segment {
		p.window = binary.BigEndian.Uint16(r.frame[windowAt:])
	}
	if r.rests && r.script.HasListing() {
		r.rests = false
		r.turn.set(max(r.clock.now, r.earliest) + r.clock.within(lateness))
	}
	return passes, lane
}

// judge is the dataplane's work. It reports whether the packet goes on.
func (p *port) judge(pk *packet) bool {
	if p.goesPast(pk) {
		return true
	}
	now := epoch + p.clock.now
	p.backlog.Advance(now)
	switch p.engine.Decide(now, &pk.Header, p.backlog.Queue()) {
	case marker.Drop:
		return false
	case marker.Freeze, marker.Mark:
		pk.Bits.ECN = protocol.CE
	case marker.Fallback:
		pk.Bits = pk.Bits.Raise(protocol.Fallback)
	case marker.Pass, marker.Normal:
	}
	p.backlog.Accept(pk.size, p.engine.Apart(&pk.Key))
	if p.engine.Waivable(now, &pk.Key) {
		p.engine.Waive(now, &pk.Key)
		p.waivers[pk.Key] = engine.Count{}
	}
	return true
}
