package marker

import (
	"testing"
	"time"
)

func TestCommandsFollowTheQueue(t *testing.T) {
	target := DefaultParams().TargetAt(10 * mbit)
	loadFor := func(excess time.Duration) float64 {
		return fallbackFrom.Float() + float64(excess)/float64(target)
	}
	for _, c := range []struct {
		name                     string
		load                     float64
		normal, freeze, fallback float64
	}{
		{"empty", 0, 1, 0, 0},
		{"under the target", 0.9, 1, 0, 0},
		{"in the band", 1.15, 0, 1, 0},
		{"a tenth of the span over", loadFor(fallbackSpan / 10), 0, 0.9, 0.1},
		{"half of the span over", loadFor(fallbackSpan / 2), 0, 0.5, 0.5},
		{"beyond the span", loadFor(2 * fallbackSpan), 0, 0, 1},
	} {
		t.Run(c.name, func(t *testing.T) {
			l, s := newLink(DefaultParams()), &source{rate: 10 * mbit, bits: request, age: old}
			l.run(time.Second, s)
			l.setLoad(c.load)
			l.run(100*ms, s)
			l.run(time.Second, s)
			near(t, "normal", s.fraction(Normal), c.normal, 0.01)
			near(t, "freeze", s.fraction(Freeze), c.freeze, 0.01)
			near(t, "fallback", s.fraction(Fallback), c.fallback, 0.01)
		})
	}
}

func TestSharesFollowStakes(t *testing.T) {
	for name, c := range map[string]struct {
		priorities []Priority
		shares     []float64
	}{
		"DSCP 0, 26 and 46": {[]Priority{0, 26, 46}, []float64{0.132, 0.350, 0.518}},
		"LE, CS1 and 0":     {[]Priority{PriorityOf(1), PriorityOf(8), 0}, []float64{1. / 6, 1. / 6, 4. / 6}},
	} {
		t.Run(name, func(t *testing.T) {
			l := newLink(DefaultParams())
			var sources []*source
			for i, p := range c.priorities {
				sources = append(sources, &source{rate: Rate(c.shares[i] * float64(10*mbit)), bits: request, priority: p, age: old})
			}
			l.setLoad(1.2)
			l.run(2*time.Second, sources...)
			l.run(time.Second, sources...)
			for i, s := range sources {
				near(t, "share", float64(s.flow.Report(l.now).Share)/float64(10*mbit), c.shares[i], 0.01)
				near(t, "freeze", s.fraction(Freeze), 1, 0)
			}
		})
	}
}

func TestOnlyTheFlowOverItsShareFallsBack(t *testing.T) {
	l := newLink(DefaultParams())
	big := &source{rate: 7 * mbit, bits: request, age: old}
	small := &source{rate: 3 * mbit, bits: request, age: old}
	l.run(time.Second, big, small)
	l.setLoad(3)
	l.run(time.Second, big, small)
	near(t, "the small flow's normal", small.fraction(Normal), 1, 0)
	if big.got[Fallback] == 0 {
		t.Error("the big flow got no fallback")
	}
}

func TestAnUnusedShareGoesToTheOthers(t *testing.T) {
	l := newLink(DefaultParams())
	video := &source{rate: 4 * mbit, priority: 46, age: old}
	bulk := &source{rate: 6 * mbit, bits: request, age: old}
	l.run(2*time.Second, video, bulk)
	near(t, "the bulk flow's share in Mbit/s", float64(bulk.flow.Report(l.now).Share)/float64(mbit), 6, 0.6)
}

func TestTheLevelFallsWhenAFastFlowLeaves(t *testing.T) {
	l := newLink(DefaultParams())
	l.run(time.Second, &source{rate: 10 * mbit, age: old})
	var young []*source
	for range 4 {
		young = append(young, &source{rate: 10 * mbit / 4, bits: request})
	}
	l.setLoad(3)
	l.run(150*ms, young...)
	l.run(50*ms, young...)
	near(t, "normal", young[0].fraction(Normal), 0, 0)
}

func TestTheBoostOfYouthIsBoundedAndEnds(t *testing.T) {
	p := DefaultParams()
	mature := p.stake(0, shareAge(time.Hour)).Float()
	near(t, "an old flow's stake", mature, 0.2, 0.0001)
	near(t, "the boost at birth", p.stake(0, shareAge(0)).Float()/mature, 8, 0.001)
	near(t, "the boost at two seconds", p.stake(0, shareAge(2*time.Second)).Float()/mature, 1, 0)
	for age := ms; age < 2*time.Second; age += ms {
		if shareAge(age) < shareAge(age-ms) {
			t.Fatalf("a flow grows younger at %v", age)
		}
	}
}

func TestManyConnectionsGainAHostNothing(t *testing.T) {
	l := newLink(DefaultParams())
	var greedy, modest Host
	lone := &source{rate: 2 * mbit, bits: request, age: old, host: &modest}
	voice := &source{rate: mbit / 10, size: 250, age: old, host: &greedy}
	sources := []*source{lone, voice}
	for range 4 {
		sources = append(sources, &source{rate: 2 * mbit, bits: request, age: old, host: &greedy})
	}
	l.run(time.Second, sources...)
	l.setLoad(6)
	l.run(time.Second, sources...)
	near(t, "the modest host's normal", lone.fraction(Normal), 1, 0)
	near(t, "the greedy host's voice passed", voice.fraction(Pass), 1, 0)
	if sources[2].got[Fallback] == 0 {
		t.Error("the greedy host got no fallback")
	}
}

func TestAHostWithOnlyBackgroundTrafficYields(t *testing.T) {
	for name, c := range map[string]struct {
		other Rate    // what the host sends beside its background traffic
		want  float64 // Mbit/s for the other host
	}{
		"nothing else":          {1, 8},
		"name lookups":          {mbit / 200, 8},
		"a transfer of its own": {10 * mbit, 5},
	} {
		l := newLink(DefaultParams())
		l.fifo = true
		var first, second Host
		stream := &source{rate: 9 * mbit, priority: 46, age: old, host: &first}
		sources := []*source{stream, {rate: c.other, size: 600, age: old, host: &second}}
		for range 5 {
			sources = append(sources, &source{rate: 2 * mbit, priority: Background, age: old, host: &second})
		}
		l.run(5*time.Second, sources...)
		l.run(time.Second, sources...)
		near(t, name+": the other host's Mbit/s", float64(stream.passed)/float64(mbit), c.want, 0.6)
	}
}

func TestWithoutAReadingEverythingPasses(t *testing.T) {
	l := newLink(DefaultParams())
	l.fifo = true
	flood, asker := &source{rate: 20 * mbit, age: old}, &source{rate: 20 * mbit, bits: request, age: old}
	l.run(5*time.Second, flood, asker)
	if !flood.flow.Report(l.now).Held {
		t.Fatal("the flood is not held")
	}
	l.fifo, l.queue = false, Queue{Backlog: 126_000, Limit: 126_000}
	l.run(time.Second, flood, asker)
	near(t, "the flood passed", flood.fraction(Pass), 1, 0)
	near(t, "requests passed", asker.fraction(Pass), 1, 0)
}

func TestRatesAreMeasured(t *testing.T) {
	for _, rate := range []Rate{mbit / 20, mbit, 100 * mbit, 40_000 * mbit} {
		l, s := newLink(DefaultParams()), &source{rate: rate, age: old}
		l.run(time.Duration(max(1, 2*mbit/rate))*time.Second, s)
		near(t, "measured over true rate", float64(s.flow.Report(l.now).Rate)/float64(rate), 1, 0.02)
		near(t, "the rate after a silence", float64(s.flow.Report(l.now+time.Minute).Rate), 0, 0)
	}
}

func TestADrainedQueueIsForgottenHoweverLightTheTraffic(t *testing.T) {
	for _, rate := range []Rate{100 * mbit, 1000 * mbit, 400_000 * mbit} {
		l, s := newLink(DefaultParams()), &source{rate: 10 * mbit, bits: request, age: old}
		l.queue.Limit = 1 << 20
		l.setLoad(8)
		l.run(time.Second, s)
		near(t, "normal before", s.fraction(Normal), 0, 0.05)

		l.queue.Rate, l.queue.Backlog = rate, 0
		l.run(20*ms, s)
		l.run(100*ms, s)
		near(t, "normal after", s.fraction(Normal), 1, 0)
	}
}

func TestASlowFlowGetsNoFallbackOnceItHasSlowedDown(t *testing.T) {
	l, s := newLink(DefaultParams()), &source{rate: mbit / 2, bits: request, age: old}
	l.queue.Level = mbit // so its share is a fifth of that
	other := &source{rate: 9 * mbit, steered: true, age: old}
	l.setLoad(8)
	if l.run(2*time.Second, s, other); s.fraction(Fallback) < 0.9 {
		t.Fatalf("at over twice its share, %.2f of its requests got fallback", s.fraction(Fallback))
	}
	s.rate = mbit / 12
	l.run(50*ms, s, other)
	if l.run(500*ms, s, other); s.got[Fallback] != 0 || s.got[Normal] == 0 {
		t.Errorf("at under half of its share it got %d fallbacks and %d normals", s.got[Fallback], s.got[Normal])
	}
}
