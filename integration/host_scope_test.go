package integration

import (
	"errors"
	"fmt"
	"net"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"acns/internal/lab/frame"
	"acns/internal/lab/network"
	"acns/protocol"
)

// hostSocket calls fn with the descriptor of a TCP connection.
func hostSocket(t *testing.T, conn net.Conn, fn func(fd int) error) {
	t.Helper()
	tcp, ok := conn.(*net.TCPConn)
	if !ok {
		t.Fatalf("got a %T", conn)
	}
	raw, err := tcp.SyscallConn()
	must(t, err)
	failed := raw.Control(func(fd uintptr) { err = fn(int(fd)) })
	must(t, errors.Join(failed, err))
}

func hostAlgorithm(t *testing.T, conn net.Conn) (name string) {
	t.Helper()
	hostSocket(t, conn, func(fd int) (err error) {
		name, err = unix.GetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION)
		return err
	})
	return name
}

// headerBits collects which of ECN's and ACNS's bits a host has sent.
type headerBits struct {
	mu   sync.Mutex
	seen map[string]bool
}

func (h *headerBits) note(f frame.Frame) bool {
	const ofInterest = protocol.SYN | protocol.ACK | protocol.ECE | protocol.CWR | protocol.TCPCMT
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.seen != nil && (f.Flags()&protocol.SYN != 0 || len(f.Body()) > 0) {
		h.seen[fmt.Sprintf("%#03x %+v", uint16(f.Flags()&ofInterest), f.Bits())] = true
	}
	return true
}

func (h *headerBits) during(fn func()) string {
	h.mu.Lock()
	h.seen = map[string]bool{}
	h.mu.Unlock()
	fn()
	h.mu.Lock()
	defer h.mu.Unlock()
	return fmt.Sprint(h.seen)
}

func TestWhatIsLeftOutLooksAsItDoesWithoutTheAgent(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ config, ecn string }{
		{"peers: [192.0.2.0/24, 2001:db8::/32]", "2"},
		{"peers: [192.0.2.0/24, 2001:db8::/32]", "0"},
		{"interfaces: [lo]", "0"},
		{"interfaces: [lo]", "1"},
	} {
		t.Run(c.config+" with tcp_ecn "+c.ecn, func(t *testing.T) {
			t.Parallel()
			var bits headerBits
			p := newPath(t, network.PathConfig{LANHop: network.Hop{Up: network.Meddle(bits.note)}})
			must(t, errors.Join(p.Client.SetSysctl("net.ipv4.tcp_ecn", c.ecn), p.Client.SetSysctl("net.ipv4.tcp_congestion_control", "reno")))
			startAgent(t, p.Server.Namespace, "")
			observe := func() (all []string) {
				for _, ipv6 := range []bool{false, true} {
					all = append(all, bits.during(func() {
						conn := hostDial(t, p.Client.Namespace, hostListen(t, p.Server.Namespace, p.Server.Addr(ipv6), net.ListenConfig{}), net.Dialer{})
						hostEcho(t, conn, 1000)
						all = append(all, hostAlgorithm(t, conn))
					}), bits.during(func() {
						accepted := make(chan string, 1)
						address := hostAccept(t, p.Client.Namespace, p.Client.Addr(ipv6), func(conn net.Conn) error {
							accepted <- hostAlgorithm(t, conn)
							return echoAll(conn)
						})
						hostEcho(t, hostDial(t, p.Server.Namespace, address, net.Dialer{}), 1000)
						all = append(all, <-accepted)
					}))
				}
				return all
			}
			want := strings.Join(observe(), "\n")
			agent := startAgent(t, p.Client.Namespace, c.config)
			if got := strings.Join(observe(), "\n"); got != want {
				t.Errorf("with the agent:\n%s\nwithout:\n%s", got, want)
			}
			hostWantEvent(t, agent, "left_out", 4)
		})
	}
}

func TestPeersFollowAReload(t *testing.T) {
	t.Parallel()
	p := newPath(t, network.PathConfig{})
	agent := startAgent(t, p.Client.Namespace, "peers: ::/0")
	startAgent(t, p.Server.Namespace, "")
	speaks := func(ipv6 bool) bool {
		conn := hostDial(t, p.Client.Namespace, hostListen(t, p.Server.Namespace, p.Server.Addr(ipv6), net.ListenConfig{}), net.Dialer{})
		defer conn.Close()
		hostEcho(t, conn, 1000)
		for _, c := range hostConnections(t, agent) {
			if c.Local.String() == conn.LocalAddr().String() && strings.Contains(c.Reason, "peers") == (c.Negotiated != "acns") {
				return c.Negotiated == "acns"
			}
		}
		t.Fatalf("flows does not explain %v: %+v", conn.LocalAddr(), hostConnections(t, agent))
		return false
	}
	if speaks(false) || !speaks(true) {
		t.Error("::/0 should cover IPv6, and only that")
	}
	must(t, agent.Reload(fmt.Sprintf("peers: [%v, %[1]v]\nvariant: htcp", p.Server.IPv4)))
	eventually(t, 5*time.Second, "the agent reloads", func() bool { return hostStatus(t, agent).Variant == "htcp" })
	if !speaks(false) || speaks(true) {
		t.Error("after the reload only the server's IPv4 address should be a peer")
	}
}
