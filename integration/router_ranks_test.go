package integration

import (
	"net"
	"slices"
	"strings"
	"testing"

	"acns/internal/lab/network"
	"acns/internal/lab/traffic"
	"acns/internal/status"
)

// Where the control loop gives no shares, the dataplane's law finds them. It must
// go by the addresses behind NAT all the same.
func TestTheLawSeesHostsBehindNAT(t *testing.T) {
	t.Parallel()
	const (
		unsteered = "steer: false\nexpress: false\n"
		// By either means the first host's flow is due four times a rival's share.
		rivals, leastRatio, looks = 4, 2.5, 20
	)
	setups := map[string]struct {
		bottleneck, rest string
		tc               []string
	}{
		"no steering": {bottleneck: rigShaped, rest: unsteered},
		"paper":       {bottleneck: rigShaped, rest: "law: paper\n"},
		"watch-only":  {bottleneck: rigWatched, rest: "watch_only: true\n", tc: []string{rigUserTBF}},
		"a class among others": {bottleneck: rigWatched + "    class: \"1:10\"\n", tc: []string{
			"qdisc add dev wan root handle 1: htb default 10",
			"class add dev wan parent 1: classid 1:10 htb rate 10mbit quantum 1514",
			"class add dev wan parent 1: classid 1:20 htb rate 1mbit quantum 1514",
			"qdisc add dev wan parent 1:10 bfifo limit 125000",
		}},
	}
	for name, s := range setups {
		for means, yaml := range map[string]string{"rules": "rules:\n  - {prefix: HOST/32, priority: 63}\n", "share_by": "    share_by: source\n"} {
			t.Run(name+", "+means, func(t *testing.T) {
				eachRig(t, network.PathConfig{NAT: true, Clients: 2}, func(r *rig) {
					r.tc(s.tc...)
					r.start(s.bottleneck + strings.ReplaceAll(yaml, "HOST", r.path.Client.IPv4.String()) + s.rest)
					var all []*traffic.Transfer
					for i := range 1 + rivals {
						all = append(all, startTCP(r, traffic.TCP{Ends: traffic.Ends{Client: r.path.Clients[min(i, 1)], Server: r.path.Server}, Congestion: "cubic"}))
					}
					inARow := 0
					r.await("the first host's flow has the larger share", func() string {
						first, rival := r.flowOf(false, all[0].Port()), r.flowOf(false, all[1].Port())
						// Youth raises a share too, and the rival is the younger.
						if inARow++; first.Source.Addr() != r.path.Clients[0].IPv4 || rival.Source.Addr() != r.path.Clients[1].IPv4 ||
							rival.AgeSeconds < 2 || rival.ShareBPS == 0 || float64(first.ShareBPS) < leastRatio*float64(rival.ShareBPS) {
							inARow = 0
						}
						return unless(inARow >= looks, "%+v against %+v", first, rival)
					})
				})
			})
		}
	}
}

func TestATunnelWithoutPortsIsRankedByItsHostBehindNAT(t *testing.T) {
	eachRig(t, network.PathConfig{NAT: true}, func(r *rig) {
		const esp = "ip4:50"
		r.start(rigShaped + "rules:\n  - {prefix: " + r.path.Client.IPv4.String() + "/32, priority: 63}\n")
		var tunnel net.PacketConn
		must(r, r.path.Client.Do(func() (err error) {
			tunnel, err = net.ListenPacket(esp, "0.0.0.0")
			return err
		}))
		r.Cleanup(func() { must(r, tunnel.Close()) })
		r.await("the tunnel has its host's address and priority", func() string {
			for range 5 {
				_, err := tunnel.WriteTo(make([]byte, 1000), &net.IPAddr{IP: r.path.Server.IPv4.AsSlice()})
				must(r, err)
			}
			flows := r.flows()
			return unless(slices.ContainsFunc(flows, func(f status.Flow) bool {
				return f.Protocol != "tcp" && f.Source.Addr() == r.path.Client.IPv4 && f.Priority == 63
			}), "%+v", flows)
		})
	})
}
