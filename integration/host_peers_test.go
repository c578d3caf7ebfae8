package integration

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"acns/internal/lab/daemon"
	"acns/internal/lab/network"
)

// hostWantACNS checks that both ends asked, and got freezes that TCP never saw.
func hostWantACNS(t *testing.T, agents ...*daemon.Daemon) {
	t.Helper()
	for _, d := range agents {
		c, events := hostConnection(t, d), hostStatus(t, d).Events
		if c.Negotiated != "acns" || c.Freeze == 0 || c.Fallback != 0 || events["plain_marks"]+events["mark_decrease"] != 0 {
			t.Errorf("%s has %+v and %v", d.NS.Name(), c, events)
		}
	}
}

func TestAgentWithOtherPeers(t *testing.T) {
	t.Parallel()
	p := newPath(t, network.PathConfig{})
	agent := startAgent(t, p.Client.Namespace, "")
	must(t, p.Server.SetSysctl("net.ipv4.tcp_congestion_control", "reno"))
	peers := map[string]string{"0": "plain", "1": "ecn"}
	if p.Server.SetSysctl("net.ipv4.tcp_ecn", "3") == nil {
		peers["3"] = "ecn" // Accurate ECN, since Linux 6.18
	}
	for policy, want := range peers {
		must(t, p.Server.SetSysctl("net.ipv4.tcp_ecn", policy))
		for _, ends := range [][2]*network.Host{{p.Client, p.Server}, {p.Server, p.Client}} {
			for _, ipv6 := range []bool{false, true} {
				conn := hostDial(t, ends[0].Namespace, hostListen(t, ends[1].Namespace, ends[1].Addr(ipv6), net.ListenConfig{}), net.Dialer{})
				hostEcho(t, conn, 500_000)
				if c := hostConnection(t, agent); c.Negotiated != want || !strings.Contains(c.Reason, "the peer did not") {
					t.Errorf("with tcp_ecn %s and %s connecting: %+v, want %s", policy, ends[0].Name(), c, want)
				}
				must(t, conn.Close())
				eventually(t, 5*time.Second, "the table empties", func() bool { return hostStatus(t, agent).Connections == 0 })
			}
		}
	}
	if n := hostStatus(t, agent).Events["requests_sent"]; n != 0 {
		t.Errorf("the agent sent %d requests", n)
	}
}

func TestAgentsSpeakBothWaysAtOnce(t *testing.T) {
	t.Parallel()
	for name, prepare := range map[string]func(*network.Path) error{
		"listener older than the agent": func(*network.Path) error { return nil },
		"SYN cookies":                   func(p *network.Path) error { return p.Server.SetSysctl("net.ipv4.tcp_syncookies", "2") },
		"NAT on the host":               hostMasquerade,
		"bridge over veth": func(p *network.Path) error {
			return errors.Join(hostBridge(p.Client), hostBridge(p.Server), p.Configure())
		},
		"Accurate ECN where the kernel has it": func(p *network.Path) error {
			_, _ = p.Client.SetSysctl("net.ipv4.tcp_ecn", "3"), p.Server.SetSysctl("net.ipv4.tcp_ecn", "3")
			return nil
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := newPath(t, network.PathConfig{RTT: 4 * time.Millisecond, WANHop: hostFreezer()})
			must(t, prepare(p))
			address := hostListen(t, p.Server.Namespace, p.Server.IPv4, net.ListenConfig{})
			client, server := hostAgents(t, p)
			var dialer net.Dialer
			if strings.HasPrefix(name, "NAT") {
				dialer.LocalAddr = &net.TCPAddr{IP: hostHidden.AsSlice()}
			}
			hostEcho(t, hostDial(t, p.Client.Namespace, address, dialer), 500_000)
			hostWantACNS(t, client, server)
		})
	}
}

var hostHidden = netip.MustParseAddr("192.168.77.1")

// hostMasquerade gives the client an address that never appears on the wire.
func hostMasquerade(p *network.Path) error {
	loopback := network.Port{NS: p.Client.Namespace, Name: "lo"}
	return errors.Join(loopback.AddAddress(netip.PrefixFrom(hostHidden, 32)), p.Client.Port().Masquerade())
}

// hostBridge puts a bridge in the place of the host's interface, over it.
func hostBridge(h *network.Host) error {
	const lower = "lower"
	return errors.Join(
		h.WithLink(network.HostInterface, func(l netlink.Link) error {
			addresses, err := netlink.AddrList(l, netlink.FAMILY_ALL)
			for _, a := range addresses {
				err = errors.Join(err, netlink.AddrDel(l, &a))
			}
			return errors.Join(err, netlink.LinkSetDown(l), netlink.LinkSetName(l, lower), netlink.LinkSetUp(l))
		}),
		h.Bridge(network.HostInterface, lower),
	)
}

// The devices are made after the agents have started.
func TestAgentsOverTUN(t *testing.T) {
	t.Parallel()
	var agents [2]*daemon.Daemon
	var devices [2]*os.File
	addresses := [2]netip.Addr{netip.MustParseAddr("fd07::1"), netip.MustParseAddr("fd07::2")}
	var relays sync.WaitGroup
	t.Cleanup(relays.Wait)
	for i := range agents {
		ns := newNamespace(t, fmt.Sprint("host", i))
		agents[i] = startAgent(t, ns, "")
		tun := &netlink.Tuntap{
			LinkAttrs: netlink.LinkAttrs{Name: "tun0"}, Mode: netlink.TUNTAP_MODE_TUN,
			Flags: netlink.TUNTAP_NO_PI, Queues: 1, NonPersist: true,
		}
		must(t, ns.Do(func() error { return netlink.LinkAdd(tun) }))
		devices[i] = tun.Fds[0]
		closeAtEnd(t, devices[i].Close)
		must(t, errors.Join(ns.SetUp("tun0", true), network.Port{NS: ns, Name: "tun0"}.AddAddress(netip.PrefixFrom(addresses[i], 64))))
		eventually(t, time.Second, "the agent finds tun0", func() bool { return len(hostStatus(t, agents[i]).Interfaces) > 0 })
	}
	for i, from := range devices {
		// Wrapped, so that the copy is one read and one write a packet.
		relays.Go(func() { _, _ = io.Copy(struct{ io.Writer }{devices[1-i]}, struct{ io.Reader }{from}) })
	}
	hostEcho(t, hostDial(t, agents[0].NS, hostListen(t, agents[1].NS, addresses[1], net.ListenConfig{}), net.Dialer{}), 1_000_000)
	for _, d := range agents {
		if c := hostConnection(t, d); c.Negotiated != "acns" || c.Normal == 0 {
			t.Errorf("%s has %+v", d.NS.Name(), c)
		}
	}
}

func TestAgentsWithFastOpen(t *testing.T) {
	t.Parallel()
	p := newPath(t, network.PathConfig{RTT: hostRTT, WANHop: hostFreezer()})
	must(t, errors.Join(p.Client.SetSysctl("net.ipv4.tcp_fastopen", "1"), p.Server.SetSysctl("net.ipv4.tcp_fastopen", "2")))
	client, server := hostAgents(t, p)
	address := hostListen(t, p.Server.Namespace, p.Server.IPv4, net.ListenConfig{Control: hostOption(unix.TCP_FASTOPEN, 8)})
	for range 2 { // the first fetches the cookie
		conn := hostDial(t, p.Client.Namespace, address, net.Dialer{Control: hostOption(unix.TCP_FASTOPEN_CONNECT, 1)})
		hostEcho(t, conn, 500)
		hostEcho(t, conn, 50_000)
		hostWantACNS(t, client, server)
		must(t, conn.Close())
		eventually(t, 5*time.Second, "the tables empty", func() bool {
			return hostStatus(t, client).Connections+hostStatus(t, server).Connections == 0
		})
	}
	if n := hostCounter(t, p.Server.Namespace, "netstat", "TCPFastOpenPassive"); n != "1" {
		t.Errorf("%s connections used Fast Open, want 1", n)
	}
}

// hostCounter reads a TCP counter from a file of /proc/net.
func hostCounter(t *testing.T, ns *network.Namespace, file, name string) string {
	t.Helper()
	var text []byte
	must(t, ns.Do(func() (err error) { text, err = os.ReadFile("/proc/thread-self/net/" + file); return err }))
	lines := strings.Split(string(text), "\n")
	for i, line := range lines {
		for column, heading := range strings.Fields(line) {
			if heading == name && (strings.HasPrefix(line, "Tcp") || strings.HasPrefix(line, "MPTcp")) {
				return strings.Fields(lines[i+1])[column]
			}
		}
	}
	t.Fatalf("no %s in %s", name, file)
	return ""
}

func TestAgentsWithPortsReusedQuickly(t *testing.T) {
	t.Parallel()
	const connections = 200
	p := newPath(t, network.PathConfig{})
	client, server := hostAgents(t, p)
	address := hostListen(t, p.Server.Namespace, p.Server.IPv4, net.ListenConfig{})
	exchange := func() {
		// Another test's child would hold the port between its fork and its exec.
		syscall.ForkLock.RLock()
		defer syscall.ForkLock.RUnlock()
		conn := hostDial(t, p.Client.Namespace, address, net.Dialer{LocalAddr: &net.TCPAddr{Port: 4000}})
		hostEcho(t, conn, 3000)
		if tcp, ok := conn.(*net.TCPConn); ok {
			must(t, tcp.SetLinger(0))
		}
		must(t, conn.Close())
	}
	for range connections {
		exchange()
	}
	for _, d := range []*daemon.Daemon{client, server} {
		hostWantEvent(t, d, "negotiated_acns", connections)
		hostWantEvent(t, d, "normal_received", connections)
		eventually(t, 5*time.Second, "the table empties", func() bool { return hostStatus(t, d).Connections == 0 })
	}
}

func TestAgentWithAFullTable(t *testing.T) {
	t.Parallel()
	const size, connections = 16, 20
	for _, full := range []string{"client", "server"} {
		t.Run(full, func(t *testing.T) {
			t.Parallel()
			p := newPath(t, network.PathConfig{WANHop: hostFreezer()})
			small, large := p.Client, p.Server
			if full == "server" {
				small, large = large, small
			}
			agent := startAgent(t, small.Namespace, fmt.Sprint("max_connections: ", size))
			startAgent(t, large.Namespace, "")
			address := hostListen(t, p.Server.Namespace, p.Server.IPv4, net.ListenConfig{})
			for range connections {
				hostEcho(t, hostDial(t, p.Client.Namespace, address, net.Dialer{}), 50_000)
			}
			s := hostStatus(t, agent)
			if s.Connections != size || s.Events["table_full"] < connections-size || !strings.Contains(s.Problem, "max_connections") {
				t.Errorf("got %+v", s)
			}
		})
	}
}

// A hop is a user-space line, so checksums are computed before it and verified
// after it. Without one, aggregates of 64 kB travel whole from shim to shim.
func TestAgentsKeepEveryLengthIntact(t *testing.T) {
	t.Parallel()
	for name, cfg := range map[string]network.PathConfig{
		"no offloads": {NoOffloads: true, WANHop: hostFreezer()},
		"offloads":    {WANHop: hostFreezer()},
		"aggregates":  {},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := newPath(t, cfg)
			must(t, p.Client.SetSysctl("net.ipv4.tcp_timestamps", "0")) // leaves room for 1460 bytes
			client, server := hostAgents(t, p)
			for _, ipv6 := range []bool{false, true} {
				conn := hostDial(t, p.Client.Namespace, hostListen(t, p.Server.Namespace, p.Server.Addr(ipv6), net.ListenConfig{}), net.Dialer{})
				for length := 1; length <= 1460; length++ {
					hostEcho(t, conn, length)
				}
				hostEcho(t, conn, 2<<20)
				for _, d := range []*daemon.Daemon{client, server} {
					c, bad := hostConnection(t, d), hostCounter(t, d.NS, "snmp", "InCsumErrors")
					if c.Negotiated != "acns" || c.Normal+c.Freeze < 20 || bad != "0" {
						t.Errorf("%s has %s checksum errors and %+v", d.NS.Name(), bad, c)
					}
				}
				must(t, conn.Close())
				eventually(t, 5*time.Second, "the tables empty", func() bool {
					return hostStatus(t, client).Connections+hostStatus(t, server).Connections == 0
				})
			}
		})
	}
}
