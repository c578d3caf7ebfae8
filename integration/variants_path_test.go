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
			transfer, probe := startTCP(t, traffic.TCP{Ends: upload(p)}), startUDP(t, traffic.Probe(upload(p)))
			time.Sleep(2 * time.Second)

			eventually(t, 5*time.Second, "a busy link with a short queue", func() bool {
				return medianDelayOver(probe, time.Second)-rtt/2 < 15*time.Millisecond && goodputOver(transfer, time.Second) > 1.5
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
	// CUBIC alone averages a window of 12 here.
	eventually(t, 30*time.Second, "losses count as random, and the window is large", func() bool {
		events := hostStatus(t, agent).Events
		return events["loss_held"]+events["loss_fallback"] >= 3 && transfer.Info().Window >= 18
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
