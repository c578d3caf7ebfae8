package integration

import (
	"fmt"
	"testing"
	"time"

	"acns/internal/lab/daemon"
	"acns/internal/lab/network"
	"acns/internal/lab/timed"
	"acns/internal/lab/traffic"
	"acns/internal/status"
)

// The ISP answers from ahead of the modem, and the provider's first hop does not answer.
func TestTheUnitsRouterFindsAWitnessBeyondTheModem(t *testing.T) {
	timed.Mark(t)
	t.Parallel()
	for _, c := range []struct {
		dataplane        string
		ipv6, pingSocket bool
	}{{"nfqueue", false, false}, {"ebpf", true, false}, {"nfqueue", true, true}, {"ebpf", false, true}} {
		t.Run(fmt.Sprintf("%+v", c), func(t *testing.T) {
			t.Parallel()
			cfg := modems(2*mbit, 8*mbit)
			cfg.RTT, cfg.Provider = rigRTT, true
			p := newPath(t, cfg)
			var without []string
			if c.pingSocket {
				without = []string{"CAP_NET_RAW"}
				must(t, p.Router.SetSysctl("net.ipv4.ping_group_range", fmt.Sprint(unitUser, unitUser)))
			}
			acnsd := prepareUnit(t, p.Router.Namespace, daemon.Router, "bottlenecks: [{interface: wan, rate: auto, probe: auto}]\ndataplane: "+c.dataplane, without...)()
			if time.Sleep(300 * time.Millisecond); echoRequests(t, p) != 0 {
				t.Error("acnsd pings on an idle link")
			}

			ends := upload(p)
			ends.IPv6 = c.ipv6
			began, flood := time.Now(), startUDP(t, traffic.UDP{Ends: ends, Size: 1200, Interval: 4 * time.Millisecond})
			var remote status.Remote
			defer func() { t.Logf("%+v", remote) }()
			eventually(t, 15*time.Second, "the nearest hop beyond the modem shows its capacity", func() bool {
				s, err := acnsd.control.Router(t.Context())
				must(t, err)
				remote = s.Bottlenecks[0].Remote
				return remote.Witness == p.ProviderAddr(1, c.ipv6) && remote.EstimateBPS > 1.4e6 && remote.EstimateBPS < 2.6e6
			})
			flood.Close()
			const trace, perSecond = 6, 62
			if n, lasted := echoRequests(t, p), time.Since(began); float64(n) > 2*trace+perSecond*lasted.Seconds() {
				t.Errorf("acnsd sent %d pings in %v", n, lasted)
			}
			eventually(t, 5*time.Second, "the pings end with the load", func() bool {
				before := echoRequests(t, p)
				time.Sleep(600 * time.Millisecond) // outlasts the time between two checks
				return echoRequests(t, p) == before
			})
		})
	}
}

// The main table leads out by another uplink, which gets no ping.
func TestProbesFindTheRouteOfASecondUplink(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		selector string
		ipv6     bool
	}{{"fwmark 0x200", false}, {"fwmark 0x200", true}, {"from 10.0.1.2", false}, {"from fd00:0:0:1::2", true}} {
		t.Run(fmt.Sprintf("%+v", c), func(t *testing.T) {
			t.Parallel()
			p := newPath(t, network.PathConfig{})
			ip, gateway := "ip -4 -batch -", p.NearServer.Addr(c.ipv6)
			if c.ipv6 {
				ip = "ip -6 -batch -"
			}
			must(t, p.Router.SetSysctl("net.ipv4.conf.all.rp_filter", "0"))
			feedTool(t, p.Router.Namespace, ip,
				"link add wan2 type veth peer name modem2", "link set wan2 up", "link set modem2 up",
				"route del default", "route add default dev wan2",
				fmt.Sprint("route add default via ", gateway, " dev wan table 100"), "rule add "+c.selector+" table 100")
			startRouter(t, p.Router.Namespace, fmt.Sprintf("bottlenecks: [{interface: wan, rate: auto, probe: ['%v']}]\n", p.Server.Addr(c.ipv6)))
			eventually(t, 10*time.Second, "the host beyond wan has answered", func() bool {
				return counted(t, p.Router.Namespace, "IcmpInEchoReps Icmp6InEchoReplies") > 0
			})
		})
	}
}
