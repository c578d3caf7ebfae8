package integration

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"acns/internal/lab/network"
	"acns/internal/lab/traffic"
)

// replaceWAN makes the router's WAN link anew, after it was deleted.
func (r *rig) replaceWAN() {
	r.Helper()
	must(r, network.Veth(r.path.Router.WAN(), r.path.ISP.LAN()))
	must(r, r.path.Configure())
}

func TestRouterFollowsAnInterfaceThatComesAndGoes(t *testing.T) {
	eachRig(t, network.PathConfig{}, func(r *rig) {
		r.ip("link delete wan")
		r.start(rigBothWays)
		r.problem("no such interface")
		r.replaceWAN()
		r.problem("")
		r.load(upload(r.path))
		r.governed("after the interface appeared")

		r.ip("link set wan down")
		r.problem("down")
		r.ip("link set wan up")
		must(r, r.path.Configure())
		r.flowing("after the interface came up")
		r.governed("after the interface came up")

		r.ip("link delete wan")
		r.replaceWAN()
		r.flowing("on the new interface")
		r.governed("on the new interface")
		acks := r.status().Bottlenecks[1].Packets
		eventually(r, rigRecovery, "the download is seen", func() bool { return r.status().Bottlenecks[1].Packets > acks })
		r.finish()

		must(r, r.acnsd.Stop())
		if left := r.kernel(); strings.Contains(left, "acns") || strings.Contains(left, "tbf") || strings.Contains(left, "clsact") {
			r.Errorf("left behind:\n%s", left)
		}
	})
}

func TestRouterPutsItsShaperBack(t *testing.T) {
	eachRig(t, network.PathConfig{}, func(r *rig) {
		// Without any queue the sender would put seconds of data under way, and then
		// spend those seconds on sending it again.
		must(r, r.path.ISP.WAN().Shape(network.Queue{Rate: 20 * mbit, Buffer: 100_000}))
		r.start(rigShaped)
		r.load(upload(r.path))
		r.awaitOwnLanes()
		shaped := describeQdiscs(r, r.path.Router.Namespace)
		for _, harm := range []string{
			"qdisc del dev wan root",
			"qdisc change dev wan root tbf rate 1mbit burst 4000 limit 9000",
			"qdisc replace dev wan root handle 7: tbf rate 20mbit burst 4000 limit 33000",
		} {
			r.tc(harm)
			eventually(r, rigRecovery, "the shaper returns after "+harm, func() bool { return describeQdiscs(r, r.path.Router.Namespace) == shaped })
		}
		r.governed("after the repairs")
		if n := r.status().Repairs; n != 3 || !strings.Contains(r.acnsd.Log(), "tbf 7:") {
			r.Errorf("%d repairs, want 3 and word of the replaced qdisc", n)
		}
		must(r, r.acnsd.Stop())
		if now := r.tc("qdisc show dev wan"); !strings.Contains(now, "tbf 7:") {
			r.Errorf("the qdisc that the user gave last is not back: %s", now)
		}
		r.finish()
	})
}

func TestRouterPutsItsIFBBack(t *testing.T) {
	eachRig(t, network.PathConfig{NAT: true}, func(r *rig) {
		r.tc("qdisc add dev wan ingress", "filter add dev wan ingress pref 1 protocol arp u32 match u32 0 0")
		before := r.tc("qdisc show")
		r.start(rigBothWays)
		ends := upload(r.path)
		ends.Download = true
		r.load(ends)
		r.governed("at first")
		r.ip("link delete acns-wan")
		r.flowing("after the IFB device was deleted")
		r.governed("after the IFB device was deleted")
		r.ip("link set acns-wan down")
		eventually(r, rigRecovery, "both repairs are counted", func() bool { return r.status().Repairs >= 2 })
		r.flowing("after the IFB device was down")
		r.finish()
		must(r, r.acnsd.Stop())
		filters := r.tc("filter show dev wan ingress")
		if after := r.tc("qdisc show"); after != before || strings.Contains(filters, "mirred") || !strings.Contains(filters, "protocol arp") {
			r.Errorf("before acnsd:\n%s\nafter it:\n%s%s", before, after, filters)
		}
	})
}

func TestRouterRemovesItsHookAfterRepairingTheIFB(t *testing.T) {
	eachRig(t, network.PathConfig{}, func(r *rig) {
		before := r.kernel()
		r.start(rigBothWays)
		r.ip("link delete acns-wan")
		eventually(r, rigRecovery, "the repair is counted", func() bool { return r.status().Repairs > 0 })
		r.stopRestores(before)
	})
}

func TestRouterFollowsAWatchedQdisc(t *testing.T) {
	eachRig(t, network.PathConfig{}, func(r *rig) {
		// This keeps the load bounded while the router has no queue.
		must(r, r.path.ISP.WAN().Shape(network.Queue{Rate: 20 * mbit, Buffer: 100_000}))
		r.tc(rigUserTBF)
		r.start(rigWatched)
		r.load(upload(r.path))
		r.governed("at first")

		r.tc("qdisc change dev wan root tbf rate 5mbit burst 4000 limit 60000")
		eventually(r, time.Second, "the new rate is known", func() bool { return r.status().Bottlenecks[0].RateBPS == 5e6 })

		// The traffic is now four times the last rate read.
		r.tc("qdisc del dev wan root")
		r.problem("no queue")
		signals := r.signals()
		r.flowing("without a queue")
		r.flowing("without a queue")
		if n := r.signals() - signals; n != 0 {
			r.Errorf("%d signals without a queue", n)
		}

		r.tc(rigUserTBF) // its counters start from zero
		r.problem("")
		r.governed("with a new qdisc")
		r.finish()
	})
}

// The class may borrow up to 50 Mbit/s, but its parent has only 10 to lend.
func TestRouterLearnsTheRateOfAClassAndSparesOthers(t *testing.T) {
	eachRig(t, network.PathConfig{}, func(r *rig) {
		const other = 7003
		r.tc(
			"qdisc add dev wan root handle 1: htb default 10",
			"class add dev wan parent 1: classid 1:1 htb rate 10mbit quantum 1514",
			"class add dev wan parent 1:1 classid 1:10 htb rate 1mbit ceil 50mbit quantum 1514",
			"class add dev wan parent 1: classid 1:20 htb rate 15mbit quantum 1514",
			"qdisc add dev wan parent 1:10 bfifo limit 125000",
			fmt.Sprintf("filter add dev wan parent 1: protocol ip u32 match ip dport %d 0xffff flowid 1:20", other),
		)
		r.start(rigWatched + "    class: \"1:10\"\n")
		r.load(upload(r.path))
		ends := upload(r.path)
		ends.Port = other
		spared := startTCP(r, traffic.TCP{Ends: ends, Congestion: "cubic"})
		r.governed("in the class")
		eventually(r, rigRecovery, "the class's rate is learned", func() bool {
			b := r.status().Bottlenecks[0]
			return b.RateBPS > 7.5e6 && b.RateBPS < 12e6 && b.LimitBytes == 125_000
		})
		if f, seen := r.flowAt(other); seen || spared.Received() == 0 {
			r.Errorf("the other class carried %d bytes, and is governed as %+v", spared.Received(), f)
		}
		r.finish()
	})
}

func TestRouterRefusesAQdiscThatItCouldNotRestore(t *testing.T) {
	eachRig(t, network.PathConfig{}, func(r *rig) {
		r.tc("qdisc add dev wan root handle 1: htb", "filter add dev wan parent 1: u32 match u32 0 0 flowid 1:1")
		before := r.kernel()
		r.refused("bottlenecks:\n  - interface: lan\n    rate: 5mbit\n  - interface: wan\n    rate: 5mbit\n", "could not put it back exactly")
		if after := r.kernel(); after != before || strings.Contains(r.tc("qdisc show dev lan"), "tbf") {
			r.Errorf("before acnsd:\n%s\nafter it:\n%s", before, after)
		}
	})
}
