package integration

import (
	"errors"
	"net/netip"
	"os"
	"testing"
	"time"

	"acns/internal/lab/network"
	"acns/internal/lab/traffic"
)

func TestRouterSparesVoiceBesideAFloodThatTheFirewallDrops(t *testing.T) {
	eachRig(t, network.PathConfig{}, func(r *rig) {
		r.nft(`table inet firewall { chain forward { type filter hook forward priority 0; iifname "wan" udp dport 9 drop; }; }`)
		r.start(rigBothWays)
		inwards := traffic.Ends{Client: r.path.Server, Server: r.path.Client}
		voice := startUDP(r, traffic.UDP{Ends: inwards, Size: 200, Interval: 20 * time.Millisecond})
		inwards.Port = 9
		startUDP(r, traffic.UDP{Ends: inwards, Size: 1400, Interval: time.Millisecond})
		holds(r, "the voice is spared", clearCall, datagrams(voice, rigRTT))
	})
}

// With br_netfilter, frames between a bridge's ports pass the IP hooks.
func TestRouterLeavesBridgedFramesAlone(t *testing.T) {
	eachRig(t, network.PathConfig{}, func(r *rig) {
		var hosts []*network.Host
		for port, address := range map[string]string{"port2": "172.17.0.2", "port3": "172.17.0.3"} {
			ns := newNamespace(r, port)
			must(r, network.Veth(network.Port{NS: r.path.Router.Namespace, Name: port}, network.Port{NS: ns, Name: "eth0"}))
			feedTool(r, ns, "ip -batch -", "address add "+address+"/16 dev eth0", "route add default via 172.17.0.1")
			hosts = append(hosts, &network.Host{Namespace: ns, IPv4: netip.MustParseAddr(address)})
		}
		must(r, r.path.Router.Bridge("br0", "port2", "port3"))
		r.ip("address add 172.17.0.1/16 dev br0")
		if err := r.path.Router.SetSysctl("net.bridge.bridge-nf-call-iptables", "1"); !errors.Is(err, os.ErrNotExist) {
			must(r, err)
		}
		r.start("bottlenecks:\n  - interface: br0\n    rate: 10mbit\n    download: {rate: 10mbit}\n")

		seen := func(from *network.Host) (packets uint64) {
			before := r.status().Bottlenecks
			stream := startUDP(r, traffic.UDP{Ends: traffic.Ends{Client: from, Server: hosts[0]}, Size: 100, Interval: time.Millisecond})
			eventually(r, rigRecovery, "datagrams arrive", func() bool { _, received := stream.Counts(); return received >= 300 })
			stream.Stop()
			for i, b := range r.status().Bottlenecks {
				packets += b.Packets - before[i].Packets
			}
			return packets
		}
		router := &network.Host{Namespace: r.path.Router.Namespace, IPv4: netip.MustParseAddr("172.17.0.1")}
		bridged, routed, own := seen(hosts[1]), seen(r.path.Client), seen(router)
		if bridged > 100 || routed < 200 || own < 200 {
			r.Errorf("of 300 packets each, acnsd saw %d bridged, %d routed and %d of the router's own", bridged, routed, own)
		}
	})
}
