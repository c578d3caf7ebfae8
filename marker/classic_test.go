package marker

import (
	"testing"
	"time"

	"acns/protocol"
)

func TestClassicFlowsGetPacedSignals(t *testing.T) {
	for want, bits := range map[Action]protocol.Data{Mark: ect, Drop: {}} {
		l, s := newLink(DefaultParams()), &source{rate: 10 * mbit, bits: bits, age: old}
		l.run(time.Second, s)
		l.setLoad(signalFrom.Float() * 0.8)
		l.run(time.Second, s)
		near(t, "passed below the threshold", s.fraction(Pass), 1, 0)

		l.setLoad(signalFrom.Float() * 1.1)
		l.run(signalInterval/4, s)
		near(t, "passed in a short burst", s.fraction(Pass), 1, 0)
		l.run(4*signalInterval, s)
		near(t, want.String(), float64(s.got[want]), 4, 1)
		near(t, "all signals", float64(s.got[Mark]+s.got[Drop]), float64(s.got[want]), 0)
	}
}

func TestAFloodIsHeldAndVoiceIsNeverTouched(t *testing.T) {
	for name, bits := range map[string]protocol.Data{"plain": {}, "claims ECN": ect, "claims ACNS": request} {
		t.Run(name, func(t *testing.T) {
			l := newLink(DefaultParams())
			l.fifo = true
			flood := &source{rate: 25 * mbit, bits: bits}
			fair := &source{rate: 4 * mbit, age: old}
			voice := &source{rate: mbit / 10, size: 250}
			l.run(4*time.Second, flood, fair, voice)
			near(t, "voice passed while the flood starts", voice.fraction(Pass), 1, 0)

			l.run(time.Second, flood, fair, voice)
			near(t, "voice passed", voice.fraction(Pass), 1, 0)
			near(t, "the flow under its share passed", fair.fraction(Pass), 1, 0)
			near(t, "the flood's Mbit/s", float64(flood.passed)/float64(mbit), 5.9, 0.2)
			if delay := l.drained - l.now; delay > 8*ms {
				t.Errorf("the queue is %v long", delay)
			}

			flood.rate = 3 * mbit
			l.run(time.Second, flood, fair, voice)
			if flood.flow.Report(l.now).Held {
				t.Error("the flow is still held after it slowed down")
			}
		})
	}
}

func TestLightFlowsDoNotPayForUnseenTraffic(t *testing.T) {
	for _, law := range []Law{Share, Paper} {
		for _, backlog := range []uint32{12_000, 50_000, 125_000} {
			params := DefaultParams()
			params.Law = law
			l := newLink(params)
			l.queue.Backlog = backlog
			voice, stream := &source{rate: mbit / 10, size: 250, age: old}, &source{rate: 2 * mbit, bits: request, age: old}
			l.run(5*time.Second, voice)
			near(t, "voice passed", voice.fraction(Pass), 1, 0)
			l.run(5*time.Second, voice, stream)
			near(t, "normal answers to a fifth of the link", stream.fraction(Normal), 1, 0)
		}
	}
}

func TestAWatchedFlowIsReportedAsItIs(t *testing.T) {
	l, s := newLink(DefaultParams()), &source{rate: 10 * mbit, watched: true, age: old}
	l.queue.Backlog = l.queue.Limit
	l.run(3*time.Second, s)
	report := s.flow.Report(l.now)
	near(t, "Mbit/s", float64(report.Rate)/float64(mbit), 10, 0.2)
	if report.Held || report.Last != Drop {
		t.Errorf("got %+v, want a drop but no hold", report)
	}
}

func TestAFlowThatOnlySwingsItsRateIsHeld(t *testing.T) {
	l, s := newLink(DefaultParams()), &source{age: old}
	l.setLoad(20)
	for range 10 {
		for _, rate := range []Rate{12 * mbit, 9 * mbit} {
			s.rate = rate
			l.run(150*ms, s)
		}
	}
	if !s.flow.Report(l.now).Held {
		t.Error("the flow is not held, although the queue never shrank")
	}
}

func TestASawtoothIsNotHeld(t *testing.T) {
	l, s := newLink(DefaultParams()), &source{rate: 10 * mbit, bits: ect, age: old}
	for range 20 {
		for _, load := range []float64{1.1, 0.8, 0.8} {
			l.setLoad(signalFrom.Float() * load)
			l.run(200*ms, s)
			near(t, "drops", float64(s.got[Drop]), 0, 0)
		}
	}
}

func TestControlPacketsAndUnaskedDataAreNotMarked(t *testing.T) {
	l := newLink(DefaultParams())
	l.setLoad(10)
	acks := &source{rate: 10 * mbit, bits: request, control: true, age: old}
	l.run(400*ms, acks)
	near(t, "control packets passed", acks.fraction(Pass), 1, 0)

	data := &source{rate: 10 * mbit, bits: request, age: old}
	l.run(10*ms, data)
	data.bits = ect
	l.run(askTimeout/2, data)
	near(t, "unasked data passed", data.fraction(Pass), 1, 0)
}

func TestModeFollowsTheData(t *testing.T) {
	l, s := newLink(DefaultParams()), &source{rate: mbit, age: old}
	for _, step := range []struct {
		name string
		bits protocol.Data
		d    time.Duration
		want Mode
	}{
		{"no bits", protocol.Data{}, 100 * ms, Plain},
		{"ECT", ect, 100 * ms, ECN},
		{"a few retransmissions", protocol.Data{}, 50 * ms, ECN},
		{"a request", request, 20 * ms, ACNS},
		{"fallback from an earlier router", protocol.Data{ECN: protocol.CE}, 3 * time.Second, ACNS},
		{"requests cease", ect, 2 * time.Second, ECN},
		{"ECT ceases", protocol.Data{}, time.Second, Plain},
	} {
		s.bits = step.bits
		l.run(step.d, s)
		if got := s.flow.Report(l.now).Mode; got != step.want {
			t.Fatalf("%s: mode %v, want %v", step.name, got, step.want)
		}
	}
}

// Whatever the numbers, the law must not divide by zero, nor mark a packet
// that cannot carry the mark.
func FuzzDecide(f *testing.F) {
	f.Add(uint8(0), uint64(1_250_000), uint32(126_000), uint32(1514), int64(1e6), int8(0), uint16(52429))
	f.Add(uint8(0xff), uint64(1), uint32(0), uint32(0), int64(0), int8(-1), uint16(65535))
	f.Add(uint8(0x17), uint64(1<<40), uint32(1<<32-1), uint32(1<<19), int64(-5), int8(127), uint16(0))
	f.Fuzz(func(t *testing.T, flags uint8, rate uint64, backlog, size uint32, gap int64, priority int8, vp uint16) {
		params := DefaultParams()
		params.Law = Law(flags >> 4 & 1)
		params.PriorityFactor, params.AgeFactor = Ratio(vp), One-Ratio(vp)
		b := NewBottleneck(params)
		var flow Flow
		var host *Host
		if flags&0x20 != 0 {
			host = new(Host)
		}
		p := Packet{
			Size: size, Priority: Priority(priority), Control: flags&8 != 0,
			Bits: protocol.Data{ECN: protocol.ECN(flags & 3), CMT: flags&4 != 0},
		}
		for i := range time.Duration(200) {
			now := i * time.Duration(gap%int64(time.Hour))
			a := b.Decide(now, now, &flow, host, p, Queue{Backlog: backlog, Limit: 1 << 20, Rate: Rate(rate)})
			command := a == Normal || a == Freeze || a == Fallback
			if command && !p.Bits.Open() || a == Mark && p.Bits.ECN == protocol.NotECT || (command || a == Mark) && p.Control {
				t.Fatalf("%v for %+v", a, p)
			}
			flow.Report(now)
		}
	})
}
