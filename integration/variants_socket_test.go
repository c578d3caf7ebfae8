package integration

import (
	"errors"
	"io"
	"net"
	"net/netip"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"acns/internal/lab/frame"
	"acns/internal/lab/network"
	"acns/protocol"
)

var baseVariants = []string{"cubic", "cdg", "htcp", "dstar"}

// variantSocket is a connection to a server that discards all it gets.
type variantSocket struct {
	t    *testing.T
	conn net.Conn
	fd   int
}

func dialVariantSocket(t *testing.T, p *network.Path) *variantSocket {
	t.Helper()
	var listener net.Listener
	must(t, p.Server.Do(func() (err error) {
		var lc net.ListenConfig
		lc.SetMultipathTCP(false)
		listener, err = lc.Listen(t.Context(), "tcp", netip.AddrPortFrom(p.Server.IPv4, 0).String())
		return err
	}))
	defer listener.Close()
	s := &variantSocket{t: t}
	must(t, p.Client.Do(func() (err error) {
		s.conn, err = new(net.Dialer).DialContext(t.Context(), "tcp", listener.Addr().String())
		return err
	}))
	sink, err := listener.Accept()
	must(t, err)
	drained := make(chan struct{})
	go func() {
		defer close(drained)
		_, _ = io.Copy(io.Discard, sink)
	}()
	closeAtEnd(t, func() error {
		err := errors.Join(s.conn.Close(), sink.Close())
		<-drained
		return err
	})
	must(t, s.conn.SetDeadline(time.Now().Add(time.Minute)))
	tcp, ok := s.conn.(*net.TCPConn)
	if !ok {
		t.Fatalf("dialled a %T", s.conn)
	}
	raw, err := tcp.SyscallConn()
	must(t, err)
	must(t, raw.Control(func(fd uintptr) { s.fd = int(fd) }))
	return s
}

func (s *variantSocket) info() *unix.TCPInfo {
	s.t.Helper()
	info, err := unix.GetsockoptTCPInfo(s.fd, unix.IPPROTO_TCP, unix.TCP_INFO)
	must(s.t, err)
	return info
}

func (s *variantSocket) write(size int) {
	s.t.Helper()
	_, err := s.conn.Write(make([]byte, size))
	must(s.t, err)
}

func (s *variantSocket) flush() {
	s.t.Helper()
	eventually(s.t, 20*time.Second, "all is acknowledged", func() bool {
		info := s.info()
		return info.Unacked == 0 && info.Notsent_bytes == 0
	})
}

func TestVariantChangesInMidFlow(t *testing.T) {
	t.Parallel()
	p := newPath(t, network.PathConfig{RTT: 10 * time.Millisecond, WANHop: lossyHop(0.005)})
	startRouter(t, p.Router.Namespace, shapeWAN("10mbit"))
	startAgent(t, p.Server.Namespace, "")
	agent := startAgent(t, p.Client.Namespace, "")
	names := hostStatus(t, agent).Algorithms
	s := dialVariantSocket(t, p)
	s.write(100_000)

	for _, variant := range []string{"dstar", "", "cdg", "htcp", "", "cubic"} {
		name := names[variant]
		if variant == "" {
			name = "reno"
		}
		s.write(50_000)
		must(t, unix.SetsockoptString(s.fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION, name))
		s.write(200_000)
		s.flush()
		connections := hostConnections(t, agent)
		if variant != "" && (len(connections) != 1 || connections[0].Variant != variant) {
			t.Errorf("after the change to %s the agent reports %+v", name, connections)
		}
	}
}

func TestVariantRestartsAfterAPause(t *testing.T) {
	t.Parallel()
	p := newPath(t, network.PathConfig{RTT: 10 * time.Millisecond})
	startAgent(t, p.Client.Namespace, "acns: false")
	s := dialVariantSocket(t, p)
	s.write(500_000)
	s.flush()
	before := s.info().Snd_cwnd

	for _, sysctl := range []string{"0", "1"} {
		must(t, p.Client.SetSysctl("net.ipv4.tcp_slow_start_after_idle", sysctl))
		time.Sleep(3 * time.Duration(s.info().Rto) * time.Microsecond)
		s.write(1)
		if after := s.info().Snd_cwnd; (after <= before/2) != (sysctl == "1") {
			t.Errorf("tcp_slow_start_after_idle = %s: a pause took the window from %d to %d", sysctl, before, after)
		}
	}
}

func TestVariantGivesUpAWindowThatItDoesNotUse(t *testing.T) {
	t.Parallel()
	p := newPath(t, network.PathConfig{RTT: 10 * time.Millisecond})
	startAgent(t, p.Client.Namespace, "acns: false")
	s := dialVariantSocket(t, p)
	s.write(500_000)
	s.flush()
	before := s.info().Snd_cwnd
	// A write every 20 ms is no pause.
	eventually(t, 5*time.Second, "the window decays", func() bool {
		s.write(100)
		return s.info().Snd_cwnd <= before/3
	})
}

// The kernel names the cause of a decrease only by the states it goes through.
func TestVariantTellsItsSignalsApart(t *testing.T) {
	t.Parallel()
	var drop, mark atomic.Int32 // data packets to come
	take := func(n *atomic.Int32) bool { return n.Load() > 0 && n.Add(-1) >= 0 }
	data := network.Meddle(func(f frame.Frame) bool {
		if len(f.Body()) == 0 {
			return true
		}
		if take(&mark) {
			f.SetECN(protocol.CE)
		}
		return !take(&drop)
	})
	p := newPath(t, network.PathConfig{RTT: 20 * time.Millisecond, WANHop: network.Hop{Up: data}})
	must(t, p.Client.SetSysctl("net.ipv4.tcp_ecn", "1"))
	must(t, p.Client.SetSysctl("net.ipv4.tcp_slow_start_after_idle", "0"))
	agent := startAgent(t, p.Client.Namespace, "acns: false")
	s := dialVariantSocket(t, p)
	s.write(150_000)
	s.flush()

	for _, c := range []struct {
		event  string
		count  *atomic.Int32
		amount int32
		size   int
	}{
		{"loss_decrease", &drop, 1, 20_000},
		{"mark_decrease", &mark, 1, 20_000},
		{"timeout", &drop, 2, 1000}, // the segment and its tail loss probe
	} {
		window, before := s.info().Snd_cwnd, hostStatus(t, agent).Events
		c.count.Store(c.amount)
		s.write(c.size)
		s.flush()
		if got := hostStatus(t, agent).Events[c.event] - before[c.event]; got == 0 {
			t.Errorf("%s was not counted", c.event)
		}
		if threshold := s.info().Snd_ssthresh; threshold > window*8/10 || threshold < window*4/10 {
			t.Errorf("%s: the threshold is %d, from a window of %d", c.event, threshold, window)
		}
		s.write(10_000) // ends the episode
		s.flush()
	}
}
