package integration

import (
	"strconv"
	"strings"
	"testing"
	"time"

	"acns/internal/lab/capacity"
	"acns/internal/lab/judge"
	"acns/internal/lab/network"
	"acns/internal/lab/timed"
	"acns/internal/lab/traffic"
	"acns/marker"
)

// modems returns a path whose modem holds half a second each way.
func modems(up, down marker.Rate) network.PathConfig {
	return network.PathConfig{
		NAT:       true,
		UpModem:   &network.Modem{Capacity: capacity.Steady(up), Buffer: uint32(up / 2)},
		DownModem: &network.Modem{Capacity: capacity.Steady(down), Buffer: uint32(down / 2), AfterDelay: true},
	}
}

// estimated waits until a direction's estimate is near a rate.
func (r *rig) estimated(download bool, rate marker.Rate) {
	r.Helper()
	r.await("the capacity is found", func() string {
		b := r.bottleneck(download)
		ratio := float64(b.EstimateBPS) / 8 / float64(rate)
		return unless(b.Auto && ratio > 0.7 && ratio < 1.3, "%+v", b)
	})
}

// echoRequests returns how many pings the router has sent.
func echoRequests(t *testing.T, p *network.Path) int {
	t.Helper()
	return counted(t, p.Router.Namespace, "IcmpOutEchos Icmp6OutEchos")
}

// counted returns the sum of some of a kernel's counters.
func counted(t *testing.T, ns *network.Namespace, names string) (sum int) {
	t.Helper()
	counters := 0
	for line := range strings.Lines(feedTool(t, ns, "nstat -asz "+names)) {
		if fields := strings.Fields(line); len(fields) > 1 {
			n, err := strconv.Atoi(fields[1])
			must(t, err)
			sum, counters = sum+n, counters+1
		}
	}
	if counters == 0 {
		t.Fatal("nstat shows none of", names)
	}
	return sum
}

func TestRouterFollowsALinkOfUnknownSpeed(t *testing.T) {
	timed.Mark(t)
	rates := map[bool]marker.Rate{false: 4 * mbit, true: 8 * mbit}
	eachRig(t, modems(rates[false], rates[true]), func(r *rig) {
		r.start("bottlenecks: [{interface: wan, rate: auto, download: auto}]\n")
		for download, rate := range rates {
			ends := upload(r.path)
			ends.Download = download
			r.load(ends)
			r.estimated(download, rate)
			// Every 5 s acnsd halves the rate for a moment, and CUBIC alone would put
			// hundreds of milliseconds in the modem.
			standard := judge.Standard{Settle: 10 * time.Second, MinUse: 0.8, MaxDelay: 50 * time.Millisecond}
			holds(r, "the link is full and its queue short", standard, use(r, float64(rate)/float64(mbit), r.bulk), senderDelay(r.bulk))
			r.finish()
		}
		if n := echoRequests(r.T, r.path); n != 0 {
			r.Errorf("acnsd sent %d pings although it has no probe", n)
		}
	})
}

func TestTheEstimateOutlastsARestartAndARedial(t *testing.T) {
	timed.Mark(t)
	const rate, config = 4 * mbit, "bottlenecks: [{interface: wan, rate: auto}]\n"
	eachRig(t, modems(rate, 8*mbit), func(r *rig) {
		r.start(config)
		r.load(upload(r.path))
		r.estimated(false, rate)
		r.finish()
		found := r.bottleneck(false).EstimateBPS
		kept := func(when string) {
			r.problem("")
			if got := r.bottleneck(false).EstimateBPS; got < found*4/5 || got > found*5/4 {
				r.Errorf("%s the estimate is %d, and before it was %d", when, got, found)
			}
		}
		must(r, r.acnsd.Stop())
		startDaemon(r, r.acnsd)
		kept("after a restart")
		r.ip("link delete wan")
		r.problem("no such interface")
		r.replaceWAN()
		kept("after a redial")
	})
}

func TestRouterAdvisesAProbeAndThenUsesIt(t *testing.T) {
	timed.Mark(t)
	const config = "bottlenecks:\n  - interface: wan\n    rate: auto\n"
	eachRig(t, modems(2*mbit, 8*mbit), func(r *rig) {
		r.start(config)
		flood := traffic.UDP{Ends: upload(r.path), Size: 1200, Interval: 4 * time.Millisecond}
		first := startUDP(r, flood)
		r.await("a probe is advised", func() string {
			b := r.bottleneck(false)
			return unless(b.FewSamples && b.EstimateBPS == 0, "%+v", b)
		})
		first.Close()
		time.Sleep(time.Second) // the modem drains, or the first pings would meet its queue
		must(r, r.acnsd.Reload(r.config(config+"    probe: ["+r.path.Server.IPv4.String()+"]\n")))
		r.await("the idle link is timed", func() string {
			return unless(counted(r.T, r.path.Router.Namespace, "IcmpInEchoReps") >= 1, "it is not")
		})
		startUDP(r, flood)
		r.estimated(false, 2*mbit)
		r.await("the advice is withdrawn", func() string { return unless(!r.bottleneck(false).FewSamples, "it stands") })
	})
}

func TestRouterWarnsOfARateThatIsTooHigh(t *testing.T) {
	timed.Mark(t)
	eachRig(t, modems(4*mbit, 8*mbit), func(r *rig) {
		r.start(rigShaped)
		r.load(upload(r.path))
		r.await("a rate is suggested", func() string {
			b := r.bottleneck(false)
			return unless(b.SuggestedRateBPS > 3e6 && b.SuggestedRateBPS < 4.2e6, "%+v", b)
		})
		must(r, r.acnsd.Reload(r.config("bottlenecks: [{interface: wan, rate: 3500kbit}]\n")))
		r.await("the warning is withdrawn", func() string {
			b := r.bottleneck(false)
			return unless(b.SuggestedRateBPS == 0, "%+v", b)
		})
		r.finish()
	})
}

// Without timestamps, a sender that has nothing to send looks like one whose data waits in a queue.
func TestALiveStreamBringsNoAdviceAboutARightRate(t *testing.T) {
	timed.Mark(t)
	eachRig(t, modems(20*mbit, 50*mbit), func(r *rig) {
		must(r, r.path.Client.SetSysctl("net.ipv4.tcp_timestamps", "0"))
		r.start("bottlenecks: [{interface: wan, rate: 19mbit, download: {rate: 47500kbit}}]\n")
		ends := upload(r.path)
		ends.Download = true
		r.bulk = startTCP(r, traffic.TCP{Ends: ends, Congestion: "cubic", Rate: 3 * mbit})
		const twoVerdicts = 8 * time.Second
		for start := time.Now(); time.Since(start) < twoVerdicts; time.Sleep(200 * time.Millisecond) {
			if b := r.bottleneck(true); b.SuggestedRateBPS != 0 || b.UnsureRateBPS != 0 || b.RemoteDelayMS > 200 {
				r.Fatalf("after %v: %+v", time.Since(start), b)
			}
		}
		if b := r.bottleneck(true); b.SteeredFlows == 0 || r.bulk.Received() < 2e6 {
			r.Errorf("the stream has %d bytes: %+v", r.bulk.Received(), b)
		}
		r.finish()
	})
}
