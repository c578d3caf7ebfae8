package integration

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"acns/internal/lab/daemon"
	"acns/internal/lab/frame"
	"acns/internal/lab/network"
	"acns/internal/status"
	"acns/internal/status/control"
	"acns/protocol"
)

const (
	hostRate = 10 // Mbit/s
	hostRTT  = rigRTT
)

// hostPath returns a path whose upload is shaped by a plain FIFO.
func hostPath(t *testing.T, cfg network.PathConfig) *network.Path {
	t.Helper()
	cfg.RTT = hostRTT
	p := newPath(t, cfg)
	must(t, p.ISP.WAN().Shape(network.Queue{Rate: hostRate * mbit, Buffer: 100_000}))
	return p
}

// hostAgents starts an agent at each end.
func hostAgents(t *testing.T, p *network.Path) (client, server *daemon.Daemon) {
	t.Helper()
	return startAgent(t, p.Client.Namespace, ""), startAgent(t, p.Server.Namespace, "")
}

// hostFreezer stands in for a router that answers every request with a freeze.
func hostFreezer() network.Hop {
	freeze := network.Meddle(func(f frame.Frame) bool {
		f.SetECN(f.Bits().Raise(protocol.Freeze).ECN)
		return true
	})
	return network.Hop{Up: freeze, Down: freeze}
}

func hostStatus(t *testing.T, d *daemon.Daemon) status.Host {
	t.Helper()
	s, err := control.Client{Path: d.Control}.Host(t.Context())
	must(t, err)
	return s
}

func hostConnections(t *testing.T, d *daemon.Daemon) []status.Connection {
	t.Helper()
	all, err := control.Client{Path: d.Control}.Connections(t.Context(), 0)
	must(t, err)
	return all
}

// hostConnection returns the agent's only connection.
func hostConnection(t *testing.T, d *daemon.Daemon) status.Connection {
	t.Helper()
	all := hostConnections(t, d)
	if len(all) != 1 {
		t.Fatalf("%s has these connections, want one: %+v", d.NS.Name(), all)
	}
	return all[0]
}

// hostWantEvent waits until the agent has counted an event n times or more.
func hostWantEvent(t *testing.T, d *daemon.Daemon, event string, n uint64) {
	t.Helper()
	for deadline := time.Now().Add(10 * time.Second); ; time.Sleep(50 * time.Millisecond) {
		events := hostStatus(t, d).Events
		if events[event] >= n {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("%s did not count %s %d times: %v", d.NS.Name(), event, n, events)
		}
	}
}

// hostSettings returns the sysctls that an agent changes.
func hostSettings(t *testing.T, ns *network.Namespace) (settings [2]string) {
	t.Helper()
	for i, key := range []string{"net.ipv4.tcp_congestion_control", "net.ipv4.tcp_ecn"} {
		value, err := ns.Sysctl(key)
		must(t, err)
		settings[i] = value
	}
	return settings
}

// socketControl sets a socket up before it connects or listens.
type socketControl func(network, address string, raw syscall.RawConn) error

// hostOption returns a function for net.Dialer that sets a TCP option.
func hostOption(option, value int) socketControl {
	return func(_, _ string, raw syscall.RawConn) (err error) {
		failed := raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, option, value) })
		return errors.Join(failed, err)
	}
}

// hostListen starts a server that sends back whatever it gets.
func hostListen(t *testing.T, ns *network.Namespace, addr netip.Addr, cfg net.ListenConfig) (address string) {
	t.Helper()
	cfg.SetMultipathTCP(false)
	return hostAcceptAs(t, ns, addr, cfg, echoAll)
}

// hostAccept starts a server that calls serve for each connection.
func hostAccept(t *testing.T, ns *network.Namespace, addr netip.Addr, serve func(net.Conn) error) (address string) {
	t.Helper()
	var cfg net.ListenConfig
	cfg.SetMultipathTCP(false)
	return hostAcceptAs(t, ns, addr, cfg, serve)
}

func hostAcceptAs(t *testing.T, ns *network.Namespace, addr netip.Addr, cfg net.ListenConfig, serve func(net.Conn) error) (address string) {
	t.Helper()
	var l net.Listener
	must(t, ns.Do(func() (err error) {
		l, err = cfg.Listen(t.Context(), "tcp", netip.AddrPortFrom(addr, 0).String())
		return err
	}))
	var group errgroup.Group
	group.Go(func() error {
		for {
			conn, err := l.Accept()
			if err != nil {
				return err
			}
			group.Go(func() error {
				defer context.AfterFunc(t.Context(), func() { _ = conn.Close() })()
				return errors.Join(serve(conn), conn.Close())
			})
		}
	})
	t.Cleanup(func() {
		must(t, l.Close())
		_ = group.Wait() // Its clients notice a server that fails.
	})
	return l.Addr().String()
}

func hostDial(t *testing.T, ns *network.Namespace, address string, dialer net.Dialer) (conn net.Conn) {
	t.Helper()
	dialer.Timeout = 20 * time.Second
	must(t, ns.Do(func() (err error) {
		conn, err = dialer.DialContext(t.Context(), "tcp", address)
		return err
	}))
	t.Cleanup(func() { _ = conn.Close() }) // The test may have.
	return conn
}

// hostEcho sends size bytes to a hostListen server while it checks those that
// come back, so data flows both ways at once.
func hostEcho(t *testing.T, conn net.Conn, size int) {
	t.Helper()
	must(t, checkEcho(conn, size))
}

func checkEcho(conn net.Conn, size int) error {
	sent, got := make([]byte, size), make([]byte, size)
	_, err := rand.Read(sent)
	if err = errors.Join(err, conn.SetDeadline(time.Now().Add(30*time.Second))); err != nil {
		return err
	}
	var writer errgroup.Group
	writer.Go(func() error { _, err := conn.Write(sent); return err })
	if _, err = io.ReadFull(conn, got); err == nil && !bytes.Equal(got, sent) {
		err = fmt.Errorf("%d bytes came back changed", size)
	}
	return errors.Join(err, writer.Wait())
}
