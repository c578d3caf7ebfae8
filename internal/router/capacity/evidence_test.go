package capacity_test

import (
	"testing"
	"time"

	"acns/internal/router/capacity"
	"acns/marker"
)

// download is an Estimator that is told of a link by the turn, without any packets.
type download struct {
	*capacity.Estimator
	gauge  *capacity.Gauge
	now    time.Duration
	bytes  float64
	states map[capacity.State]time.Duration // of the latest run
}

// traffic is what happens in a turn.
type traffic struct {
	timed, untimed float64 // bytes a second that arrive
	delay          time.Duration
	loss           float64
	pinged         bool
}

func newDownload() *download {
	e := capacity.New(true)
	return &download{Estimator: e, gauge: e.NewGauge(40 * ms), now: time.Hour}
}

// run has TCP from two servers, and at times a flow that is not timed. All want more.
func (d *download) run(lasts time.Duration, next func() traffic) {
	d.states = map[capacity.State]time.Duration{}
	for end := d.now + lasts; d.now < end; d.now += turn {
		t := next()
		sample, segments := capacity.Sample{Base: 40 * ms, Delay: t.delay, OneWay: true}, t.timed/2*turn.Seconds()/packet
		for i := range 2 {
			d.Report(d.now, address(i), sample, capacity.Answer)
			d.Carry(capacity.Flow{Peer: address(i), Gauge: d.gauge, Rate: marker.Rate(t.timed / 2), Wanting: true, Sent: segments, Resent: segments * t.loss})
		}
		if t.untimed > 0 {
			d.Carry(capacity.Flow{Peer: address(2), Rate: marker.Rate(t.untimed), Share: d.Rate() / 3, Wanting: true})
		}
		if t.pinged {
			d.Report(d.now, address(3), sample, capacity.Ping)
		}
		d.bytes += (t.timed + t.untimed) * turn.Seconds()
		d.Step(d.now, uint64(d.bytes), capacity.Follow)
		d.states[d.State()] += turn
	}
}

// allowed returns what the senders would send of some rate.
func (d *download) allowed(rate float64) float64 {
	if d.Rate() == 0 {
		return rate
	}
	return min(rate, float64(d.ShaperRate(d.Rate())))
}

// queue returns the traffic of a FIFO that drains at some rate, and whose senders would send twice that.
func (d *download) queue(rate float64, pinged bool) func() traffic {
	var queued float64
	return func() traffic {
		sent := 2 * rate
		if d.Rate() != 0 {
			sent = min(d.allowed(sent), float64(d.Rate()))
		}
		queued += sent * turn.Seconds()
		left := min(queued, rate*turn.Seconds())
		queued -= left
		return traffic{timed: left / turn.Seconds(), delay: time.Duration(queued / rate * float64(second)), pinged: pinged}
	}
}

func (d *download) wantEstimate(t *testing.T, rate float64) {
	t.Helper()
	if ratio := float64(d.Capacity()) / rate; ratio < 0.85 || ratio > 1.15 {
		t.Errorf("the estimate is %.1f Mbit/s, want %.1f", float64(d.Capacity())/mbit, rate/mbit)
	}
}

func TestATrialFindsTheLinkThatAFarQueueHides(t *testing.T) {
	d := newDownload()
	far := d.queue(2*mbit, false)
	d.run(3*second, far)
	d.wantEstimate(t, 2*mbit)
	d.run(400*ms, func() traffic {
		all := far()
		all.untimed = max(d.allowed(50*mbit)-all.timed, 1)
		return all
	})
	if d.states[capacity.Testing] == 0 {
		t.Error("there was no trial")
	}
	d.wantEstimate(t, 50*mbit)
}

func TestTrialsThatFindNothingBecomeRareAndAPingEndsThem(t *testing.T) {
	for _, pinged := range []bool{false, true} {
		d := newDownload()
		modem := d.queue(10*mbit, pinged)
		d.run(3*second, modem)
		shared := func() traffic {
			all := modem()
			all.timed, all.untimed = all.timed*2/3, all.timed/3
			if d.State() == capacity.Testing {
				all.delay += 50 * ms
			}
			return all
		}
		d.run(10*second, shared)
		first := d.states[capacity.Testing]
		d.run(10*second, shared)
		if then := d.states[capacity.Testing]; (first == 0) != pinged || then > first/2 {
			t.Errorf("pinged %v: trials took %v, and then %v", pinged, first, then)
		}
		d.wantEstimate(t, 10*mbit)
	}
}

func TestLossThatACutEndsGivesACeiling(t *testing.T) {
	const policer = 20 * mbit
	d := newDownload()
	policed := func() traffic {
		sent := d.allowed(1.25 * policer)
		return traffic{timed: min(sent, policer), loss: max(1-policer/sent, 0)}
	}
	d.run(5*second, policed)
	if d.run(10*second, policed); d.states[capacity.Capped] < 10*second {
		t.Errorf("the states were %v", d.states)
	}
	d.wantEstimate(t, policer)
}

func TestLossThatNoCutEndsIsRandom(t *testing.T) {
	d := newDownload()
	lossy := func() traffic { return traffic{timed: d.allowed(20 * mbit), loss: 0.03} }
	if d.run(3*second, lossy); d.states[capacity.Capped] == 0 {
		t.Error("no cut was tried")
	}
	if d.run(20*second, lossy); d.states[capacity.Capped] > 0 {
		t.Errorf("the states were %v", d.states)
	}
}

func TestOnlyASteadyLinkThatAPingVouchesForIsHeld(t *testing.T) {
	for _, c := range []struct {
		pinged bool
		step   float64 // by which the rate changes every 5 s
		held   bool
	}{{true, 1, true}, {false, 1, false}, {true, 0.6, false}, {true, 1.3, false}} {
		d, held, rate := newDownload(), time.Duration(0), 20*mbit
		for range 4 {
			d.run(5*second, d.queue(rate, c.pinged))
			held, rate = held+d.states[capacity.Holding], rate*c.step
		}
		if c.held && held < 8*second || !c.held && held > 0 {
			t.Errorf("%+v: it was held for %v", c, held)
		}
	}
}

func TestAResumedEstimateIsCorrectedEitherWay(t *testing.T) {
	for _, earlier := range []marker.Rate{2 * mbit, 20 * mbit, 200 * mbit} {
		d := newDownload()
		if d.Resume(earlier); d.Capacity() != earlier || d.Rate() <= earlier {
			t.Errorf("from %d it begins at %d", earlier, d.Rate())
		}
		d.run(2*second, d.queue(20*mbit, false))
		d.wantEstimate(t, 20*mbit)
	}
}

func TestADelayThatComesAndGoesNeitherLowersAHoldNorHidesAFasterLink(t *testing.T) {
	for _, every := range []time.Duration{300 * ms, 500 * ms, 700 * ms, second, 1300 * ms} {
		d := newDownload()
		d.run(12*second, d.queue(20*mbit, true))
		for _, rate := range []float64{20 * mbit, 60 * mbit} {
			modem := d.queue(rate, true)
			disturbed := func() traffic {
				all := modem()
				if d.now%every < 60*ms {
					all.delay += 8 * ms
				}
				return all
			}
			d.run(4*second, disturbed)
			before := d.bytes
			if d.run(60*second, disturbed); d.bytes-before < 0.9*60*rate {
				t.Errorf("every %v: %.1f of %.0f Mbit/s", every, (d.bytes-before)/60/mbit, rate/mbit)
			}
		}
	}
}
