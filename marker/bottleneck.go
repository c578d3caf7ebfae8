package marker

import (
	"cmp"
	"math"
	"time"
)

const (
	// baseTarget plus the time of one full packet is the default target. The
	// packet keeps a slow link busy, and the constant absorbs senders' jitter.
	baseTarget = 500 * time.Microsecond
	// delayHz sets how much the delay is smoothed: over the bytes of
	// 1/delayHz seconds, and over two packets at least.
	delayHz = 256
	// maxDelay keeps the products of delays within 64 bits.
	maxDelay = 10 * time.Second
	// Traffic that takes under 1/virtualDivisor of the link does not cause
	// its queue.
	virtualDivisor = 4
	// A paced flow's gaps vary by 1/jitterDivisor without any change of its rate.
	jitterDivisor = 4
)

// Bottleneck applies a law to the packets of one queue. It is not safe for
// concurrent use.
type Bottleneck struct {
	params  Params
	delay   time.Duration // smoothed
	target  time.Duration // at the latest packet
	last    time.Duration // when the latest packet came
	virtual uint64        // bytes in a virtual queue; see ownBacklog
	level   level         // among flows, or among hosts
	crowd   crowd
	spared  allowance // of all flows
	oldest  oldestFlow
}

// NewBottleneck returns a Bottleneck that has seen no packet.
func NewBottleneck(p Params) *Bottleneck { return &Bottleneck{params: p} }

// SetParams changes the law. Flows keep their state.
func (b *Bottleneck) SetParams(p Params) { b.params = p }

// Target returns the queueing delay that the Share law is holding, which grows
// with the number of flows. It is zero while the link is idle.
func (b *Bottleneck) Target(now time.Duration) time.Duration {
	if now-b.last > MaxGap {
		return 0
	}
	return b.target
}

// TargetAt returns the queueing delay that the Share law holds on a link of
// the given rate, while it has few flows.
func (p Params) TargetAt(rate Rate) time.Duration { return p.target(rate, 0) }

// TargetAmong is TargetAt for a link that so many ACNS flows share.
func (p Params) TargetAmong(rate Rate, flows int) time.Duration {
	return p.target(rate, crowd(min(max(flows, 0), maxFlows))<<16)
}

func (p *Params) target(rate Rate, c crowd) time.Duration {
	if p.Target != 0 || rate == 0 {
		return p.Target
	}
	return baseTarget + drainTime(fullPacket+c.allowance(), rate)
}

// drainTime needs fewer than 1<<34 bytes.
func drainTime(bytes uint64, rate Rate) time.Duration {
	return time.Duration(min(bytes*uint64(time.Second)/uint64(rate), uint64(maxDelay)))
}

// standing is where a flow stands at one packet.
type standing struct {
	now     time.Duration
	silence time.Duration // since the flow's packet before
	gap     time.Duration // the same, up to MaxGap
	target  time.Duration
	rate    Rate
	load    Ratio // the paper's A
	ratio   Ratio // the flow's rate over its share
	weight  Ratio
	spared  bool // the packet must not be dropped
	small   bool // it is spared for its size, and so gets no classic mark either; see largestSpared
}

// Decide returns what to do with a packet of the flow f, which began age ago.
// now is read from a monotonic clock. h is the flow's host when the bottleneck
// is shared among hosts first, and otherwise nil.
func (b *Bottleneck) Decide(now, age time.Duration, f *Flow, h *Host, p Packet, q Queue) Action {
	age = max(age, 0)
	longest := MaxGap
	if now-f.meter.last > MaxGap && q.Rate != 0 && b.params.Law == Share {
		longest = longestGap(q.Rate)
	}
	s := standing{now: now, silence: f.meter.advance(now, meterSpan(age, f.mode), longest)}
	s.gap = min(s.silence, MaxGap)
	f.meter.add(p.Size)
	if h != nil {
		h.add(now, p)
	}
	if !p.Control {
		f.learnMode(now, p.Bits)
	}
	if q.Rate == 0 {
		f.weight, f.overdue, f.pressure, f.held = 0, 0, 0, false
		return Pass
	}

	if b.params.Law == Paper {
		q.Level = 0
	}
	f.spared.drain(s.gap)
	b.spared.drain(max(now-b.last, 0))
	q.Backlog = b.ownBacklog(now, q)
	b.weigh(&s, age, f, h, p, q)
	action := b.act(&s, f, p, q)
	if action == Drop && !p.Watched {
		f.meter.remove(p.Size)
		if h != nil {
			h.remove(p)
		}
	} else {
		b.virtual += uint64(p.Size)
	}
	if action != Pass {
		f.last = action
	}
	return action
}

// ownBacklog returns the part of the backlog that the packets seen so far would
// have built on a much slower link. That is all of it, unless traffic that the
// dataplane cannot see fills the queue. Shares are found among the seen flows,
// so the lightest of them would otherwise pay for that traffic.
func (b *Bottleneck) ownBacklog(now time.Duration, q Queue) uint32 {
	micros := uint64(min(max(now-b.last, 0), maxDelay)) / 1000
	b.virtual += b.unshown(now, q)
	b.virtual -= min(b.virtual, micros*uint64(q.Rate/virtualDivisor)/1_000_000)
	b.virtual = min(b.virtual, uint64(max(q.Limit, q.Backlog)))
	return min(q.Backlog, uint32(b.virtual))
}

// unshown returns the bytes that have arrived since the latest packet, without being shown.
func (b *Bottleneck) unshown(now time.Duration, q Queue) uint64 {
	return uint64(min(max(now-b.last, 0), maxDelay)) / 1000 * uint64(min(q.Unshown, q.Rate)) / 1_000_000
}

// weigh fills in the flow's standing.
func (b *Bottleneck) weigh(s *standing, age time.Duration, f *Flow, h *Host, p Packet, q Queue) {
	b.smoothDelay(s.now, p.Size, q)
	s.rate = f.meter.rate()
	b.crowd.observe(f.mode == ACNS && !p.Control, s.rate, q.Rate)
	if s.target = b.params.target(q.Rate, b.crowd); q.Level != 0 && q.Target > 0 {
		s.target = q.Target
	}
	b.target = s.target

	c := claim{rate: s.rate, hostStake: One}
	if b.params.Law == Paper {
		c.stake = b.params.stake(p.Priority, paperAge(age, b.oldest.observe(s.now, age)))
	} else {
		c.stake = b.params.Stake(p.Priority, age)
	}
	if h != nil {
		if c.hostRate = max(h.meter.rate(), 1); b.params.Law == Share {
			c.hostStake = HostStake(h.background.rate(), c.hostRate)
		}
	}
	if q.Level != 0 {
		c.allotted = max(min(cmp.Or(p.Share, min(q.Level, maxLevel)*Rate(c.stake)>>16), q.Rate), 1)
	}
	s.small = b.entitle(&c, f, h, p, q.Rate)
	s.spared = s.small || p.Spared
	s.ratio = min(ratioOf(uint64(s.rate), uint64(f.share)), maxRatio)

	if b.params.Law == Paper {
		s.load = min(ratioOf(uint64(q.Backlog), uint64(max(q.Limit, 1))), One)
		s.weight = ratioOf(uint64(s.load), uint64(c.stake))
	} else {
		if f.mode == ACNS && s.silence >= pacedMeterSpan/meterPackets {
			// Its meter goes by packets, and lags by many round trips. But it is paced, so one
			// gap tells that it has slowed down. Further fallbacks would close its window.
			fairGap := uint64(drainTime(uint64(p.Size), f.share))
			s.ratio = min(s.ratio, ratioOf(fairGap+fairGap/jitterDivisor, uint64(s.silence)))
		}
		s.load = ratioOf(uint64(b.delay), uint64(s.target))
		s.weight = saturate(uint64(s.load) * uint64(pow4(s.ratio)) >> 16)
	}
	f.weight = s.weight
}

// entitle sets the flow's share, and reports whether the packet is spared. A
// spared packet leaves the levels alone: a call far over an equal share would
// otherwise make all the other flows seem modest.
func (b *Bottleneck) entitle(c *claim, f *Flow, h *Host, p Packet, link Rate) (spared bool) {
	if p.Size > largestSpared || b.params.Law == Paper {
		b.observe(c, h, p.Size, link)
		f.share = b.share(c, h, link)
		return false
	}
	f.share = b.share(c, h, link)
	atRisk := c.rate > f.share/atRiskDivisor || c.rate > link/heavyDivisor
	if atRisk && b.spare(f, p, link) {
		f.share = max(f.share, modestRate(link))
		return true
	}
	b.observe(c, h, p.Size, link)
	return false
}

func (b *Bottleneck) smoothDelay(now time.Duration, size uint32, q Queue) {
	// A shaper releases a waiting packet only once it has paid for it too.
	var sample time.Duration
	if q.Backlog > 0 {
		sample = drainTime(uint64(q.Backlog)+uint64(min(size, fullPacket)), q.Rate)
	}
	window := max(uint64(q.Rate)/delayHz, 2*uint64(max(size, fullPacket)))
	pull := min(uint64(size)+b.unshown(now, q), window) << 16 / window
	gap, span := max(now-b.last, 0), drainTime(min(window, math.MaxUint32), q.Rate)
	switch {
	case gap > b.delay+span:
		b.delay = sample // the queue that the average describes has drained
	case sample == 0:
		// Idle time counts too. Light traffic on a fast link would otherwise be
		// frozen for seconds by a queue that is gone.
		pull = max(pull, uint64(min(gap, span))<<16/uint64(span))
		b.delay -= time.Duration(uint64(b.delay) * pull >> 16)
	case sample > b.delay:
		b.delay += time.Duration(uint64(sample-b.delay) * pull >> 16)
	default:
		b.delay -= time.Duration(uint64(b.delay-sample) * pull >> 16)
	}
	b.last = now
}

// ratioOf returns a/b. It needs a below 1<<48 and b above zero.
func ratioOf(a, b uint64) Ratio { return saturate(a << 16 / b) }

func saturate(r uint64) Ratio { return Ratio(min(r, math.MaxUint32)) }
