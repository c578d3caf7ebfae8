package conditioner

import (
	"cmp"
	"slices"
	"sync/atomic"
	"time"

	"acns/config"
	"acns/internal/router/conditioner/capacity"
	"acns/internal/router/conditioner/steer"
	"acns/internal/router/dataplane"
	"acns/internal/router/qdisc"
	"acns/marker"
)

const (
	// maxFollowed bounds the flows of one side that the loop follows. Others get
	// their receivers' windows.
	maxFollowed = 2048
	// lookupsPerTurn bounds the questions to conntrack.
	lookupsPerTurn = 16
	// A reading waits for a lock that a firewall's reload can hold for seconds.
	// Windows need only the rate meanwhile.
	trustRateFor = 5 * time.Second
)

// side is one direction of the interface.
type side struct {
	dir     direction
	program *program
	shared  *bpfSide
	link    qdisc.Link
	// bottleneck is nil if this direction is none. Its flows are followed even so,
	// since their ACKs travel in the other.
	bottleneck *Bottleneck

	flows    []*flow
	laws     []*steer.Flow // of flows
	hosts    map[[16]byte]*host
	law      steer.Link
	lanes    lanes
	remote   remote
	unlisted counter // bytes

	sample  qdisc.Sample // zero without a fresh reading
	readAt  time.Duration
	tcpRate marker.Rate // of all followed flows
	lively  bool        // some flow needs the loop's full pace
	heavy   bool        // some flow takes more than a call does
	steered int
	counts  counts
}

// host is one among which the link is shared first.
type host struct {
	steer.Host
	flows             int
	background, total marker.Rate
}

func newSide(dir direction, p *program) side {
	return side{dir: dir, program: p, shared: &p.sides[dir], hosts: map[[16]byte]*host{}, remote: newRemote(dir)}
}

func (s *side) configure(b *Bottleneck) {
	for _, f := range s.flows {
		s.spare(f, false, 0)
		f.reviewAt = 0
	}
	s.bottleneck = b
}

func (s *side) setLink(link qdisc.Link) {
	s.link = link
	atomic.StoreUint32(&s.shared.Mtu, uint32(link.MTU))
	atomic.StoreUint32(&s.shared.HeaderLen, uint32(link.HeaderLen))
}

// follow takes on a flow that the program has listed.
func (s *side) follow(id flowID, now time.Duration) {
	c := &s.program.table[id.place()]
	if len(s.flows) == maxFollowed {
		atomic.StoreUint32(&c.Flows[s.dir].Window, openWindow)
		s.counts.unfollowed++
		return
	}
	// A place that was taken over in the meantime may be listed twice.
	if !slices.ContainsFunc(s.flows, func(f *flow) bool { return f.entry == c && f.serial == c.Serial }) {
		s.flows = append(s.flows, newFlow(c, s.dir, now, s.remote.Estimator))
	}
}

// observe reads the queue and the flows, and lets go of those that have ended.
// bulk is the lane that packets for the far ends leave by.
func (s *side) observe(now time.Duration, ct *conntrack, bulk *capacity.FIFO) {
	s.sample = qdisc.Sample{}
	if s.bottleneck != nil {
		if sample, at := s.bottleneck.Queue(); now-at < trustRateFor {
			s.sample, s.readAt = sample, at
			if s.dir == egress {
				bulk.Read(at, sample.Bulk.Sent, sample.Bulk.Backlog)
			}
		}
	}
	s.flows = slices.DeleteFunc(s.flows, func(f *flow) bool {
		if f.lasts() {
			return false
		}
		s.release(f)
		return true
	})
	for _, h := range s.hosts {
		h.background, h.total = 0, 0
	}
	s.laws, s.tcpRate, s.lively, s.heavy = s.laws[:0], 0, false, false
	lookups, delay := lookupsPerTurn, s.delay(now)
	// A download that is too fast queues in the modem first, and must not take that
	// for a longer path. But a longer path must not cost a link its speed either.
	if s.bottleneck != nil && s.bottleneck.Auto || s.dir == ingress && s.law.Overfull {
		delay += s.remote.Delay()
	}
	arrived := s.unlisted.total
	s.unlisted.update(&s.shared.Unlisted)
	arrived = s.unlisted.total - arrived
	for _, f := range s.flows {
		p := f.entry.progress(s.dir, now)
		f.Observe(now, p, delay)
		arrived, f.bytes = arrived+uint64(p.Bytes-f.bytes), p.Bytes
		if state(f.entry.State) != notTCP {
			s.tcpRate += f.Rate()
		}
		if s.bottleneck == nil {
			continue
		}
		if now >= f.reviewAt && lookups > 0 {
			lookups -= f.findInside(now, ct)
			s.classify(f)
		}
		s.weigh(f, now)
		s.laws = append(s.laws, f.Flow)
		s.lively = s.lively || f.Silence() < restAfter && (f.Kind == steer.Steered || f.Rate() > s.sample.Rate/16)
		s.heavy = s.heavy || f.Rate() > min(callRate, s.sample.Rate/callDivisor)
		s.remote.time(f, now, &p, bulk)
	}
	s.lively = s.lively || s.heavy && s.bottleneck.Auto
	s.countCrossed(arrived)
}

// countCrossed counts what has crossed the interface: a download before its queue,
// and an upload after it.
func (s *side) countCrossed(arrived uint64) {
	r := &s.remote
	if r.arrived += arrived; s.dir == ingress {
		r.bytes = r.arrived
		return
	}
	if s.sample.Rate != 0 {
		r.arrived -= min(r.arrived, uint64(max(int32(s.sample.Drops-r.drops), 0))*uint64(s.link.MTU))
		r.drops = s.sample.Drops
	}
	r.bytes = max(r.bytes, r.arrived-min(r.arrived, uint64(s.sample.WireBacklog(s.sample.Stats))))
}

// delay returns how long a packet waits in the bulk lane. Without a recent
// reading, it takes the queue to be as wanted.
func (s *side) delay(now time.Duration) time.Duration {
	if s.sample.Rate == 0 {
		return 0
	}
	if now-s.readAt > dataplane.StaleAfter/2 {
		return s.target()
	}
	return time.Duration(uint64(s.sample.WireBacklog(s.sample.Stats)) * uint64(time.Second) / uint64(s.sample.Rate))
}

func (s *side) target() time.Duration {
	return cmp.Or(s.bottleneck.Law.Target, s.bottleneck.Law.TargetAt(s.sample.Rate))
}

// classify gives a flow its priority and its host.
func (s *side) classify(f *flow) {
	f.dscp = f.entry.Flows[s.dir].Dscp
	f.priority = s.bottleneck.Priority(&f.inside, f.dscp)
	s.leaveHost(f)
	if s.bottleneck.ShareBy == config.ByFlow {
		return
	}
	if f.hostKey = f.inside.Src; s.bottleneck.ShareBy == config.ByDestination {
		f.hostKey = f.inside.Dst
	}
	h := s.hosts[f.hostKey]
	if h == nil {
		h = &host{}
		s.hosts[f.hostKey] = h
	}
	h.flows++
	f.Host = &h.Host
}

func (s *side) leaveHost(f *flow) {
	if f.Host == nil {
		return
	}
	f.Host = nil
	h := s.hosts[f.hostKey]
	if h.flows--; h.flows == 0 {
		delete(s.hosts, f.hostKey)
	}
}

// weigh sets the law's inputs for a flow.
func (s *side) weigh(f *flow, now time.Duration) {
	entry := &f.entry.Flows[s.dir]
	if entry.Dscp != f.dscp {
		s.classify(f)
	}
	f.Stake = s.bottleneck.Law.Stake(f.priority, f.age(now))
	if f.Host != nil {
		h := s.hosts[f.hostKey]
		if h.total += f.Rate(); f.priority == marker.Background {
			h.background += f.Rate()
		}
		h.Stake = marker.HostStake(h.background, h.total)
	}
	switch state := state(f.entry.State); {
	case state == acns:
		f.Kind = steer.Commanded
	case state == steerable && s.bottleneck.Steer && !entry.IgnoresWindow:
		f.Kind = steer.Steered
	default:
		f.Kind = steer.Signalled
	}
}

// order applies the law, and tells the program and the dataplane. acknowledged is
// the rate of the data whose ACKs travel in this direction.
func (s *side) order(now time.Duration, acknowledged marker.Rate) {
	b, rate := s.bottleneck, s.sample.Rate
	var first uint32
	if rate != 0 {
		var remoteTarget time.Duration
		if s.remote.step(now, b, rate, s.heavy); b.Auto {
			b.SetRate(s.remote.shaperRate(b))
			rate, remoteTarget = s.remote.rate, s.remote.Target()
		}
		s.law.Allot(now, steer.Queue{
			RemoteTarget: remoteTarget,
			Rate:         rate, Learned: s.sample.Learned, Delay: s.delay(now), Target: s.target(),
			Unfollowed: atomic.LoadUint32(&s.shared.Unlisted), NewStake: b.Law.Stake(0, 0), Police: b.Police,
		}, s.laws)
		if b.Steer {
			first = s.law.FirstWindow
			atomic.StoreUint32(&s.shared.LinkCost, costOf(rate))
		}
	}
	s.steered = 0
	for _, f := range s.flows {
		var window, police uint32 = openWindow, 0
		if first != 0 && f.Kind == steer.Steered {
			window = f.Window
		}
		if rate != 0 && f.Limit != 0 {
			police = costOf(f.Limit)
		}
		f.order(window, police)
		if s.spare(f, window != openWindow && f.Obeys(), now); f.spared {
			s.steered++
		}
	}
	atomic.StoreUint32(&s.shared.FirstWindow, first)
	framing := &s.shared.Framing
	framing.Overhead = int32(s.link.HeaderLen) + s.sample.Framing.Overhead
	framing.MinFrame, framing.Cells = s.sample.Framing.MinFrame, uint16(s.sample.Framing.Cells)
	var lanes laneOrders
	if rate != 0 && b.Express {
		lanes = s.lanes.orders(&s.sample, s.readAt, s.law.LeastShare, acknowledged)
	}
	lanes.publish(s.shared)
	atomic.StoreUint32(&s.shared.OrderedAt, ticks(now))
	s.counts.update(s.shared)
}

// spare tells the dataplane whether to leave a flow alone.
func (s *side) spare(f *flow, spared bool, now time.Duration) {
	const repeatAfter = time.Second
	if spared != f.spared || spared && (now-f.sparedAt > repeatAfter || f.inside != f.sparedAs) {
		f.spared, f.sparedAt, f.sparedAs = spared, now, f.inside
		s.bottleneck.SetSteered(f.wire, f.inside, spared)
	}
}

// release stops following a flow. The program lists it again when it sends.
func (s *side) release(f *flow) {
	s.leaveHost(f)
	if f.serial == f.entry.Serial {
		s.spare(f, false, 0)
		f.order(0, 0)
		f.entry.Flows[s.dir].Unlisted = 0
	}
}
