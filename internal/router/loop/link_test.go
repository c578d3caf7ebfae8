package loop

import (
	"math"
	"net/netip"
	"testing"
	"time"

	"acns/internal/router/capacity"
	"acns/internal/router/probe"
)

// answerAfter runs the loop while a host beyond the modem answers probes.
func (k *fakeKernel) answerAfter(rtt, lasts time.Duration) {
	for end := k.now + lasts; k.now < end; k.run(busyInterval) {
		k.Probed(probe.Echo{At: k.now, From: netip.MustParseAddr("192.0.2.9"), RTT: rtt})
	}
}

func TestADelayBeyondTheRouterIsTheModemsUntilItHasLasted(t *testing.T) {
	const path, extra = 30 * time.Millisecond, 20 * time.Millisecond
	k := newFakeKernel(Download, quiet)
	f := k.send(linkRate, 0)
	k.answerAfter(path, time.Second)
	check := func(when string, least, most float64) {
		t.Helper()
		if part := k.sides[Download].link.modem / extra.Seconds(); part < least || part > most {
			t.Errorf("%s, %.2f of the delay counts as the modem's", when, part)
		}
	}
	k.answerAfter(path+extra, 100*time.Millisecond)
	check("at first", 0.7, 1)
	k.answerAfter(path+extra, 2*time.Second)
	check("once it has lasted", 0, 0.05)
	k.run(time.Second)
	k.answerAfter(path+extra, 100*time.Millisecond)
	check("after a time without samples", 0, 0.05)
	k.answerAfter(path, time.Second)
	f.rate = linkRate * 105 / 100
	k.answerAfter(path, time.Second)
	k.answerAfter(path+extra, 2*time.Second)
	check("while too much arrives", 0.95, 1)
}

func TestOnlyTheQueueThatAHandshakeMetIsTakenOffItsLoop(t *testing.T) {
	const path, extra = 30 * time.Millisecond, 20 * time.Millisecond
	for name, c := range map[string]struct{ queuedFor, handshake time.Duration }{
		"a standing queue":       {time.Second, path + extra},
		"its own page's flights": {40 * time.Millisecond, path},
	} {
		k := newFakeKernel(Download, quiet)
		k.send(linkRate*105/100, 0)
		k.answerAfter(path, time.Second)
		k.answerAfter(path+extra, c.queuedFor)
		f := k.send(mbit, 0)
		f.connection.Born, f.connection.Segment, f.connection.SenderSide = k.now, fullSegment, c.handshake
		k.answerAfter(path+extra, 3*busyInterval)
		if s := &k.sides[Download]; s.link.modem < 0.9*extra.Seconds() || math.Abs(s.byEntry[f].loop/path.Seconds()-1) > 0.2 {
			t.Errorf("%s: the loop time is %v on a path of %v, and the modem's delay %v", name, duration(s.byEntry[f].loop), path, duration(s.link.modem))
		}
	}
}

func TestAWitnessShowsTheQueueThatItsFirstPingAfterAPauseMeets(t *testing.T) {
	const path, queue = 30 * time.Millisecond, 50 * time.Millisecond
	k := newFakeKernel(Download, quiet)
	k.send(linkRate, 0)
	for _, rtt := range []time.Duration{path, path + queue} {
		k.now += 10 * time.Minute
		for end := k.now + 200*time.Millisecond; k.now < end; k.run(busyInterval) {
			k.Probed(probe.Echo{At: k.now, From: netip.MustParseAddr("192.0.2.9"), RTT: rtt, Least: path})
		}
	}
	if delay := k.sides[Download].remote.Delay(); (delay - queue).Abs() > time.Millisecond {
		t.Errorf("the delay is %v, want %v", delay, queue)
	}
}

func TestWithoutAnExpressLaneAPingsWaitInTheRouterIsNotTheModems(t *testing.T) {
	const path, modem = 30 * time.Millisecond, 10 * time.Millisecond
	k := newFakeKernel(Upload, quiet)
	k.sides[Upload].bottleneck.Config.Express = false
	k.send(linkRate, 0)
	k.answerAfter(path, time.Second)
	k.delay = 50 * time.Millisecond
	k.run(busyInterval)
	k.answerAfter(path+k.delay+modem, 200*time.Millisecond)
	if delay := k.sides[Upload].remote.Delay(); (delay - modem).Abs() > time.Millisecond {
		t.Errorf("the delay is %v, want %v", delay, modem)
	}
	k.answerAfter(path, 200*time.Millisecond) // these slip through, and must not shorten the path
	k.delay = 0
	if k.answerAfter(path, time.Second); k.sides[Upload].remote.Delay() > time.Millisecond {
		t.Errorf("without a queue the delay is %v", k.sides[Upload].remote.Delay())
	}
}

func TestOnlyABusyLinkThatTCPDoesNotTimeNeedsAWitness(t *testing.T) {
	k := newFakeKernel(Upload, quiet)
	check := func(when string, want netip.Addr) {
		t.Helper()
		if got := k.Untimed(); got != want {
			t.Errorf("%s, the peer is %v, want %v", when, got, want)
		}
	}
	f, s := k.send(linkRate, 0), &k.sides[Upload]
	peer := f.connection.Wire.Destination().Addr()
	k.run(time.Second)
	check("at a fixed rate", netip.Addr{})
	s.bottleneck.Config.Auto = true
	k.answerAfter(30*time.Millisecond, time.Second)
	check("with pings alone", peer)
	shown := func(delay time.Duration, source capacity.Source, pinged bool) {
		for end := k.now + 3*time.Second; k.now < end; k.run(busyInterval) {
			sample := capacity.Sample{Base: 30 * time.Millisecond, Delay: delay}
			if s.remote.Report(k.now, peer, sample, source); pinged {
				s.remote.Report(k.now, netip.MustParseAddr("192.0.2.9"), sample, capacity.Ping)
			}
		}
	}
	timed := func() { shown(0, capacity.Answer, false) }
	s.byEntry[f].gauge = s.remote.NewGauge(0)
	timed()
	check("with samples of TCP's", netip.Addr{})
	shown(0, capacity.WindowEdge, false)
	check("with samples of a window's edge", peer)
	other := k.send(linkRate*3/4, 0)
	timed()
	check("beside a flow without any that wants more", peer)
	other.rate = linkRate / 10
	timed()
	check("beside a flow without any that is more than a call", peer)
	other.rate = 0
	timed()
	check("once that has ended", netip.Addr{})
	shown(10*time.Millisecond, capacity.Answer, false)
	check("while TCP alone shows a queue", peer)
	shown(30*time.Millisecond, capacity.Answer, true)
	check("once a ping has met that too", netip.Addr{})
	k.run(time.Second)
	check("once that is old", peer)
	f.rate = 10_000
	k.run(2 * time.Second)
	check("with only a call", netip.Addr{})
}
