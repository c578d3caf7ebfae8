package integration

import (
	"context"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"acns/internal/lab/network"
	"acns/internal/lab/traffic"
)

const (
	// crowdSockets at each end make 2,304 flows, and acnsd keeps records of 2,048.
	crowdSockets = 48
	// crowdRound is the time in which each flow sends once. After two silent seconds
	// it would lose its record.
	crowdRound = 1200 * time.Millisecond
	// A flow gets a record after two loud datagrams. The crowd then takes 16 Mbit/s,
	// and thinCrowdRate with thin ones.
	loudDatagram, thinDatagram = 1000, 32
	thinCrowdRate              = 1.2
)

// udpSockets opens one end of a crowd.
func (r *rig) udpSockets(h *network.Host) (sockets []*net.UDPConn) {
	r.Helper()
	for range crowdSockets {
		var conn *net.UDPConn
		must(r, h.Do(func() (err error) {
			conn, err = net.ListenUDP("udp4", net.UDPAddrFromAddrPort(netip.AddrPortFrom(h.IPv4, 0)))
			return err
		}))
		closeAtEnd(r, conn.Close)
		sockets = append(sockets, conn)
	}
	return sockets
}

// echo answers each datagram until the socket is closed.
func echo(conn *net.UDPConn) {
	for buf := make([]byte, loudDatagram); ; {
		n, peer, err := conn.ReadFromUDPAddrPort(buf)
		if err != nil {
			return
		}
		_, _ = conn.WriteToUDPAddrPort(buf[:n], peer) // a crowd may lose some
	}
}

// startCrowd returns once thin UDP flows have taken all of the download's records.
// From inside the client opens them and the server answers, as with a torrent. From
// outside they come unasked, as with a scan.
func (r *rig) startCrowd(fromInside bool) (stop func()) {
	r.Helper()
	var running sync.WaitGroup
	r.Cleanup(running.Wait)
	from, to := r.udpSockets(r.path.Server), r.udpSockets(r.path.Client)
	if fromInside {
		from, to = to, from
		for _, conn := range to {
			running.Go(func() { echo(conn) })
		}
	}
	var size atomic.Int32
	size.Store(loudDatagram)
	ctx, stop := context.WithCancel(r.Context())
	running.Go(func() {
		const burst = 8
		ticker := time.NewTicker(crowdRound * burst / (crowdSockets * crowdSockets))
		defer ticker.Stop()
		for i, buf := 0, make([]byte, loudDatagram); ctx.Err() == nil; i++ {
			_, _ = from[i%crowdSockets].WriteTo(buf[:size.Load()], to[i/crowdSockets%crowdSockets].LocalAddr())
			if i%burst == 0 {
				<-ticker.C
			}
		}
	})
	r.await("the crowd takes every record", func() string {
		b := r.bottleneck(true)
		return unless(b.Unfollowed > 0, "%+v", b)
	})
	size.Store(thinDatagram)
	time.Sleep(crowdRound) // in which the rest of the crowd asks for records too
	return stop
}

// bbrOrReno returns BBR, which drops hardly slow, if the kernel has it.
func bbrOrReno(t testing.TB) string {
	t.Helper()
	available, err := os.ReadFile("/proc/sys/net/ipv4/tcp_available_congestion_control")
	must(t, err)
	if slices.Contains(strings.Fields(string(available)), "bbr") {
		return "bbr"
	}
	return "reno"
}

// The crowd's packets take much of a core, so this test runs alone.
func TestDownloadsThatBeginInACrowdAreSteered(t *testing.T) {
	for name, fromInside := range map[string]bool{"from outside": false, "from inside": true} {
		t.Run(name, func(t *testing.T) {
			eachRigAlone(t, network.PathConfig{NAT: true, Firewall: true}, func(r *rig) {
				r.start(rigFast)
				stopCrowd := r.startCrowd(fromInside)
				ends := traffic.Ends{Client: r.path.Client, Server: r.path.Server, Download: true}
				var all []*traffic.Transfer
				var steered []gauge
				for _, congestion := range []string{bbrOrReno(r), "cubic", "cubic"} {
					tr := startTCP(r, traffic.TCP{Ends: ends, Congestion: congestion})
					all, steered = append(all, tr), append(steered, senderDelay(tr), resent(tr), r.windowAlone(true, tr.Port(), isSteered))
				}
				holds(r, "in the crowd", byWindow, append(steered, use(r, rigFastRate-thinCrowdRate, all...), fairness(all))...)
				stopCrowd()
				holds(r, "after the crowd", byWindow, append(steered, use(r, rigFastRate, all...), fairness(all))...)
				for _, tr := range all {
					must(r, tr.Finish())
					// A noisy machine causes a few needless ones.
					if info := tr.Info(); info.Retransmits > 3+info.Sent/500 {
						r.Errorf("%s sent %d of %d segments again", info.Congestion, info.Retransmits, info.Sent)
					}
				}
			})
		})
	}
}
