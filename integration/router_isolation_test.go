package integration

import (
	"slices"
	"testing"
	"time"

	"acns/internal/lab/network"
	"acns/internal/lab/traffic"
	"acns/internal/status"
)

// These tests show that one flow's queue is no other's. Those with QUIC or a tunnel take
// half a core for each rig, so they run alone.

func (r *rig) awaitOwnLanes() {
	r.Helper()
	eventually(r, rigRecovery, "the shaper has own lanes", func() bool { return r.bottleneck(false).Own != nil })
}

func TestACallGoesExpressBesideALongBulkQueue(t *testing.T) {
	eachRig(t, network.PathConfig{NAT: true}, func(r *rig) {
		r.start(rigShaped + "    target: 40ms\n    download: {rate: 10mbit, target: 40ms}\n")
		ends := upload(r.path)
		for _, ends.Download = range []bool{false, true} {
			call := startUDP(r, traffic.UDP{Ends: ends, Size: 160, Interval: 20 * time.Millisecond})
			r.load(ends)
			holds(r, "the call passes the queue", clearCall, datagrams(call, rigRTT), state(func() string {
				queue := r.bulk.Info().RTT - rigRTT
				lanes := [2]status.LaneName{r.flowOf(ends.Download, call.Port()).Lane, r.flowOf(ends.Download, r.bulk.Port()).Lane}
				return unless(queue > 25*time.Millisecond && lanes == [2]status.LaneName{status.ExpressLane, status.BulkLane}, "the bulk waits %v, and the lanes are %q", queue, lanes)
			}))
			call.Close()
			must(r, r.bulk.Close())
		}
	})
}

func TestQUICKeepsToItsShareInALaneOfItsOwn(t *testing.T) {
	eachRigAlone(t, network.PathConfig{NAT: true}, func(r *rig) {
		const port = 443
		r.start(rigBothWays)
		ends := upload(r.path)
		for _, ends.Download = range []bool{false, true} {
			r.load(ends)
			ends.Port = port
			quic, err := traffic.StartQUIC(r.Context(), traffic.QUIC{Ends: ends})
			ends.Port = 0
			must(r, err)
			r.Cleanup(func() { _ = quic.Close() })
			both := func() int64 { return r.bulk.Received() + quic.Received() }
			holds(r, "each has its half", byWindow, useBy(r, rigRate, both), senderDelay(r.bulk), resent(r.bulk),
				change(func() [2]int64 { return [2]int64{quic.Received(), both()} }, func(before, after [2]int64) string {
					part, lane := float64(after[0]-before[0])/float64(after[1]-before[1]), r.flowOf(ends.Download, port).Lane
					return unless(part > 0.35 && part < 0.65 && lane == status.OwnLane, "QUIC has %.2f, in the lane %q", part, lane)
				}))
			if b := r.bottleneck(ends.Download); b.OwnLanes == 0 || b.LaneDropped == 0 || b.Own.SentBytes < uint64(quic.Received())/2 {
				r.Errorf("%d own lanes have dropped %d packets: %+v", b.OwnLanes, b.LaneDropped, b.Own)
			}
			must(r, quic.Close())
			r.finish()
		}
	})
}

func TestACallPassesTheTransfersInItsTunnel(t *testing.T) {
	eachRigAlone(t, network.PathConfig{NAT: true}, func(r *rig) {
		const vxlanPort = 4789
		beyond, err := r.path.AddTunnel(network.VXLAN)
		must(r, err)
		r.start(rigBothWays)
		for _, download := range []bool{false, true} {
			ends := traffic.Ends{Client: r.path.Client, Server: beyond, Download: download}
			call := startUDP(r, traffic.UDP{Ends: ends, Size: 160, Interval: 20 * time.Millisecond})
			var all []*traffic.Transfer
			for range 6 {
				all = append(all, startTCP(r, traffic.TCP{Ends: ends, Congestion: "cubic"}))
			}
			holds(r, "the call passes the tunnel's queue", clearCall, datagrams(call, rigRTT), state(func() string {
				name, queue := r.bottleneck(download).Name, all[0].Info().RTT-rigRTT
				tunnels := slices.DeleteFunc(r.flows(), func(f status.Flow) bool { return f.Bottleneck != name || f.Destination.Port() != vxlanPort })
				return unless(len(tunnels) == 1 && queue > 20*time.Millisecond, "the tunnel is %d flows, and its transfers wait %v", len(tunnels), queue)
			}))
			call.Close()
			for _, tr := range all {
				must(r, tr.Close())
			}
		}
	})
}

// The flood's packets take much of a core, so this test runs alone.
func TestADownloadFloodTakesNoOtherHostsShare(t *testing.T) {
	for name, c := range map[string]struct {
		yaml    string
		dropped func(status.Bottleneck) uint64
	}{
		"in its own lane": {"", func(b status.Bottleneck) uint64 { return b.LaneDropped + b.QueueDrops }},
		"in one FIFO":     {"express: false\n", func(b status.Bottleneck) uint64 { return b.Policed }},
	} {
		t.Run(name, func(t *testing.T) {
			eachRigAlone(t, network.PathConfig{NAT: true, Clients: 2}, func(r *rig) {
				r.start(rigBothWays + "    share_by: source\n" + c.yaml)
				ends := traffic.Ends{Client: r.path.Client, Server: r.path.Server, Download: true}
				r.load(ends)
				ends.Client = r.path.Clients[1]
				flood := startUDP(r, traffic.UDP{Ends: ends, Size: 1400, Interval: 2 * time.Millisecond, Burst: 4})
				type counts struct{ sent, dropped int64 }
				held := change(func() counts {
					sent, _ := flood.Counts()
					return counts{sent, int64(c.dropped(r.bottleneck(true)))}
				}, func(before, after counts) string {
					// Its share is a fifth of what it sends.
					sent, dropped, held := after.sent-before.sent, after.dropped-before.dropped, r.flowOf(true, flood.Port()).Held
					return unless(dropped > sent/2 && held, "%d of the flood's %d packets are dropped; held: %v", dropped, sent, held)
				})
				holds(r, "the download has its half", fullLink, use(r, rigRate/2, r.bulk), held)
				flood.Stop()
				r.finish()
			})
		})
	}
}
