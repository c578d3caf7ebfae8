package integration

import (
	"sync/atomic"
	"testing"
	"time"

	"acns/internal/lab/frame"
	"acns/internal/lab/network"
	"acns/internal/lab/timed"
	"acns/internal/lab/traffic"
	"acns/protocol"
)

func hostDropECT() network.Meddler {
	return network.Meddle(func(f frame.Frame) bool { return f.Bits().ECN == protocol.NotECT })
}

func TestAgentNoticesMeddling(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		hop         network.Hop
		ipv6, later bool // later: the hop starts to meddle in mid-flow
		event, mode string
	}{
		"ECN cleared":           {hop: network.Hop{Up: network.ClearECN()}, event: "ecn_cleared", mode: "plain"},
		"ECN cleared later":     {hop: network.Hop{Up: network.ClearECN()}, later: true, ipv6: true, event: "ecn_cleared", mode: "plain"},
		"IP-CMT cleared":        {hop: network.Hop{Up: network.ClearIPCMT()}, ipv6: true, event: "peer_withdrew", mode: "ecn"},
		"IP-CMT cleared later":  {hop: network.Hop{Up: network.ClearIPCMT()}, later: true, event: "peer_withdrew", mode: "ecn"},
		"TCP-CMT cleared":       {hop: network.Hop{Up: network.ClearTCPCMT()}, event: "peer_did_not_accept", mode: "ecn"},
		"TCP-CMT cleared back":  {hop: network.Hop{Down: network.ClearTCPCMT()}, event: "peer_did_not_accept", mode: "ecn"},
		"SYN dropped":           {hop: network.Hop{Up: network.DropSYN()}, event: "handshake_lost", mode: "plain"},
		"SYN-ACK dropped":       {hop: network.Hop{Down: network.DropSYN()}, event: "handshake_lost"},
		"requests dropped":      {hop: network.Hop{Up: network.DropData(), Down: network.DropData()}, event: "requests_lost", mode: "ecn"},
		"requests dropped late": {hop: network.Hop{Up: network.DropData()}, later: true, ipv6: true, event: "requests_lost", mode: "ecn"},
		"ECT dropped":           {hop: network.Hop{Up: hostDropECT(), Down: hostDropECT()}, event: "ect_lost", mode: "plain"},
		"ECT dropped later":     {hop: network.Hop{Up: hostDropECT()}, later: true, event: "ect_lost", mode: "plain"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var begun atomic.Bool
			if meddle := c.hop.Up; c.later {
				c.hop.Up = func(now time.Duration, data []byte) bool { return !begun.Load() || meddle(now, data) }
			}
			p := hostPath(t, network.PathConfig{WANHop: c.hop})
			sender, _ := hostAgents(t, p)
			ends := upload(p)
			ends.IPv6 = c.ipv6
			tr := startTCP(t, traffic.TCP{Ends: ends})
			if c.later {
				hostWantEvent(t, sender, "normal_received", 50)
				begun.Store(true)
			}
			start := time.Now()
			hostWantEvent(t, sender, c.event, 1)
			t.Logf("noticed after %v", time.Since(start).Round(time.Millisecond))
			hostWantSpeed(t, tr, "after the retreat")
			if got := hostConnection(t, sender); got.Negotiated == "acns" || got.Reason == "" || c.mode != "" && got.Negotiated != c.mode {
				t.Errorf("got %+v, want %s", got, c.mode)
			}
			must(t, tr.Finish())
		})
	}
}

// Short connections must not each pay for what the first ones found out.
func TestAgentRemembersAPathThatDropsRequests(t *testing.T) {
	t.Parallel()
	p := hostPath(t, network.PathConfig{WANHop: network.Hop{Up: network.DropData()}})
	sender, _ := hostAgents(t, p)
	for range 5 {
		transferAll(t, traffic.TCP{Ends: upload(p), Size: 500})
	}
	hostWantEvent(t, sender, "path_avoided", 2)
}

// Random loss takes requests too, and is no reason to give up.
func TestAgentKeepsACNSUnderLoss(t *testing.T) {
	t.Parallel()
	var packets int
	dropSome := network.Meddle(func(frame.Frame) bool {
		packets++
		return packets%23 != 0 && packets%401 >= 5 || packets < 10
	})
	p := hostPath(t, network.PathConfig{LANHop: hostFreezer(), WANHop: network.Hop{Up: dropSome}})
	sender, _ := hostAgents(t, p)
	tr := startTCP(t, traffic.TCP{Ends: upload(p)})
	eventually(t, 30*time.Second, "twenty packets are lost", func() bool { return tr.Info().Retransmits >= 20 })
	if c, events := hostConnection(t, sender), hostStatus(t, sender).Events; c.Negotiated != "acns" || c.Fallback+events["plain_marks"] != 0 {
		t.Errorf("got %+v and %v", c, events)
	}
	must(t, tr.Finish())
}

func TestAgentYieldsAtAPlainECNBottleneck(t *testing.T) {
	t.Parallel()
	timed.Mark(t)
	p := hostPath(t, network.PathConfig{Clients: 2, WANHop: network.Hop{Up: network.MarkCE(hostRate*mbit, 10*time.Millisecond, 100_000)}})
	sender, _ := hostAgents(t, p)
	must(t, p.Clients[1].SetSysctl("net.ipv4.tcp_ecn", "1"))
	ours := startTCP(t, traffic.TCP{Ends: upload(p)})
	theirs := startTCP(t, traffic.TCP{Ends: traffic.Ends{Client: p.Clients[1], Server: p.Server}, Congestion: "cubic"})
	hostWantEvent(t, sender, "mark_decrease", 2)
	before := theirs.Received()
	const span = 20 * time.Second // who is marked is chance, and a few marks decide a short span
	rate := goodputOver(ours, span)
	cubic := float64(theirs.Received()-before) * 8 / 1e6 / span.Seconds()
	t.Logf("ACNS has %.1f and CUBIC %.1f Mbit/s", rate, cubic)
	if rate > 2*cubic || rate < cubic/4 {
		t.Error("they do not share the link")
	}
	hostWantEvent(t, sender, "plain_marks", 1)
}
