package marker

import (
	"slices"
	"testing"
	"time"

	"acns/protocol"
)

// responder is a paced sender with a window, which hears of each packet's fate
// a round trip later.
type responder struct {
	source
	// scalable chooses DCTCP's response. Otherwise it is that of Reno with
	// CUBIC's decrease, as in QUIC libraries.
	scalable bool
	rtt      time.Duration

	window, alpha float64 // packets; the part of them that is marked
	echoes        []echo
	calmUntil     time.Duration // one decrease a round trip
}

type echo struct {
	at     time.Duration
	action Action
}

func (r *responder) hear(e echo, rtt time.Duration) {
	signal := 0.0
	if e.action != Pass {
		signal = 1
	}
	r.alpha += (signal - r.alpha) / 16 / r.window
	switch {
	case e.at < r.calmUntil:
	case e.action == Pass:
		r.window += 1 / r.window
	case e.action == Mark && r.scalable:
		r.window, r.calmUntil = max(r.window*(1-r.alpha/2), 2), e.at+rtt
	default:
		r.window, r.calmUntil = max(r.window*0.7, 2), e.at+rtt
	}
}

// compete runs the senders through the link's FIFO for 20 s. It returns the
// part of the link that each had in the last 15, and the mean queueing delay.
func compete(rate Rate, senders ...*responder) (parts []float64, delay time.Duration) {
	const warmup, measured = 5 * time.Second, 15 * time.Second
	l := newLink(DefaultParams())
	l.fifo, l.queue = true, Queue{Rate: rate, Limit: uint32(rate / 10)}
	for i, r := range senders {
		r.window, r.next = 10*float64(i+1), l.now+time.Duration(i)*ms
	}
	var packets time.Duration
	for _, span := range []time.Duration{warmup, measured} {
		packets, delay = 0, 0
		for _, r := range senders {
			r.passed = 0
		}
		for end := l.now + span; l.now < end; packets++ {
			r := senders[0]
			for _, other := range senders {
				if other.next < r.next {
					r = other
				}
			}
			l.now = r.next
			queue := max(l.drained-l.now, 0)
			for ; len(r.echoes) > 0 && r.echoes[0].at <= l.now; r.echoes = r.echoes[1:] {
				r.hear(r.echoes[0], r.rtt+queue)
			}
			r.rate = Rate(r.window * fullPacket / (r.rtt + queue).Seconds())
			r.echoes = append(r.echoes, echo{l.now + queue + r.rtt, l.send(&r.source)})
			delay += queue
		}
	}
	for _, r := range senders {
		parts = append(parts, float64(r.passed)/measured.Seconds()/float64(rate))
	}
	return parts, delay / packets
}

func l4s(rtt time.Duration) *responder {
	return &responder{source: source{bits: protocol.Data{ECN: protocol.ECT1}}, scalable: true, rtt: rtt}
}

func TestResponsiveSendersShareAtAShortQueue(t *testing.T) {
	for _, rate := range []Rate{10 * mbit, 50 * mbit} {
		for _, rtt := range []time.Duration{10 * ms, 40 * ms} {
			classic := func() *responder { return &responder{rtt: rtt} }
			for name, c := range map[string]struct {
				senders []*responder
				delay   time.Duration
			}{
				"L4S alone":            {[]*responder{l4s(rtt)}, 2 * ms},
				"L4S, near and far":    {[]*responder{l4s(rtt), l4s(2 * rtt)}, 3 * ms},
				"L4S beside classic":   {[]*responder{l4s(rtt), classic()}, 3 * ms},
				"four classic senders": {[]*responder{classic(), classic(), classic(), classic()}, 6 * ms},
			} {
				parts, delay := compete(rate, c.senders...)
				var used float64
				for _, part := range parts {
					used += part
				}
				if used < 0.9 || slices.Max(parts) > 1.5*slices.Min(parts) || delay > c.delay {
					t.Errorf("%s, %d Mbit/s, %v: parts %.2f with %v of queue", name, rate/mbit, rtt, parts, delay)
				}
			}
		}
	}
}

func TestL4SIsMarkedEarlyAndInProportion(t *testing.T) {
	target := DefaultParams().TargetAt(10 * mbit)
	for excess, want := range map[time.Duration]float64{-target / 4: 0, markSpan / 8: 0.125, markSpan / 2: 0.5} {
		l, s := newLink(DefaultParams()), &source{rate: 10 * mbit, bits: protocol.Data{ECN: protocol.ECT1}, age: old}
		l.run(time.Second, s)
		l.setLoad(1 + float64(excess)/float64(target))
		l.run(50*ms, s)
		l.run(classicPatience/2, s)
		near(t, "marked", s.fraction(Mark), want, 0.02)
	}
}
