package integration

import (
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strconv"
	"syscall"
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

// withCubic makes a socket run CUBIC, whatever the machine's default is, after its other settings.
func withCubic(others socketControl) socketControl {
	return func(network, address string, raw syscall.RawConn) (err error) {
		if others != nil {
			if err := others(network, address, raw); err != nil {
				return err
			}
		}
		failed := raw.Control(func(fd uintptr) { err = unix.SetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION, "cubic") })
		return errors.Join(failed, err)
	}
}

// serve starts an echo server, and returns a function that connects to it. The
// ends that have no agent run CUBIC.
func (f tcpFeature) serve(t *testing.T, p *network.Path, withAgent ...*network.Host) (dial func() net.Conn) {
	t.Helper()
	must(t, errors.Join(
		p.Client.SetSysctl("net.ipv4.tcp_fastopen", "1"), p.Server.SetSysctl("net.ipv4.tcp_fastopen", "2"),
		p.Server.SetSysctl("net.ipv4.tcp_syncookies", map[bool]string{false: "1", true: "2"}[f.cookies]),
	))
	if f.mptcp { // some kernels start a namespace with it off, and Go then uses TCP without a word
		must(t, errors.Join(p.Client.SetSysctl("net.mptcp.enabled", "1"), p.Server.SetSysctl("net.mptcp.enabled", "1")))
	}
	var listener net.ListenConfig
	var dialer net.Dialer
	listener.SetMultipathTCP(f.mptcp)
	dialer.SetMultipathTCP(f.mptcp)
	if f.fastOpen {
		listener.Control, dialer.Control = hostOption(unix.TCP_FASTOPEN, 8), hostOption(unix.TCP_FASTOPEN_CONNECT, 1)
	}
	if !slices.Contains(withAgent, p.Server) {
		listener.Control = withCubic(listener.Control)
	}
	if !slices.Contains(withAgent, p.Client) {
		dialer.Control = withCubic(dialer.Control)
	}
	address := hostAcceptAs(t, p.Server.Namespace, p.Server.Addr(f.ipv6), listener, echoInTurns)
	dial = func() net.Conn { return hostDial(t, p.Client.Namespace, address, dialer) }
	if f.fastOpen { // fetch the cookie
		must(t, dial().Close())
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

// echoTurn is the bytes that echoInTurns waits for.
const echoTurn = 250_000

// echoInTurns sends nothing back while a turn's data still comes. ACKs that wait
// behind data would end slow start by chance, which makes a quarter of the time.
func echoInTurns(conn net.Conn) error {
	for turn := make([]byte, echoTurn); ; {
		if _, err := io.ReadFull(conn, turn); err != nil {
			return err
		}
		if _, err := conn.Write(turn); err != nil {
			return err
		}
	}
}

// timeEcho returns how long a connection takes to carry data there and back.
func timeEcho(conn net.Conn) (time.Duration, error) {
	start := time.Now()
	err := checkEcho(conn, echoTurn)
	return time.Since(start), errors.Join(err, conn.Close())
}

// The same transfer runs at the same time on a twin path without any agent. All
// ends run CUBIC, since against BBR the algorithm alone makes a tenth of the time.
// If a pair falls short, more follow, and their medians count.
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
			startAgent(t, ours[0].Namespace, "variant: cubic")
			policies := []string{"0", "1"}
			if others[0].SetSysctl("net.ipv4.tcp_ecn", "3") == nil {
				policies = append(policies, "3") // Accurate ECN, since Linux 6.18
			}
			for _, policy := range policies {
				must(t, errors.Join(others[0].SetSysctl("net.ipv4.tcp_ecn", policy), others[1].SetSysctl("net.ipv4.tcp_ecn", policy)))
				for _, f := range tcpFeatures {
					what := fmt.Sprintf("%s, tcp_ecn %s at the other end", f.name, policy)
					dials, before := [2]func() net.Conn{f.serve(t, paths[0], ours[0]), f.serve(t, paths[1])}, f.uses(t, paths[0])
					var times [2][]time.Duration
					eventually(t, 5*time.Second, what+": 90% of the speed without the agent", func() bool {
						var group errgroup.Group
						for i, conn := range [2]net.Conn{dials[0](), dials[1]()} {
							group.Go(func() error {
								took, err := timeEcho(conn)
								times[i] = append(times[i], took)
								return err
							})
						}
						must(t, group.Wait())
						t.Logf("%s: %v with the agent, %v without", what, times[0], times[1])
						return median(times[1]).Seconds() >= 0.9*median(times[0]).Seconds()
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
	hostEcho(t, mptcp.serve(t, p, p.Client, p.Server)(), 2*echoTurn)
	hostWantACNS(t, client, server)
	if mptcp.uses(t, p) != 1 {
		t.Error("the connection fell back to TCP")
	}
}

func echoAll(conn net.Conn) error {
	_, err := io.Copy(conn, conn)
	return err
}
