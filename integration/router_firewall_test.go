package integration

import (
	"bytes"
	"crypto/rand"
	"io"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/nftables"

	"acns/internal/lab/network"
	"acns/internal/lab/traffic"
	"acns/internal/status"
)

func TestRouterRulesReturnAfterAFlush(t *testing.T) {
	eachRig(t, network.PathConfig{}, func(r *rig) {
		r.start(rigBothWays)
		r.loadACNS()
		want := r.nft("list ruleset")
		harms := []string{"flush ruleset"}
		if r.dataplane == "nfqueue" {
			harms = append(harms, "flush chain inet acns apply", "insert rule inet acns postrouting_queue accept", "add table inet acns { flags dormant; }")
		}
		for _, harm := range harms {
			r.nft(harm)
			eventually(r, rigRecovery, "the rules return after "+harm, func() bool { return r.nft("list ruleset") == want })
		}
		if n := r.status().Repairs; r.dataplane == "nfqueue" && n != uint64(len(harms)) {
			r.Errorf("%d repairs, want %d", n, len(harms))
		}
		r.governed("after the flush")
		r.finish()
	})
}

// dialNftables is for changes too many to start nft for each.
func dialNftables(t testing.TB, ns *network.Namespace) *nftables.Conn {
	t.Helper()
	conn, err := nftables.New(nftables.AsLasting(), nftables.WithNetNSFd(ns.FD()))
	must(t, err)
	closeAtEnd(t, conn.CloseLasting)
	return conn
}

func TestRouterSurvivesChainsThatComeAndGo(t *testing.T) {
	eachRig(t, network.PathConfig{}, func(r *rig) {
		r.start(rigBothWays)
		r.load(upload(r.path))
		nft, other := dialNftables(r, r.path.Router.Namespace), &nftables.Table{Family: nftables.TableFamilyINet, Name: "other"}
		for range 100 {
			nft.AddChain(&nftables.Chain{
				Table: nft.AddTable(other), Name: "passing",
				Type: nftables.ChainTypeFilter, Hooknum: nftables.ChainHookPostrouting, Priority: nftables.ChainPriorityFilter,
			})
			must(r, nft.Flush())
			time.Sleep(5 * time.Millisecond)
			nft.DelTable(other)
			must(r, nft.Flush())
			time.Sleep(5 * time.Millisecond)
		}
		r.governed("after the chains")
		if n := r.status().Repairs; n != 0 {
			r.Errorf("%d needless repairs", n)
		}
		r.finish()
	})
}

func TestRouterKeepsAFirewallClosed(t *testing.T) {
	eachRig(t, network.PathConfig{}, func(r *rig) {
		// One port is closed before acnsd's chains, and one after them.
		r.nft(`table inet firewall {
			chain early { type filter hook forward priority 0; policy drop; meta l4proto tcp accept; udp dport != 7001 accept; }
			chain late { type filter hook postrouting priority 500; policy drop; meta l4proto tcp accept; udp dport != 7002 accept; }
		}`)
		var closed []*traffic.Stream
		for _, port := range []uint16{7001, 7002} {
			for _, ends := range []traffic.Ends{
				{Client: r.path.Client, Server: r.path.Server, Port: port},
				{Client: r.path.Server, Server: r.path.Client, Port: port, IPv6: true},
			} {
				closed = append(closed, startUDP(r, traffic.Probe(ends)))
			}
		}
		before := r.kernel()
		r.start(rigBothWays)
		r.load(upload(r.path))
		r.governed("behind the firewall")
		r.acnsd.Kill()
		r.flowing("after a crash")
		startDaemon(r, r.acnsd)
		r.stopRestores(before)
		r.flowing("after a stop")
		for i, s := range closed {
			if sent, received := s.Counts(); sent == 0 || received != 0 {
				r.Errorf("closed stream %d: %d of %d datagrams got through", i, received, sent)
			}
		}
		r.finish()
	})
}

func TestRouterKeepsRoutingByMark(t *testing.T) {
	eachRig(t, network.PathConfig{}, func(r *rig) {
		// Only marked packets have a route, and any other mark is counted.
		r.ip("rule add fwmark 0x80000021 iif lan lookup 7")
		gateway := strings.Fields(r.ip("route show default"))[2]
		r.ip("route add default via "+gateway+" table 7", "route replace unreachable default")
		r.start(rigBothWays)
		// Where nftables cannot write a command, its mark lasts until the device.
		mask := "0xffffffff"
		if r.dataplane == "nfqueue" && !kernelWrites(r, asRoot).nftCommands {
			mask = "0xf0ffffff"
		}
		r.nft(`table inet marks {
			chain marking { type filter hook prerouting priority mangle; meta mark set 0x80000021; }
			chain checking { type filter hook postrouting priority 500; meta nfproto ipv4 fib saddr type != local meta mark & ` + mask + ` != 0x80000021 counter; }
		}`)
		r.loadACNS()
		r.governed("with routing by mark")
		r.finish()
		if counted := feedTool(r, r.path.Router.Namespace, "nft list chain inet marks checking"); !strings.Contains(counted, "packets 0 ") {
			r.Errorf("marks were changed:\n%s", counted)
		}
	})
}

func TestRouterWorksBesideContainers(t *testing.T) {
	eachRig(t, network.PathConfig{}, func(r *rig) {
		inside := netip.MustParseAddr("172.17.0.2")
		container := newNamespace(r, "container")
		must(r, network.Veth(network.Port{NS: r.path.Router.Namespace, Name: "veth0"}, network.Port{NS: container, Name: "eth0"}))
		must(r, r.path.Router.Bridge("docker0", "veth0"))
		r.ip("address add 172.17.0.1/16 dev docker0")
		feedTool(r, container, "ip -batch -", "address add 172.17.0.2/16 dev eth0", "route add default via 172.17.0.1")
		r.nft(`table ip docker {
			chain DOCKER { iifname != "docker0" tcp dport 8080 dnat to 172.17.0.2:80; }
			chain PREROUTING { type nat hook prerouting priority dstnat; fib daddr type local jump DOCKER; }
			chain POSTROUTING { type nat hook postrouting priority srcnat; ip saddr 172.17.0.0/16 oifname != "docker0" masquerade; }
			chain PUBLISHED { ip daddr 172.17.0.2 tcp dport 80 accept; }
			chain FORWARD { type filter hook forward priority 0; policy drop; ct state established,related accept; iifname "docker0" accept; oifname "docker0" jump PUBLISHED; }
		}`)
		outside := netip.MustParsePrefix(strings.Fields(feedTool(r, r.path.Router.Namespace, "ip -4 -brief address show dev wan"))[2]).Addr()
		published := func() { echoThrough(r.T, container, ":80", r.path.Server.Namespace, netip.AddrPortFrom(outside, 8080)) }
		published()

		r.start(rigBothWays)
		published()
		if r.dataplane == "nfqueue" && !slices.ContainsFunc(r.flows(), func(f status.Flow) bool { return f.Destination == netip.AddrPortFrom(inside, 80) }) {
			r.Errorf("the download is not known by its inside address: %+v", r.flows())
		}
		r.load(traffic.Ends{Client: &network.Host{Namespace: container, IPv4: inside}, Server: r.path.Server})
		r.governed("from the container")
		if f, _ := r.flowAt(r.bulk.Port()); r.dataplane == "nfqueue" && f.Source.Addr() != inside {
			r.Errorf("the upload is not known by its inside address: %+v", f)
		}
		r.finish()
	})
}

// echoThrough has data echoed by a server that is reached at another address
// than it listens on.
func echoThrough(t *testing.T, server *network.Namespace, listen string, client *network.Namespace, at netip.AddrPort) {
	t.Helper()
	var l net.Listener
	var near net.Conn
	must(t, server.Do(func() (err error) { l, err = net.Listen("tcp4", listen); return err }))
	defer l.Close()
	must(t, client.Do(func() (err error) { near, err = net.DialTimeout("tcp4", at.String(), 5*time.Second); return err }))
	defer near.Close()
	far, err := l.Accept()
	must(t, err)
	defer far.Close()
	must(t, near.SetDeadline(time.Now().Add(10*time.Second)))

	sent, got := make([]byte, 100_000), make([]byte, 100_000)
	_, _ = rand.Read(sent)
	go func() { _, _ = io.CopyN(far, far, int64(len(sent))) }()
	go func() { _, _ = near.Write(sent) }()
	if _, err := io.ReadFull(near, got); err != nil || !bytes.Equal(got, sent) {
		t.Fatalf("the echo is wrong: %v", err)
	}
}
