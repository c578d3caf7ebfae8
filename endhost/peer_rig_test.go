package endhost

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"acns/config"
	"acns/endhost/internal/shim"
	wire "acns/endhost/internal/wiretest"
	"acns/internal/lab/network"
	"acns/internal/lab/roottest"
	"acns/protocol"
)

const peerMSS = 1000

// peerRig is a host with real TCP in a namespace of its own. The test plays its
// peer through a TUN device, packet by packet, with checksums verified both ways.
type peerRig struct {
	t     *testing.T
	ns    *network.Namespace
	host  *Host
	tun   *os.File
	index int
	peer  netip.AddrPort

	// The current connection.
	conn     *net.TCPConn
	dialed   chan error
	local    netip.AddrPort
	peerNext uint32
	acked    uint32
}

// peerTest runs a test with a fresh host in each IP version.
func peerTest(t *testing.T, test func(t *testing.T, r *peerRig)) {
	t.Helper()
	wire.Families(t, func(t *testing.T, host, peer netip.Addr) {
		t.Parallel()
		test(t, newPeerRig(t, host, peer))
	})
}

func newPeerRig(t *testing.T, host, peer netip.Addr) *peerRig {
	t.Helper()
	roottest.Require(t)
	ns, err := network.NewNamespace("host")
	noError(t, err)
	r := &peerRig{t: t, ns: ns, peer: netip.AddrPortFrom(peer, 80)}
	t.Cleanup(func() { noError(t, errors.Join(r.tun.Close(), ns.Close())) })
	noError(t, ns.Do(func() error { return r.makeTUN(host, peer) }))
	noError(t, ns.SetSysctl("net.ipv4.tcp_ecn", "1"))
	noError(t, ns.SetSysctl("net.ipv4.tcp_early_retrans", "0"))
	noError(t, ns.SetSysctl("net.ipv4.tcp_no_metrics_save", "1"))
	r.load(config.DefaultHost())
	return r
}

func (r *peerRig) load(cfg config.Host) {
	r.t.Helper()
	host, err := Load(cfg)
	noError(r.t, err)
	r.t.Cleanup(func() { noError(r.t, host.Close()) })
	r.host = host
	noError(r.t, r.ns.Do(func() error { return host.Attach(r.index, RawIP) }))
	noError(r.t, r.ns.SetSysctl("net.ipv4.tcp_congestion_control", host.Algorithms()[config.Cubic]))
}

// makeTUN gives the route a long timeout, so that a slow test causes no
// retransmission, and a window that lets a test send what it needs at once.
func (r *peerRig) makeTUN(host, peer netip.Addr) error {
	tun := &netlink.Tuntap{
		LinkAttrs: netlink.LinkAttrs{Name: "tun0"}, Mode: netlink.TUNTAP_MODE_TUN,
		Flags: netlink.TUNTAP_NO_PI, Queues: 1, NonPersist: true,
	}
	if err := netlink.LinkAdd(tun); err != nil {
		return err
	}
	r.tun, r.index = tun.Fds[0], tun.Index
	return errors.Join(
		netlink.LinkSetUp(tun),
		netlink.AddrAdd(tun, &netlink.Addr{IPNet: netlink.NewIPNet(host.AsSlice()), Flags: unix.IFA_F_NODAD}),
		netlink.RouteAdd(&netlink.Route{LinkIndex: tun.Index, Dst: netlink.NewIPNet(peer.AsSlice()), RtoMin: 20_000, RtoMinLock: true, InitCwnd: 40}),
	)
}

// read returns the host's next segment of the current connection.
func (r *peerRig) read() wire.Segment {
	r.t.Helper()
	noError(r.t, r.tun.SetReadDeadline(time.Now().Add(10*time.Second)))
	for {
		b := make([]byte, 2000)
		n, err := r.tun.Read(b)
		noError(r.t, err)
		if s, ok := wire.Parse(r.t, b[:n]); ok && s.Dst == r.peer {
			return s
		}
	}
}

func (r *peerRig) segment(flags protocol.TCPFlags) wire.Segment {
	return wire.Segment{Src: r.peer, Dst: r.local, Seq: r.peerNext, Ack: r.acked, Flags: flags}
}

func (r *peerRig) inject(s wire.Segment) {
	r.t.Helper()
	_, err := r.tun.Write(s.Packet())
	noError(r.t, err)
}

// dial starts a connection to a new port of the peer, and returns its SYN.
func (r *peerRig) dial(prepare func(fd int) error) wire.Segment {
	r.t.Helper()
	r.peer = netip.AddrPortFrom(r.peer.Addr(), r.peer.Port()+1)
	dialer := net.Dialer{Control: func(_, _ string, raw syscall.RawConn) (err error) {
		if prepare == nil {
			return nil
		}
		return errors.Join(raw.Control(func(fd uintptr) { err = prepare(int(fd)) }), err)
	}}
	ctx, cancel := context.WithCancel(r.t.Context())
	dialed, peer := make(chan error, 1), r.peer.String()
	var conn net.Conn
	go func() {
		defer close(dialed)
		dialed <- r.ns.Do(func() (err error) {
			if conn, err = dialer.DialContext(ctx, "tcp", peer); err == nil {
				r.conn, _ = conn.(*net.TCPConn)
				err = r.conn.SetLinger(0)
			}
			return err
		})
	}()
	r.t.Cleanup(func() {
		cancel()
		for range dialed {
			continue // A test need not complete the handshake.
		}
		if conn != nil {
			_ = conn.Close() // The test may have.
		}
	})
	r.dialed = dialed
	syn := r.read()
	r.local, r.acked, r.peerNext = syn.Src, syn.Seq+1, 1<<32-100
	return syn
}

// reply completes the handshake.
func (r *peerRig) reply(flags protocol.TCPFlags) {
	r.t.Helper()
	s := r.segment(flags)
	s.Options = []byte{2, 4, peerMSS >> 8, peerMSS & 0xff, 1, 1, 4, 2}
	r.inject(s)
	r.peerNext++
	noError(r.t, <-r.dialed)
	for r.read().Flags&wire.SYN != 0 {
		continue
	}
}

// open makes an ACNS connection whose first request has been answered.
func (r *peerRig) open() {
	r.t.Helper()
	r.dial(nil)
	r.reply(wire.Accept)
	r.ack(r.send(), 0)
}

// send makes the host send a segment of new data, and returns it.
func (r *peerRig) send() wire.Segment {
	r.t.Helper()
	_, err := r.conn.Write(wire.Payload(peerMSS))
	noError(r.t, err)
	return r.read()
}

// sendUntil acknowledges data until a segment has the given bits.
func (r *peerRig) sendUntil(bits protocol.Data) wire.Segment {
	r.t.Helper()
	for range 100 {
		s := r.send()
		if s.Bits == bits {
			return s
		}
		r.ack(s, 0)
	}
	r.t.Fatalf("no segment had %+v", bits)
	return wire.Segment{}
}

func (r *peerRig) ack(s wire.Segment, echo protocol.TCPFlags) {
	r.t.Helper()
	r.acked = s.End()
	r.inject(r.segment(wire.ACK | echo))
}

// report returns what the host says of the current connection.
func (r *peerRig) report() Connection {
	r.t.Helper()
	var all []Connection
	noError(r.t, r.ns.Do(func() (err error) { all, err = r.host.Connections(); return err }))
	for _, c := range all {
		if c.Local == r.local && c.Remote == r.peer {
			return c
		}
	}
	r.t.Fatalf("%v to %v is not among %+v", r.local, r.peer, all)
	return Connection{}
}

func (r *peerRig) wantMode(mode Mode, reason shim.Reason) {
	r.t.Helper()
	if c := r.report(); c.Mode != mode || c.Reason != reason.String() {
		r.t.Fatalf("the connection is %s (%s), want %s (%s)", c.Mode, c.Reason, mode, reason.String())
	}
}

func (r *peerRig) wantEvent(name string, want uint64) {
	r.t.Helper()
	counts, err := r.host.Events()
	noError(r.t, err)
	if got, ok := counts[name]; !ok || got != want {
		r.t.Fatalf("%s is %d, want %d; all: %v", name, got, want, counts)
	}
}

func (r *peerRig) wantTracked(want int) {
	r.t.Helper()
	if got, err := r.host.Tracked(); err != nil || got != want {
		r.t.Fatalf("the table has %d entries (%v), want %d", got, err, want)
	}
}

// marksSeenByTCP returns how many segments TCP believes were marked.
func (r *peerRig) marksSeenByTCP() uint32 {
	r.t.Helper()
	return r.info().Delivered_ce
}

func (r *peerRig) info() (info *unix.TCPInfo) {
	r.t.Helper()
	r.control(func(fd int) (err error) {
		info, err = unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO)
		return err
	})
	return info
}

func (r *peerRig) control(fn func(fd int) error) {
	r.t.Helper()
	raw, err := r.conn.SyscallConn()
	noError(r.t, err)
	noError(r.t, raw.Control(func(fd uintptr) { err = fn(int(fd)) }))
	noError(r.t, err)
}

func peerAlgorithm(name string) func(fd int) error {
	return func(fd int) error { return unix.SetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION, name) }
}
