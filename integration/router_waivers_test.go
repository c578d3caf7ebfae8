package integration

import (
	"fmt"
	"math"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"acns/internal/lab/network"
	"acns/internal/lab/timed"
	"acns/internal/lab/traffic"
	"acns/internal/status"
)

// waiverRig is a rig on NFQUEUE, behind NAT.
func waiverRig(t *testing.T) *rig {
	t.Helper()
	t.Parallel()
	return &rig{T: t, path: newPath(t, network.PathConfig{RTT: rigRTT, NAT: true}), dataplane: "nfqueue"}
}

// queued returns how many packets the kernel has handed to acnsd's workers.
func (r *rig) queued() (packets uint64) {
	r.Helper()
	const sequenceField = 7
	text, err := r.path.Router.Run(exec.CommandContext(r.Context(), "cat", "/proc/net/netfilter/nfnetlink_queue"))
	must(r, err)
	for line := range strings.Lines(text) {
		n, err := strconv.ParseUint(strings.Fields(line)[sequenceField], 10, 64)
		must(r, err)
		packets += n
	}
	return packets
}

// tally is what has crossed the router in both directions.
type tally struct{ queued, packets, bytes, sent, commands uint64 }

func (r *rig) tallyOver(d time.Duration) tally {
	r.Helper()
	read := func() tally {
		t := tally{queued: r.queued()}
		for _, b := range r.status().Bottlenecks {
			t.packets, t.bytes, t.sent, t.commands = t.packets+b.Packets, t.bytes+b.Bytes, t.sent+b.SentBytes, t.commands+b.Normal+b.Freeze+b.Fallback
		}
		return t
	}
	a := read()
	time.Sleep(d)
	b := read()
	return tally{b.queued - a.queued, b.packets - a.packets, b.bytes - a.bytes, b.sent - a.sent, b.commands - a.commands}
}

// goesPast waits until hardly a packet reaches the workers.
func (r *rig) goesPast(when string) {
	r.Helper()
	eventually(r, 10*time.Second, "packets go past the queue "+when, func() bool {
		t := r.tallyOver(500 * time.Millisecond)
		return t.packets > 100 && t.queued < t.packets/20
	})
}

// dataFlow returns the flow that carries a transfer's data.
func (r *rig) dataFlow(tr *traffic.Transfer) status.Flow {
	r.Helper()
	for _, f := range r.flows() { // the fastest first
		if f.Source.Port() == tr.Port() || f.Destination.Port() == tr.Port() {
			return f
		}
	}
	r.Fatalf("port %d is not among %+v", tr.Port(), r.flows())
	return status.Flow{}
}

func TestFlowsThatNeedNoVerdictGoPastTheQueueAndStillCount(t *testing.T) {
	timed.Mark(t)
	r := waiverRig(t)
	r.start(rigBothWays)
	up, down := upload(r.path), upload(r.path)
	down.Download, down.IPv6 = true, true
	transfers := []*traffic.Transfer{
		startTCP(r, traffic.TCP{Ends: up, Congestion: "cubic"}), startTCP(r, traffic.TCP{Ends: down, Congestion: "cubic"}),
	}
	call := startUDP(r, traffic.UDP{Ends: up, Size: 200, Interval: 5 * time.Millisecond})
	r.goesPast("at first")

	const span = 3 * time.Second
	got := r.tallyOver(span)
	if got.queued > got.packets/20 || math.Abs(float64(got.bytes)/float64(got.sent)-1) > 0.1 {
		t.Errorf("in %v: %+v", span, got)
	}
	for _, tr := range transfers {
		r.flows() // a rate is the mean since the report before
		carried := goodputOver(tr, time.Second) * 1e6
		if f := r.dataFlow(tr); f.Mode != "steered" || f.AgeSeconds < span.Seconds() || f.Weight == 0 && f.RateBPS == 0 || math.Abs(float64(f.RateBPS)/carried-1) > 0.3 {
			t.Errorf("a transfer of %.0f bit/s is listed as %+v", carried, f)
		}
	}
	if flows := r.flows(); len(flows) < 5 || flows[4].RateBPS == 0 {
		t.Errorf("want two transfers, their ACKs and the call, each with a rate: %+v", flows)
	}
	if sent, received := call.Counts(); received < sent*9/10 {
		t.Errorf("%d of %d datagrams have arrived", received, sent)
	}

	r.nft("delete table inet acns")
	r.goesPast("after the table was deleted")
}

func TestAReloadsRulesReachAFlowThatGoesPast(t *testing.T) {
	timed.Mark(t)
	r := waiverRig(t)
	r.start(rigShaped)
	r.load(upload(r.path))
	other := startTCP(r, traffic.TCP{Ends: upload(r.path), Congestion: "cubic"})
	r.goesPast("before the reload")
	must(r, r.acnsd.Reload(r.config(rigShaped+fmt.Sprintf("rules: [{port: %d, priority: 46}]\n", r.bulk.Port()))))
	eventually(r, 10*time.Second, "the rule gives its flow the larger share", func() bool {
		before := other.Received()
		favoured := goodputOver(r.bulk, time.Second)
		return r.dataFlow(r.bulk).Priority == 46 && favoured > 2*megabits(other.Received()-before, time.Second)
	})
	r.goesPast("after the reload")
}

func TestEveryRequestIsAnsweredBesideFlowsThatGoPast(t *testing.T) {
	timed.Mark(t)
	r := waiverRig(t)
	r.start(rigFast)
	r.nft(`table ip requests { chain count { type filter hook postrouting priority 0; oifname "wan" ip frag-off & 0x8000 != 0 counter; }; }`)
	var steered []*traffic.Transfer
	for range 4 {
		steered = append(steered, startTCP(r, traffic.TCP{Ends: upload(r.path), Congestion: "cubic"}))
	}
	r.loadACNS()
	time.Sleep(4 * time.Second) // past the youth of all
	before, others := r.bulk.Received(), steered[0].Received()
	got := r.tallyOver(3 * time.Second)
	if ratio := float64(r.bulk.Received()-before) / float64(steered[0].Received()-others); ratio < 0.5 || ratio > 1.6 || got.queued > got.packets/3 {
		t.Errorf("the ACNS flow has %.2f of a steered one's rate, with %+v", ratio, got)
	}
	r.finish()
	answered := r.status().Bottlenecks[0]
	asked := r.counter("ip requests count")
	if n := answered.Normal + answered.Freeze + answered.Fallback + answered.Dropped; asked == 0 || n < asked*98/100 {
		t.Errorf("%d of %d requests were answered", n, asked)
	}
}

// counter returns the packets of the first one in a chain.
func (r *rig) counter(chain string) uint64 {
	r.Helper()
	text := feedTool(r, r.path.Router.Namespace, "nft list chain "+chain)
	n, err := strconv.ParseUint(regexp.MustCompile(`packets (\d+)`).FindStringSubmatch(text)[1], 10, 64)
	must(r, err)
	return n
}

func TestAFirewallStopsAFlowThatGoesPast(t *testing.T) {
	for _, hook := range []string{"forward priority 0", "postrouting priority 500"} {
		t.Run(hook, func(t *testing.T) {
			r := waiverRig(t)
			r.start(rigBothWays)
			down := upload(r.path)
			down.Download = true
			streams := []*traffic.Stream{
				startUDP(r, traffic.UDP{Ends: upload(r.path), Size: 200, Interval: 4 * time.Millisecond}),
				startUDP(r, traffic.UDP{Ends: down, Size: 200, Interval: 4 * time.Millisecond}),
			}
			r.goesPast("while it is open")
			r.nft("table inet firewall { chain closed { type filter hook " + hook + "; meta l4proto udp drop; }; }")
			time.Sleep(200 * time.Millisecond)
			for i, s := range streams {
				sent, received := s.Counts()
				time.Sleep(300 * time.Millisecond)
				if sentNow, receivedNow := s.Counts(); sentNow == sent || receivedNow != received {
					t.Errorf("stream %d: %d of %d datagrams got through", i, receivedNow-received, sentNow-sent)
				}
			}
		})
	}
}

func TestWaiversLeaveTheUsersMarksAlone(t *testing.T) {
	r := waiverRig(t)
	r.nft(`table inet marks {
		chain marking { type filter hook prerouting priority mangle; meta mark set 0x80000021; ct state new ct mark set 0xffffffff; }
		chain checking { type filter hook postrouting priority 500; iif != 0 meta l4proto tcp meta mark . ct mark != { 0x80000021 . 0xffffffff } counter; }
	}`)
	r.start(rigBothWays)
	r.load(upload(r.path))
	r.goesPast("with marks")
	r.finish()
	if n := r.counter("inet marks checking"); n != 0 {
		t.Errorf("the marks of %d packets were changed", n)
	}
}

// netfilter joins fragments, so the loop and the law know their flow by different keys.
func TestAFloodOfFragmentsIsStillJudged(t *testing.T) {
	timed.Mark(t)
	r := waiverRig(t)
	r.start(rigShaped + "    express: false\n")
	r.load(upload(r.path))
	r.goesPast("before the flood")
	startUDP(r, traffic.UDP{Ends: upload(r.path), Size: 2800, Interval: 2600 * time.Microsecond})
	eventually(r, 10*time.Second, "the law holds the flood", func() bool {
		dropped := r.status().Bottlenecks[0].Dropped
		return goodputOver(r.bulk, time.Second) > 3 && r.status().Bottlenecks[0].Dropped > dropped+50
	})
}

func TestAWatchdogThatWaitsInVainIsReset(t *testing.T) {
	timed.Mark(t)
	r := waiverRig(t)
	r.start(rigShaped)
	time.Sleep(5500 * time.Millisecond) // its own checks are seconds apart by then
	r.nft("add element inet acns asked { 0 }")
	eventually(r, 3*time.Second, "packets are queued again", func() bool {
		return !strings.Contains(feedTool(r, r.path.Router.Namespace, "nft list set inet acns asked"), "elements")
	})
}

// Without a lane of its own, only the law's drops hold a flood.
func TestAFlowThatNeedsVerdictsLosesItsWaiver(t *testing.T) {
	timed.Mark(t)
	r := waiverRig(t)
	r.start(rigShaped + "    express: false\n")
	r.load(upload(r.path))
	r.goesPast("before the flood")
	// Its first datagrams come slowly enough for a lull.
	startUDP(r, traffic.UDP{Ends: upload(r.path), Size: 1400, Interval: time.Millisecond})
	eventually(r, 10*time.Second, "the law holds the flood, and the transfer still goes past", func() bool {
		dropped := r.status().Bottlenecks[0].Dropped
		before, got := r.bulk.Received(), r.tallyOver(time.Second)
		return r.status().Bottlenecks[0].Dropped > dropped+200 && megabits(r.bulk.Received()-before, time.Second) > 3 && got.queued < got.packets-200
	})
}
