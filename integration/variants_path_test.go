package integration

import (
	"math/rand/v2"
	"testing"
	"time"

	"acns/internal/lab/frame"
	"acns/internal/lab/network"
	"acns/internal/lab/timed"
	"acns/internal/lab/traffic"
)

// lossyHop loses uploaded packets at random.
func lossyHop(loss float64) network.Hop {
	return network.Hop{Up: network.Meddle(func(frame.Frame) bool { return rand.Float64() >= loss })}
}

func TestVariantsFillTheLinkAndObey(t *testing.T) {
	t.Parallel()
	for _, variant := range baseVariants {
		t.Run(variant, func(t *testing.T) {
			t.Parallel()
			p := newPath(t, network.PathConfig{RTT: rigRTT})
			startRouter(t, p.Router.Namespace, shapeWAN("5mbit"))
			startAgent(t, p.Server.Namespace, "")
			agent := startAgent(t, p.Client.Namespace, "variant: "+variant)
			transfer := startTCP(t, traffic.TCP{Ends: upload(p)})
			holds(t, "a full link with a short queue", byCommands, use(t, 5, transfer), senderDelay(transfer), resent(transfer))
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
	holds(t, "the link is full", fullLink, use(t, 10, transfer))
	if events := hostStatus(t, agent).Events; events["loss_held"]+events["loss_fallback"] <= events["loss_decrease"] {
		t.Errorf("most losses did not count as random: %v", events)
	}
}

func TestTrendBacksOffAtAForeignQueue(t *testing.T) {
	t.Parallel()
	timed.Mark(t)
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
