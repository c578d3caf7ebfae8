package integration

import (
	"errors"
	"fmt"
	"io"
	"net"
	"strconv"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"acns/internal/lab/network"
	"acns/internal/lab/timed"
)

// tcpFeature is a way to open connections.
type tcpFeature struct {
	name                           string
	ipv6, mptcp, fastOpen, cookies bool
	counter                        string // of the server's kernel, which shows that the feature was used
}

var tcpFeatures = []tcpFeature{
	{name: "IPv4"},
	{name: "IPv6", ipv6: true},
	{name: "MPTCP", mptcp: true, counter: "MPCapableACKRX"},
	{name: "Fast Open", fastOpen: true, counter: "TCPFastOpenPassive"},
	{name: "SYN cookies", cookies: true, counter: "SyncookiesRecv"},
}

// serve starts an echo server, and returns a function that connects to it.
func (f tcpFeature) serve(t *testing.T, p *network.Path) (dial func() net.Conn) {
	t.Helper()
	must(t, errors.Join(
		p.Client.SetSysctl("net.ipv4.tcp_fastopen", "1"), p.Server.SetSysctl("net.ipv4.tcp_fastopen", "2"),
		p.Server.SetSysctl("net.ipv4.tcp_syncookies", map[bool]string{false: "1", true: "2"}[f.cookies]),
	))
	var listener net.ListenConfig
	var dialer net.Dialer
	listener.SetMultipathTCP(f.mptcp)
	dialer.SetMultipathTCP(f.mptcp)
	if f.fastOpen {
		listener.Control, dialer.Control = hostOption(unix.TCP_FASTOPEN, 8), hostOption(unix.TCP_FASTOPEN_CONNECT, 1)
	}
	address := hostAcceptAs(t, p.Server.Namespace, p.Server.Addr(f.ipv6), listener, echoAll)
	dial = func() net.Conn { return hostDial(t, p.Client.Namespace, address, dialer) }
	if f.fastOpen { // fetch the cookie
		conn := dial()
		hostEcho(t, conn, 1)
		must(t, conn.Close())
	}
	return dial
}

func (f tcpFeature) uses(t *testing.T, p *network.Path) int {
	t.Helper()
	if f.counter == "" {
		return 0
	}
	n, err := strconv.Atoi(hostCounter(t, p.Server.Namespace, "netstat", f.counter))
	must(t, err)
	return n
}

// timeEcho returns how long a connection takes to carry data there and back.
func timeEcho(conn net.Conn) (time.Duration, error) {
	start := time.Now()
	err := checkEcho(conn, 300_000)
	return time.Since(start), errors.Join(err, conn.Close())
}

// The same transfer runs at the same time on a twin path without any agent.
// Noise only slows a transfer, so the fastest of each path are compared.
func TestAgentAtOneEndCostsNothing(t *testing.T) {
	t.Parallel()
	timed.Mark(t)
	for _, role := range []string{"client", "server"} {
		t.Run(role, func(t *testing.T) {
			t.Parallel()
			var paths [2]*network.Path // with the agent, and without
			var ours, others [2]*network.Host
			for i := range paths {
				p := hostPath(t, network.PathConfig{})
				must(t, p.ISP.LAN().Shape(network.Queue{Rate: hostRate * mbit, Buffer: 100_000}))
				paths[i], ours[i], others[i] = p, p.Client, p.Server
				if role == "server" {
					ours[i], others[i] = p.Server, p.Client
				}
			}
			startAgent(t, ours[0].Namespace, "")
			policies := []string{"0", "1"}
			if others[0].SetSysctl("net.ipv4.tcp_ecn", "3") == nil {
				policies = append(policies, "3") // Accurate ECN, since Linux 6.18
			}
			for _, policy := range policies {
				must(t, errors.Join(others[0].SetSysctl("net.ipv4.tcp_ecn", policy), others[1].SetSysctl("net.ipv4.tcp_ecn", policy)))
				for _, f := range tcpFeatures {
					what := fmt.Sprintf("%s, tcp_ecn %s at the other end", f.name, policy)
					dials, before := [2]func() net.Conn{f.serve(t, paths[0]), f.serve(t, paths[1])}, f.uses(t, paths[0])
					best := [2]time.Duration{time.Hour, time.Hour}
					eventually(t, 5*time.Second, what+": 90% of the speed without the agent", func() bool {
						var group errgroup.Group
						for i, conn := range [2]net.Conn{dials[0](), dials[1]()} {
							group.Go(func() error {
								took, err := timeEcho(conn)
								best[i] = min(best[i], took)
								return err
							})
						}
						must(t, group.Wait())
						t.Logf("%s: %v with the agent, %v without", what, best[0], best[1])
						return best[1].Seconds() >= 0.9*best[0].Seconds()
					})
					if f.counter != "" && f.uses(t, paths[0]) == before {
						t.Errorf("%s: the server counts no %s", what, f.counter)
					}
				}
			}
		})
	}
}

func TestAgentsSpeakOverMPTCP(t *testing.T) {
	t.Parallel()
	p := newPath(t, network.PathConfig{RTT: 4 * time.Millisecond, WANHop: hostFreezer()})
	client, server := hostAgents(t, p)
	mptcp := tcpFeature{mptcp: true, counter: "MPCapableACKRX"}
	hostEcho(t, mptcp.serve(t, p)(), 500_000)
	hostWantACNS(t, client, server)
	if mptcp.uses(t, p) != 1 {
		t.Error("the connection fell back to TCP")
	}
}

func echoAll(conn net.Conn) error {
	_, err := io.Copy(conn, conn)
	return err
}
