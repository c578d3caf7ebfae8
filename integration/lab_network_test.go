package integration

import (
	"fmt"
	"testing"
	"time"

	"acns/internal/lab/frame"
	"acns/internal/lab/network"
	"acns/internal/lab/timed"
	"acns/internal/lab/traffic"
)

// The lab is the instrument of all other tests, so it is checked without ACNS.

func TestLabPathHasItsRateAndRTTs(t *testing.T) {
	t.Parallel()
	timed.Mark(t)
	for _, shaper := range []network.Shaper{network.TBF, network.HTB} {
		t.Run(string(shaper), func(t *testing.T) {
			t.Parallel()
			rtts := []time.Duration{20 * time.Millisecond, 60 * time.Millisecond}
			p := newPath(t, network.PathConfig{ClientRTTs: rtts, Routers: 2})
			for i, client := range p.Clients {
				eventually(t, 5*time.Second, fmt.Sprintf("client %d has a least RTT of %v", i, rtts[i]), func() bool {
					tr := startTCP(t, traffic.TCP{Ends: traffic.Ends{Client: client, Server: p.Server, IPv6: i == 1}, Size: 50_000})
					_, err := tr.Wait()
					must(t, err)
					return tr.Info().MinRTT >= rtts[i] && tr.Info().MinRTT < rtts[i]+15*time.Millisecond
				})
			}

			must(t, p.Router.WAN().Shape(network.Queue{Shaper: shaper, Rate: 8 * mbit, Buffer: 30_000}))
			tr := startTCP(t, traffic.TCP{Ends: upload(p), Congestion: "reno"})
			carries := func(least, most float64) func() bool {
				return func() bool {
					got := goodputOver(tr, time.Second)
					return got > least && got < most
				}
			}
			eventually(t, 10*time.Second, "the link carries about 8 Mbit/s", carries(6, 9))
			must(t, p.Router.WAN().Shape(network.Queue{Shaper: shaper, Rate: 2 * mbit, Buffer: 30_000}))
			eventually(t, 10*time.Second, "the link carries about 2 Mbit/s", carries(1.5, 2.5))
			if drops, err := p.Router.QueueDrops(); err != nil || drops == 0 {
				t.Errorf("Reno overflowed the FIFO, yet it counts %d drops (error %v)", drops, err)
			}
		})
	}
}

func TestLabOffloadsAndNAT(t *testing.T) {
	t.Parallel()
	timed.Mark(t)
	for _, on := range []bool{true, false} {
		t.Run(fmt.Sprint(on), func(t *testing.T) {
			t.Parallel()
			p := newPath(t, network.PathConfig{RTT: 4 * time.Millisecond, NoOffloads: !on, NAT: on})
			stop := startCapture(t, p.ISP.LAN())
			transferAll(t, traffic.TCP{Ends: upload(p), Size: 500_000, Congestion: "reno"})
			var aggregates, exposed bool
			for _, packet := range stop() {
				if f, ok := frame.Parse(packet.Data); ok {
					aggregates = aggregates || packet.Length > 1514
					exposed = exposed || f.Source().Addr() == p.Client.IPv4
				}
			}
			if aggregates != on || exposed == on {
				t.Errorf("with offloads and NAT %v: aggregates %v, client's address seen %v", on, aggregates, exposed)
			}

			ends := upload(p)
			ends.Download = true
			if got := medianDelayOver(startUDP(t, traffic.Probe(ends)), time.Second); got < 2*time.Millisecond || got > 20*time.Millisecond {
				t.Errorf("a datagram takes %v to the client, want 2ms", got)
			}
		})
	}
}
