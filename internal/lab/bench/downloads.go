package bench

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"acns/internal/lab/network"
	"acns/marker"
)

// MaxDownloads is the most downloads at once. Each takes a port of the client's,
// and the kernel is slow to find one once the even ones are gone.
const MaxDownloads = 30_000

// rampUp is the time over which downloads begin, so that their first windows do
// not all meet in one queue.
const rampUp = time.Second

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
	received  []uint64 // bytes of each
	resent    uint64   // segments
	roundTrip time.Duration
}

// chunkSize is a quarter of a second of a flow's share. The least keeps segments
// full, and the most leaves room in a new connection's receive buffer.
func chunkSize(rate marker.Rate, flows int) int {
	const least, most = 8 << 10, 32 << 10
	return int(min(max(rate/marker.Rate(4*max(flows, 1)), least), most))
}

// startDownloads returns once all have begun. They are to share a rate.
func startDownloads(ctx context.Context, path *network.Path, flows int, rate marker.Rate) (*downloads, error) {
	d := &downloads{chunk: make([]byte, chunkSize(rate, flows))}
	if err := d.connect(ctx, path, flows); err != nil {
		return nil, errors.Join(fmt.Errorf("connect download %d of %d: %w", len(d.servers)+1, flows, err), d.stop())
	}
	began := time.Now()
	for i := range flows {
		time.Sleep(time.Until(began.Add(rampUp / time.Duration(flows) * time.Duration(i))))
		d.run(func() error { return d.send(d.servers[i]) })
		d.run(func() error { return d.discard(d.clients[i]) })
	}
	return d, nil
}

func (d *downloads) connect(ctx context.Context, path *network.Path, flows int) error {
	var listener *net.TCPListener
	err := path.Server.Do(func() (err error) {
		lc := net.ListenConfig{KeepAlive: -1, Control: func(_, _ string, c syscall.RawConn) error {
			return withFD(c, func(fd int) error {
				return errors.Join(
					unix.SetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION, cubic),
					unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, 2*len(d.chunk)))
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
	err := conn.SetNoDelay(false) // the end of a chunk waits for the next
	for err == nil {
		_, err = conn.Write(d.chunk)
	}
	return err
}

// discard has the kernel throw away what arrives, without copying it.
func (d *downloads) discard(conn *net.TCPConn) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	var failure error
	err = raw.Read(func(fd uintptr) (done bool) {
		for {
			n, _, err := unix.Recvfrom(int(fd), d.chunk, unix.MSG_TRUNC)
			switch {
			case errors.Is(err, unix.EAGAIN):
				return false
			case err != nil:
				failure = err
				return true
			case n == 0:
				failure = io.ErrUnexpectedEOF
				return true
			}
		}
	})
	return errors.Join(err, failure)
}

// tally also gives the mean of the senders' smoothed round-trip times.
func (d *downloads) tally() (tally, error) {
	t := tally{received: make([]uint64, len(d.clients))}
	for i := range d.clients {
		client, clientErr := tcpInfo(d.clients[i])
		server, serverErr := tcpInfo(d.servers[i])
		if err := errors.Join(clientErr, serverErr); err != nil {
			return tally{}, err
		}
		t.received[i] = client.Bytes_received
		t.resent += uint64(server.Total_retrans)
		t.roundTrip += time.Duration(server.Rtt) * time.Microsecond / time.Duration(len(d.servers))
	}
	return t, nil
}

func (d *downloads) stop() error {
	d.stopping.Store(true)
	return errors.Join(reset(slices.Concat(d.servers, d.clients)), d.group.Wait())
}
