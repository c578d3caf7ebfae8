package bench

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"runtime"
	"slices"
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"acns/internal/lab/network"
	"acns/marker"
)

// MaxDownloads is the most downloads at once. Each takes a port of the client's,
// and the kernel is slow to find one once the even ones are gone.
const MaxDownloads = 30_000

// rampUp is the time over which downloads begin. Their first windows then take
// half of the rate at most, and do not all meet in one queue.
func rampUp(rate marker.Rate, flows int) time.Duration {
	const firstWindow = 10
	return max(time.Second, 2*timeOfFrames(firstWindow*flows, rate))
}

func timeOfFrames(frames int, rate marker.Rate) time.Duration {
	return time.Duration(frames) * frameBytes * time.Second / time.Duration(rate)
}

// downloads is bulk CUBIC from a path's server to its client. Both ends wake
// once for each chunk, however the packets are bunched, so that the hosts' work
// depends little on the router.
type downloads struct {
	servers, clients []*net.TCPConn // in pairs
	chunk            []byte
	stopping         atomic.Bool
	group            errgroup.Group
}

// tally is what the kernel has counted of downloads since they began.
type tally struct {
	Received   []uint64      // bytes of each
	Resent     uint64        // segments
	Twice      uint64        // those of them that the receivers had already
	RoundTrips time.Duration // the sum of the senders' smoothed ones, at present
}

// chunkSize is a quarter of a second of a flow's share. The least keeps segments
// full, and the most leaves room in a new connection's receive buffer.
func chunkSize(rate marker.Rate, flows int) int {
	const least, most = 4 << 10, 32 << 10
	return int(min(max(rate/marker.Rate(4*max(flows, 1)), least), most))
}

// startDownloads returns once all have begun. They are to share a rate.
func startDownloads(ctx context.Context, path *network.Path, flows int, rate marker.Rate) (*downloads, error) {
	d := &downloads{chunk: make([]byte, chunkSize(rate, flows))}
	if err := d.connect(ctx, path, flows); err != nil {
		return nil, errors.Join(err, d.stop())
	}
	d.begin(rampUp(rate, flows))
	return d, nil
}

func (d *downloads) begin(over time.Duration) {
	began := time.Now()
	for i := range d.servers {
		time.Sleep(time.Until(began.Add(over * time.Duration(i) / time.Duration(len(d.servers)))))
		d.run(func() error { return d.send(d.servers[i]) })
		d.run(func() error { return d.discard(d.clients[i]) })
	}
}

func (d *downloads) connect(ctx context.Context, path *network.Path, flows int) error {
	var listener *net.TCPListener
	err := path.Server.Do(func() (err error) {
		lc := net.ListenConfig{KeepAlive: -1, Control: func(_, _ string, c syscall.RawConn) error {
			return withFD(c, func(fd int) error {
				return errors.Join(
					unix.SetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION, cubic),
					unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, len(d.chunk)))
			})
		}}
		lc.SetMultipathTCP(false)
		listener, err = as[*net.TCPListener](lc.Listen(ctx, "tcp", netip.AddrPortFrom(path.Server.IPv4, 0).String()))
		return err
	})
	if err != nil {
		return err
	}
	defer listener.Close()
	dialer := net.Dialer{Timeout: setupTimeout, KeepAlive: -1, Control: func(_, _ string, c syscall.RawConn) error {
		return withFD(c, func(fd int) error { return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVLOWAT, len(d.chunk)) })
	}}
	return path.Client.Do(func() error {
		for range flows {
			client, err := as[*net.TCPConn](dialer.DialContext(ctx, "tcp", listener.Addr().String()))
			if err != nil {
				return err
			}
			d.clients = append(d.clients, client)
			if err := listener.SetDeadline(time.Now().Add(setupTimeout)); err != nil {
				return err
			}
			server, err := listener.AcceptTCP()
			if err != nil {
				return err
			}
			d.servers = append(d.servers, server)
		}
		return nil
	})
}

func (d *downloads) run(end func() error) {
	d.group.Go(func() error {
		if err := end(); !d.stopping.Load() {
			return fmt.Errorf("a download broke: %w", err)
		}
		return nil
	})
}

func (d *downloads) send(conn *net.TCPConn) error {
	raw, err := conn.SyscallConn()
	if err = errors.Join(err, conn.SetNoDelay(false)); err != nil { // the end of a chunk waits for the next
		return err
	}
	return d.pump(raw.Write, unix.SYS_SENDTO, unix.MSG_NOSIGNAL)
}

// discard has the kernel throw away what arrives, without copying it.
func (d *downloads) discard(conn *net.TCPConn) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	return d.pump(raw.Read, unix.SYS_RECVFROM, unix.MSG_TRUNC)
}

// pump moves chunks until the connection ends. On a machine that cannot fill the
// link, ordinary reads and writes would never have to wait: each goroutine would
// use up its time slice, and Go would start a thread for each slow call.
func (d *downloads) pump(whenReady func(func(fd uintptr) (done bool)) error, call, flags uintptr) error {
	var failure error
	err := whenReady(func(fd uintptr) bool {
		for !d.stopping.Load() {
			n, _, errno := unix.RawSyscall6(call, fd, uintptr(unsafe.Pointer(&d.chunk[0])), uintptr(len(d.chunk)), flags, 0, 0)
			switch {
			case errno == unix.EAGAIN:
				return false
			case errno != 0:
				failure = errno
				return true
			case n == 0:
				failure = io.ErrUnexpectedEOF
				return true
			}
			runtime.Gosched()
		}
		return true
	})
	return errors.Join(err, failure)
}

func (d *downloads) tally() (tally, error) {
	t := tally{Received: make([]uint64, len(d.clients))}
	for i := range d.clients {
		client, clientErr := tcpInfo(d.clients[i])
		server, serverErr := tcpInfo(d.servers[i])
		if err := errors.Join(clientErr, serverErr); err != nil {
			return tally{}, err
		}
		if client.State != unix.BPF_TCP_ESTABLISHED || server.State != unix.BPF_TCP_ESTABLISHED {
			return tally{}, errors.New("a download broke")
		}
		t.Received[i] = client.Bytes_received
		t.Resent += uint64(server.Total_retrans)
		t.Twice += uint64(server.Dsack_dups)
		t.RoundTrips += time.Duration(server.Rtt) * time.Microsecond
	}
	return t, nil
}

func (d *downloads) stop() error {
	d.stopping.Store(true)
	return errors.Join(reset(slices.Concat(d.servers, d.clients)), d.group.Wait())
}
