package marker

import (
	"time"

	"acns/protocol"
)

// The Share law's thresholds, as weights.
const (
	freezeFrom = One
	// fallbackFrom ends the band in which windows rest.
	fallbackFrom = One * 3 / 2
	// holdFrom is where a flow that ignores signals is kept. An obedient flow
	// beside it then gets (fallbackFrom/holdFrom)^¼ of its rate, or nearly.
	holdFrom = 2 * One
	// signalFrom is where a classic flow is told to back off. It gives up
	// a third of its window or more, so it needs a longer queue to draw on.
	signalFrom = 4 * One
)

const (
	// fallbackSpan is the excess delay at which every request gets fallback.
	// Hosts size their step by it, so it is as good as part of the protocol.
	fallbackSpan = 20 * time.Millisecond
	// idleLoad is the load below which the link may run dry, so that no flow
	// is held back, whatever its share.
	idleLoad = One / 2
	// overShare is the ratio from which a flow may be marked or dropped. Equal
	// flows scatter just below One, because the level follows the highest.
	overShare = One * 15 / 16

	// lightShare is the ratio under which a flow may use all of the buffer.
	lightShare = One / 4
	// heavyDivisor is the part of the link beyond which no flow is light.
	heavyDivisor = 8
	// A share under 1/crowdedDivisor of the link is that of one in a crowd.
	crowdedDivisor = 32
	// markSpan is the excess delay at which every packet of an L4S flow is marked.
	markSpan = 8 * time.Millisecond

	// signalInterval is the time between a classic flow's signals at the
	// threshold, a long round trip. It shrinks as the weight rises, by
	// maxUrgency at most.
	signalInterval = 100 * time.Millisecond
	maxUrgency     = 8 * One

	// A flow is held when the queue has not halved under this much pressure,
	// plus two queueing delays. Its own rate is no guide, since BBR's swings
	// while it ignores signals. ACNS flows get longer: they must not lose packets.
	classicPatience = 600 * time.Millisecond
	acnsPatience    = 2 * time.Second
	// A held flow is released when it has needed no drop for this long.
	releaseAfter = 500 * time.Millisecond
)

// act turns a flow's standing into an action.
func (b *Bottleneck) act(s *standing, f *Flow, p Packet, q Queue) Action {
	if p.Steered {
		f.overdue, f.held = 0, false
		// No window is under a segment, so a crowd can still overfill the buffer.
		if !p.Control && !s.spared && overflows(s, f, b.params.Law, p, q) {
			return Drop
		}
		return Pass
	}
	signal, hold := signalFrom, holdFrom
	over := s.ratio >= overShare && s.load >= One
	if b.params.Law == Paper {
		// The paper's law rests at FallbackFrom, so only well above is a fault.
		signal = b.params.FallbackFrom
		hold = signal + signal/4
		over = s.ratio >= overShare
	}
	pressed := over && s.weight >= signal
	if p.Conduct == Unjudged || q.Level == 0 {
		f.watch(s, over && s.weight >= max(signal, hold), b.delay)
	} else {
		f.overdue, f.held = 0, p.Conduct == Unresponsive
	}
	f.held = f.held && !p.Watched

	switch {
	case f.held && over && s.weight >= hold && !s.spared:
		f.dropped = s.now
		return Drop
	case p.Control:
		return Pass
	case overflows(s, f, b.params.Law, p, q) && !s.spared:
		return Drop
	case f.mode == ECN && p.Bits.ECN == protocol.ECT1 && b.params.Law == Share:
		return f.scalableMark(s)
	case f.mode != ACNS:
		return f.signal(s, pressed, signal, p.Bits.ECN)
	case !p.Bits.Open():
		return Pass
	case b.params.Law == Paper:
		return b.params.paperCommand(s.weight)
	}
	return f.shareCommand(s)
}

func (p *Params) paperCommand(weight Ratio) Action {
	switch {
	case weight >= p.FallbackFrom:
		return Fallback
	case weight >= p.FreezeFrom:
		return Freeze
	}
	return Normal
}

// shareCommand answers a request. Above the freeze band, the fraction that
// gets fallback is the excess delay over fallbackSpan.
func (f *Flow) shareCommand(s *standing) Action {
	if s.weight < freezeFrom || s.load < idleLoad {
		return Normal
	}
	if s.weight > fallbackFrom && f.owes(s.weight-fallbackFrom, s.target, fallbackSpan) {
		return Fallback
	}
	return Freeze
}

// scalableMark answers a packet of an L4S sender, which gives up a little of
// its window for each mark, and so wants them early and often.
func (f *Flow) scalableMark(s *standing) Action {
	if s.weight < freezeFrom || s.load < idleLoad || !f.owes(s.weight-freezeFrom, s.target, markSpan) {
		return Pass
	}
	return Mark
}

// owes reports true for a fraction of its calls: the excess weight, taken as a
// delay, over span.
func (f *Flow) owes(excess Ratio, target, span time.Duration) bool {
	f.credit += Ratio(min(uint64(excess)*(uint64(target)/1000)/(uint64(span)/1000), uint64(One)))
	if f.credit < One {
		return false
	}
	f.credit -= One
	return true
}

// signal paces the marks or drops of a flow without ACNS. The first comes
// after half an interval of pressure, so that a mere burst costs nothing.
func (f *Flow) signal(s *standing, pressed bool, threshold Ratio, ecn protocol.ECN) Action {
	const interval = uint64(signalInterval)
	pressure, gap := uint64(f.pressure), min(uint64(s.gap), interval/2)
	if !pressed {
		// Rest leads back to half an interval, from either side.
		if pressure > interval/2 {
			f.pressure = uint32(max(pressure-gap, interval/2))
		} else {
			f.pressure = uint32(min(pressure+gap, interval/2))
		}
		return Pass
	}
	urgency := min(ratioOf(uint64(s.weight), uint64(max(threshold, 1))), maxUrgency)
	f.pressure = uint32(min(pressure+gap*uint64(urgency)>>16, interval))
	action, waits := Drop, s.spared
	if f.mode == ECN {
		// Its retransmissions are not ECT: wait for a packet that is.
		action, waits = Mark, s.small || ecn == protocol.NotECT
	}
	if uint64(f.pressure) < interval || waits {
		return Pass
	}
	f.pressure = 0
	return action
}

// watch decides whether the flow gives way under pressure or must be held.
func (f *Flow) watch(s *standing, pressed bool, delay time.Duration) {
	patience := classicPatience
	if f.mode == ACNS {
		patience = acnsPatience
	}
	switch {
	case f.held:
		f.held = s.now-f.dropped < releaseAfter
	case !pressed:
		f.overdue -= min(f.overdue, s.gap)
	case f.overdue == 0 || s.load < f.peak/2:
		f.peak, f.overdue = s.load, 1
	case f.overdue > patience+2*delay && !s.spared:
		f.held, f.overdue, f.dropped = true, 0, s.now
	default:
		f.peak, f.overdue = max(f.peak, s.load), f.overdue+s.gap
	}
}

// overflows reports whether the packet must make room. The end of the buffer is
// kept for light flows, which a flood would otherwise push out before it is held.
func overflows(s *standing, f *Flow, law Law, p Packet, q Queue) bool {
	if q.Limit < 16*fullPacket {
		return false // too short to set any aside
	}
	reserve, room := q.Limit/4, q.Limit-min(q.Backlog, q.Limit)
	if s.rate > q.Rate/heavyDivisor && room < reserve/2 {
		return true
	}
	// These flows can be slowed without loss, unless they are a crowd, whose
	// timeouts come in step and need the room.
	if (f.mode == ACNS || p.Steered) && (law == Paper || f.share > q.Rate/crowdedDivisor) {
		reserve /= 2
	}
	if room >= reserve {
		return false
	}
	if law == Paper {
		return s.ratio >= overShare
	}
	// A sender that has backed off is let in, whatever it sent before. Each
	// further loss would double its wait.
	if s.silence >= drainTime(2*uint64(p.Size), f.share) {
		return false
	}
	// The less room, the further under its share a flow must be. A crowd that
	// overfills the buffer whatever it is told then loses its packets fairly.
	return s.ratio >= lightShare+Ratio(uint64(overShare-lightShare)*uint64(room)/uint64(reserve))
}
