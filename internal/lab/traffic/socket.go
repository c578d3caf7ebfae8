// Package traffic sends TCP and QUIC transfers, UDP streams and the traffic of some real
// programs between the lab's hosts, through ordinary kernel sockets.
package traffic

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"syscall"

	"golang.org/x/sys/unix"

	"acns/internal/lab/network"
)

// Ends says between whom traffic flows, and how it is marked.
type Ends struct {
	Client, Server *network.Host
	IPv6           bool
	// Port is the server's port. Zero picks a free one.
	Port uint16
	// Download makes the server the sender. The client still speaks first.
	Download bool
	DSCP     uint8
}

func (e Ends) serverAddr() netip.AddrPort { return netip.AddrPortFrom(e.Server.Addr(e.IPv6), e.Port) }

// socketHook prepares a socket before it connects or listens, which is when the kernel
// decides whether to negotiate ECN.
type socketHook func(network, address string, c syscall.RawConn) error

// listenTCP opens the server's socket, and notes the port that it got.
func listenTCP(ctx context.Context, ends *Ends, prepare socketHook) (listener net.Listener, err error) {
	err = ends.Server.Do(func() (err error) {
		lc := net.ListenConfig{Control: prepare, KeepAlive: -1}
		lc.SetMultipathTCP(false)
		listener, err = lc.Listen(ctx, "tcp", ends.serverAddr().String())
		return err
	})
	if err != nil {
		return nil, err
	}
	if addr, ok := listener.Addr().(*net.TCPAddr); ok {
		ends.Port = addr.AddrPort().Port()
	}
	return listener, nil
}

func dialTCP(ctx context.Context, ends Ends, prepare socketHook) (conn net.Conn, err error) {
	err = ends.Client.Do(func() (err error) {
		d := net.Dialer{Control: prepare, KeepAlive: -1}
		conn, err = d.DialContext(ctx, "tcp", ends.serverAddr().String())
		return err
	})
	return conn, err
}

// options returns a hook that sets the DSCP, and the congestion control unless that is empty.
func (e Ends) options(congestion string) socketHook {
	return func(_, _ string, c syscall.RawConn) error {
		return control(c, func(fd int) error {
			level, option := unix.IPPROTO_IP, unix.IP_TOS
			if e.IPv6 {
				level, option = unix.IPPROTO_IPV6, unix.IPV6_TCLASS
			}
			if err := unix.SetsockoptInt(fd, level, option, int(e.DSCP)<<2); err != nil || congestion == "" {
				return err
			}
			err := unix.SetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION, congestion)
			if errors.Is(err, unix.ENOENT) {
				return fmt.Errorf("this kernel lacks the congestion control %q: %w", congestion, errors.ErrUnsupported)
			}
			return err
		})
	}
}

func control(c syscall.RawConn, fn func(fd int) error) error {
	var inner error
	if err := c.Control(func(fd uintptr) { inner = fn(int(fd)) }); err != nil {
		return err
	}
	return inner
}
