package integration

import (
	"fmt"
	"strings"
	"testing"
	"time"

	nfqueue "github.com/florianl/go-nfqueue/v2"
	"golang.org/x/sys/unix"

	"acns/config"
	"acns/internal/lab/daemon"
	"acns/internal/lab/network"
	"acns/internal/lab/traffic"
)

func download(p *network.Path) traffic.Ends {
	return traffic.Ends{Client: p.Client, Server: p.Server, Download: true}
}

// arrivals returns how many of some datagrams to a port reach the client.
func (r *rig) arrivals(port uint16) uint64 {
	r.Helper()
	s := startUDP(r, traffic.UDP{Ends: traffic.Ends{Client: r.path.Server, Server: r.path.Client, Port: port}, Size: 100, Interval: 5 * time.Millisecond})
	eventually(r, rigRecovery, "datagrams are sent", func() bool { sent, _ := s.Counts(); return sent >= 60 })
	s.Close()
	_, received := s.Counts()
	return uint64(received)
}

func TestRouterLetsIngressChainsSeeDownloadsFirst(t *testing.T) {
	const (
		netdev = `table netdev early { chain wan { type filter hook ingress device "wan" priority -500; udp dport 7001 drop; }; }`
		inet   = `table inet late { chain wan { type filter hook ingress device "wan" priority 900; udp dport 7002 drop; }; }`
	)
	eachRig(t, network.PathConfig{}, func(r *rig) {
		r.nft(netdev)
		before := r.kernel()
		r.start(rigBothWays)
		closed := func(when string, port uint16) {
			r.Helper()
			if n := r.arrivals(port); n > 0 {
				r.Errorf("%s: %d datagrams got past the firewall", when, n)
			}
		}
		closed("at first", 7001)
		r.load(download(r.path))
		r.governed("behind an ingress chain")

		r.nft("flush ruleset")
		eventually(r, rigRecovery, "a filter redirects", func() bool { return strings.Contains(r.tc("filter show dev wan ingress"), "mirred") })
		r.nft(netdev, inet)
		eventually(r, rigRecovery, "a chain redirects", func() bool { return strings.Contains(r.nft("list ruleset"), "fwd to") })
		closed("with a later chain", 7002)
		r.ip("link delete acns-wan")
		r.flowing("after the IFB device was deleted")
		r.governed("behind two chains")
		r.finish()

		r.acnsd.Kill()
		if closed("after a crash", 7002); r.arrivals(7003) == 0 {
			r.Error("nothing arrives after a crash")
		}
		startDaemon(r, r.acnsd)
		r.nft("delete table inet late")
		r.stopRestores(before)
	})
}

// tc gives a filter without a stated priority a late one.
func TestRouterLetsTCFiltersSeeDownloadsFirst(t *testing.T) {
	eachRig(t, network.PathConfig{}, func(r *rig) {
		r.ip("link add sink type veth peer name drain", "link set sink up")
		r.start(rigBothWays)
		r.tc("filter add dev wan ingress protocol ip u32 match ip dport 7001 0xffff action mirred egress redirect dev sink")
		if diverted, other := r.arrivals(7001), r.arrivals(7002); diverted > 0 || other == 0 {
			r.Errorf("%d datagrams got past the filter, and %d others arrived", diverted, other)
		}
	})
}

func TestRouterNamesAnotherShaperOfItsDownload(t *testing.T) {
	const sqm = "filter add dev wan ingress pref 10 u32 match u32 0 0 action mirred egress redirect dev ifb4wan"
	eachRig(t, network.PathConfig{}, func(r *rig) {
		r.ip("link add ifb4wan up type ifb")
		r.tc("qdisc add dev wan ingress", sqm)
		r.refused(rigBothWays, "tc filter del dev wan ingress pref 10")
		r.tc("filter del dev wan ingress pref 10")
		r.start(rigBothWays)
		r.tc(sqm)
		r.downloadProblem("already redirects to ifb4wan")
		if out, err := runByShell(r, r.acnsd, `"$@"`, "check"); err == nil || !strings.Contains(out, "ifb4wan") {
			r.Errorf("check ended with %v:\n%s", err, out)
		}
		r.tc("filter del dev wan ingress pref 10")
		r.downloadProblem("")
	})
}

func (r *rig) downloadProblem(want string) {
	r.Helper()
	eventually(r, 2*rigRecovery, "the download's problem is \""+want+"\"", func() bool {
		got := r.status().Bottlenecks[1].Problem
		return got == want || want != "" && strings.Contains(got, want)
	})
}

// A filter that accepts a packet ends tc's chain, which nothing else looks for.
func TestRouterNoticesTrafficThatGetsPastIt(t *testing.T) {
	eachRig(t, network.PathConfig{}, func(r *rig) {
		r.start(rigBothWays)
		startUDP(r, traffic.UDP{Ends: traffic.Ends{Client: r.path.Server, Server: r.path.Client}, Size: 1200, Interval: 2 * time.Millisecond})
		r.tc("filter add dev wan ingress pref 1 u32 match u32 0 0 classid 1:1")
		r.downloadProblem("do not reach the shaper")
		r.tc("filter del dev wan ingress pref 1")
		r.downloadProblem("")
	})
}

// moveAddresses gives the IPv4 addresses and routes of a namespace's device to another.
func moveAddresses(t testing.TB, ns *network.Namespace, from, to string) {
	t.Helper()
	var lines []string
	for line := range strings.Lines(feedTool(t, ns, "ip -4 -brief address show dev "+from)) {
		lines = append(lines, "address add "+strings.Fields(line)[2]+" dev "+to)
	}
	for line := range strings.Lines(feedTool(t, ns, "ip -4 route show dev "+from)) {
		if strings.Contains(line, "via") {
			lines = append(lines, "route add "+strings.TrimSpace(line)+" dev "+to)
		}
	}
	feedTool(t, ns, "ip -4 -batch -", append([]string{"address flush dev " + from}, lines...)...)
}

func TestRouterGovernsABridgePort(t *testing.T) {
	for name, arrange := range map[string]func(*rig){
		"routed": func(r *rig) {
			mac := strings.Fields(feedTool(r, r.path.Router.Namespace, "ip -brief link show dev wan"))[2]
			must(r, r.path.Router.Bridge("br0", "wan"))
			r.ip("link set br0 address " + mac)
			moveAddresses(r, r.path.Router.Namespace, "wan", "br0")
		},
		"transparent": func(r *rig) {
			r.ip("address flush dev lan", "address flush dev wan")
			must(r, r.path.Router.Bridge("br0", "lan", "wan"))
			feedTool(r, r.path.ISP.Namespace, "ip -batch -", "route del 10.0.0.0/24", "address add 10.0.0.254/24 dev lan")
			feedTool(r, r.path.Client.Namespace, "ip -batch -", "route replace default via 10.0.0.254")
		},
	} {
		t.Run(name, func(t *testing.T) {
			eachRig(t, network.PathConfig{}, func(r *rig) {
				arrange(r)
				before := r.kernel()
				r.start(rigBothWays)
				for _, ends := range []traffic.Ends{upload(r.path), download(r.path)} {
					r.load(ends)
					r.governed("on a port")
					r.finish()
				}
				startAgent(r, r.path.Client.Namespace, "")
				startAgent(r, r.path.Server.Namespace, "")
				r.commandsCross(upload(r.path))
				r.stopRestores(before)
			})
		})
	}
}

// A listener whose backlog is full does not tell who owns it.
func TestRouterStartsAlthoughItsNameIsHeldInSecret(t *testing.T) {
	t.Parallel()
	ns, _, _ := loneWAN(t)
	must(t, ns.Do(func() error {
		name := &unix.SockaddrUnix{Name: "@acnsd"}
		for i := range 2 {
			fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
			must(t, err)
			closeAtEnd(t, func() error { return unix.Close(fd) })
			if i > 0 {
				return unix.Connect(fd, name)
			}
			must(t, unix.Bind(fd, name))
			must(t, unix.Listen(fd, 0))
		}
		return nil
	}))
	if log := startRouter(t, ns, rigShaped).Log(); !strings.Contains(log, "another program holds") {
		t.Errorf("no warning in:\n%s", log)
	}
}

// The kernel keeps all that has been to an IFB device from egress chains.
func TestRouterGivesUpADownloadRatherThanSkipAnEgressChain(t *testing.T) {
	const chain = `table netdev last { chain %s { type filter hook egress device "%[1]s" priority 0; udp dport 7001 drop; }; }`
	eachRig(t, network.PathConfig{}, func(r *rig) {
		r.nft(fmt.Sprintf(chain, "wan")) // which no download passes
		r.start(rigBothWays)
		r.nft(fmt.Sprintf(chain, "lan"))
		r.downloadProblem("egress chain lan")
		if closed, open := r.arrivals(7001), r.arrivals(7002); closed > 0 || open == 0 {
			r.Errorf("%d datagrams got past the firewall, and %d others arrived", closed, open)
		}
		must(r, r.acnsd.Stop())
		r.refused(rigBothWays, "give the LAN interface an entry")
	})
}

func TestRouterCheckFindsAQueueThatAnotherProgramHolds(t *testing.T) {
	r := nfqueueRig(t, network.PathConfig{})
	must(t, r.path.Router.Do(func() error {
		other, err := nfqueue.Open(&nfqueue.Config{NfQueue: config.DefaultRouter().QueueBase, Copymode: nfqueue.NfQnlCopyMeta})
		if err != nil {
			return err
		}
		closeAtEnd(t, other.Close)
		return other.RegisterWithErrorFunc(t.Context(), func(nfqueue.Attribute) int { return 0 }, func(error) int { return 1 })
	}))
	d := newDaemon(t, r.path.Router.Namespace, daemon.Router, r.config(rigShaped))
	if out, err := runByShell(t, d, `"$@"`, "check"); err == nil || !strings.Contains(out, "queue_base") {
		t.Errorf("check ended with %v:\n%s", err, out)
	}
	r.refused(rigShaped, "queue_base")
}
