package integration

import (
	"math/rand/v2"
	"testing"
	"time"

	"acns/internal/lab/frame"
	"acns/internal/lab/network"
	"acns/internal/lab/traffic"
)

// lossyHop loses uploaded packets at random.
func lossyHop(loss float64) network.Hop {
	return network.Hop{Up: network.Meddle(func(frame.Frame) bool { return rand.Float64() >= loss })}
}

func TestVariantsFillTheLinkAndObey(t *testing.T) {
	t.Parallel()
	const rtt = 20 * time.Millisecond
	for _, variant := range baseVariants {
		t.Run(variant, func(t *testing.T) {
			t.Parallel()
			p := newPath(t, network.PathConfig{RTT: rtt})
			startRouter(t, p.Router.Namespace, shapeWAN("5mbit"))
			startAgent(t, p.Server.Namespace, "")
			agent := startAgent(t, p.Client.Namespace, "variant: "+variant)
			transfer := startTCP(t, traffic.TCP{Ends: upload(p)})
			time.Sleep(2 * time.Second)

			eventually(t, 5*time.Second, "a busy link with a short queue", func() bool {
				return medianRTTOver(transfer, time.Second)-rtt < 15*time.Millisecond && useOver(t, transfer, 5, time.Second) >= 0.75
			})
			connections := hostConnections(t, agent)
			if len(connections) != 1 || connections[0].Variant != variant || connections[0].Freeze == 0 {
				t.Errorf("want one %s connection that was frozen, have %+v", variant, connections)
			}
		})
	}
}

func TestTrendHoldsThroughRandomLoss(t *testing.T) {
	t.Parallel()
	p := newPath(t, network.PathConfig{RTT: 40 * time.Millisecond, WANHop: lossyHop(0.01)})
	startRouter(t, p.Router.Namespace, shapeWAN("10mbit"))
	startAgent(t, p.Server.Namespace, "")
	agent := startAgent(t, p.Client.Namespace, "")
	transfer := startTCP(t, traffic.TCP{Ends: upload(p)})
	// CUBIC alone averages a third of the link here.
	eventually(t, 30*time.Second, "losses count as random, and the link is full for 3 s", func() bool {
		use, events := useOver(t, transfer, 10, 3*time.Second), hostStatus(t, agent).Events
		return use >= 0.75 && events["loss_held"]+events["loss_fallback"] > events["loss_decrease"]
	})
}

func TestTrendBacksOffAtAForeignQueue(t *testing.T) {
	t.Parallel()
	p := newPath(t, network.PathConfig{RTT: 20 * time.Millisecond})
	must(t, p.ISP.WAN().Shape(network.Queue{Rate: 5 * mbit, Buffer: 15_000}))
	startRouter(t, p.Router.Namespace, shapeWAN("100mbit"))
	startAgent(t, p.Server.Namespace, "")
	agent := startAgent(t, p.Client.Namespace, "")
	startTCP(t, traffic.TCP{Ends: upload(p)})
	eventually(t, 20*time.Second, "six decreases", func() bool { return hostStatus(t, agent).Events["loss_decrease"] >= 6 })
	if events := hostStatus(t, agent).Events; events["loss_held"]+events["loss_fallback"] > 1 {
		t.Errorf("losses at a full FIFO counted as random: %v", events)
	}
}
