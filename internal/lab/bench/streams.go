package bench

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"acns/internal/status/control"
)

const (
	streamCount = 4
	blockSize   = 128 << 10 // of each read and write, as iperf3's
	// setupTimeout bounds a load's start on a path that carries nothing.
	setupTimeout = 30 * time.Second
)

// streams is bulk TCP. Unlike the lab's transfers it does not look at what it
// receives, which would slow the baseline.
type streams struct {
	senders, receivers []*net.TCPConn
	received           atomic.Uint64
	stopping           atomic.Bool
	group              errgroup.Group
}

// startStreams uses the agent's congestion control if the rig has agents, and
// the kernel's CUBIC if not.
func startStreams(ctx context.Context, r *rig) (load, error) {
	s := &streams{}
	if err := s.connect(ctx, r); err != nil {
		return nil, errors.Join(err, s.stop())
	}
	for i := range s.senders {
		s.pump(s.senders[i].Write, new(atomic.Uint64))
		s.pump(s.receivers[i].Read, &s.received)
	}
	return s, nil
}

func (s *streams) connect(ctx context.Context, r *rig) error {
	var listener *net.TCPListener
	err := r.receiver.Do(func() (err error) {
		lc := net.ListenConfig{KeepAlive: -1}
		lc.SetMultipathTCP(false)
		listener, err = as[*net.TCPListener](lc.Listen(ctx, "tcp", receiverAddr.String()+":0"))
		return err
	})
	if err != nil {
		return err
	}
	defer listener.Close()
	if err := listener.SetDeadline(time.Now().Add(setupTimeout)); err != nil {
		return err
	}
	dialer := net.Dialer{Timeout: setupTimeout, KeepAlive: -1}
	if len(r.agents) == 0 {
		dialer.Control = func(_, _ string, c syscall.RawConn) error {
			return withFD(c, func(fd int) error { return unix.SetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION, cubic) })
		}
	}
	for range streamCount {
		err := r.sender.Do(func() error {
			sender, err := as[*net.TCPConn](dialer.DialContext(ctx, "tcp", listener.Addr().String()))
			if err != nil {
				return err
			}
			s.senders = append(s.senders, sender)
			receiver, err := listener.AcceptTCP()
			if err == nil {
				s.receivers = append(s.receivers, receiver)
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	if len(r.agents) == 0 {
		return nil
	}
	return s.checkNegotiated(ctx, control.Client{Path: r.agents[0].Control})
}

// checkNegotiated keeps the benchmark from crediting ACNS with plain TCP's
// speed.
func (s *streams) checkNegotiated(ctx context.Context, agent control.Client) error {
	connections, err := agent.Connections(ctx, 0)
	if err != nil {
		return err
	}
	negotiated := map[string]string{}
	for _, c := range connections {
		negotiated[c.Local.String()] = c.Negotiated
	}
	for _, sender := range s.senders {
		if got := negotiated[sender.LocalAddr().String()]; got != "acns" {
			return fmt.Errorf("the connection from %s did not negotiate ACNS: the agent reports %q", sender.LocalAddr(), got)
		}
	}
	return nil
}

func (s *streams) pump(move func([]byte) (int, error), moved *atomic.Uint64) {
	s.group.Go(func() error {
		for block := make([]byte, blockSize); ; {
			n, err := move(block)
			if s.stopping.Load() {
				return nil
			}
			if err != nil {
				return err
			}
			moved.Add(uint64(n))
		}
	})
}

func (s *streams) progress() (progress, error) {
	p := progress{bytes: s.received.Load()}
	for _, sender := range s.senders {
		info, err := tcpInfo(sender)
		if err != nil {
			return progress{}, err
		}
		p.retransmits += uint64(info.Total_retrans)
	}
	return p, nil
}

func (s *streams) stop() error {
	s.stopping.Store(true)
	return errors.Join(reset(append(s.senders, s.receivers...)), s.group.Wait())
}

// reset closes connections, and leaves nothing in flight to disturb the next measurement.
func reset(conns []*net.TCPConn) error {
	var errs []error
	for _, conn := range conns {
		errs = append(errs, conn.SetLinger(0), conn.Close())
	}
	return errors.Join(errs...)
}

func tcpInfo(conn *net.TCPConn) (info *unix.TCPInfo, err error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	err = withFD(raw, func(fd int) (err error) {
		info, err = unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO)
		return err
	})
	return info, err
}

func withFD(c syscall.RawConn, fn func(fd int) error) error {
	var inner error
	err := c.Control(func(fd uintptr) { inner = fn(int(fd)) })
	return errors.Join(err, inner)
}

// as gives a socket of the net package its concrete type.
func as[Socket any](socket interface{ Close() error }, err error) (Socket, error) {
	concrete, ok := socket.(Socket)
	if err == nil && !ok {
		err = errors.Join(fmt.Errorf("unexpected socket of type %T", socket), socket.Close())
	}
	return concrete, err
}
