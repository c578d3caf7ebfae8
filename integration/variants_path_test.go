package integration

import (
	"testing"
	"time"

	"acns/internal/lab/network"
	"acns/internal/lab/traffic"
)

func TestVariantsFillTheLinkAndObey(t *testing.T) {
	t.Parallel()
	const rtt = 20 * time.Millisecond
	for _, variant := range baseVariants {
		t.Run(variant, func(t *testing.T) {
			t.Parallel()
			p := newPath(t, network.PathConfig{RTT: rtt})
			router := startRouter(t, p.Router.Namespace, shapeWAN("5mbit"))
			startAgent(t, p.Server.Namespace, "")
			agent := startAgent(t, p.Client.Namespace, "variant: "+variant)
			transfer, probe := startTCP(t, traffic.TCP{Ends: upload(p)}), startUDP(t, traffic.Probe(upload(p)))
			time.Sleep(2 * time.Second)

			if queue := medianDelayOver(probe, time.Second) - rtt/2; queue > 15*time.Millisecond {
				t.Errorf("the median queue is %v; the router's log:\n%s", queue, router.Log())
			}
			if goodput := goodputOver(transfer, time.Second); goodput < 2.5 {
				t.Errorf("goodput is %.2f of 5 Mbit/s", goodput)
			}
			connections := variantConnections(t, agent)
			if len(connections) != 1 || connections[0].Variant != variant || connections[0].Freeze == 0 {
				t.Errorf("want one %s connection that was frozen, have %+v", variant, connections)
			}
		})
	}
}

func TestTrendExcusesRandomLoss(t *testing.T) {
	t.Parallel()
	p := newPath(t, network.PathConfig{RTT: 40 * time.Millisecond, Loss: 0.01})
	startRouter(t, p.Router.Namespace, shapeWAN("10mbit"))
	startAgent(t, p.Server.Namespace, "")
	agent := startAgent(t, p.Client.Namespace, "")
	transfer := startTCP(t, traffic.TCP{Ends: upload(p)})
	// CUBIC alone averages 3.3 Mbit/s here.
	eventually(t, 40*time.Second, "a second at 7 Mbit/s", func() bool { return goodputOver(transfer, time.Second) > 7 })
	if events := variantStatus(t, agent).Events; events["loss_held"]+events["loss_fallback"] == 0 {
		t.Errorf("no loss was excused: %v", events)
	}
}

func TestTrendDoesNotExcuseAForeignQueue(t *testing.T) {
	t.Parallel()
	p := newPath(t, network.PathConfig{RTT: 20 * time.Millisecond})
	must(t, p.ISP.WAN().Shape(network.Queue{Rate: 5 * mbit, Buffer: 15_000}))
	startRouter(t, p.Router.Namespace, shapeWAN("100mbit"))
	startAgent(t, p.Server.Namespace, "")
	agent := startAgent(t, p.Client.Namespace, "")
	startTCP(t, traffic.TCP{Ends: upload(p)})
	eventually(t, 20*time.Second, "six decreases", func() bool { return variantStatus(t, agent).Events["loss_decrease"] >= 6 })
	if events := variantStatus(t, agent).Events; events["loss_held"]+events["loss_fallback"] > 1 {
		t.Errorf("losses at a full FIFO were excused: %v", events)
	}
}
