package traffic

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// MinDatagram is the payload that holds a datagram's number and send time.
const MinDatagram = 12

// maxArrivals bounds what a Stream remembers of single datagrams.
const maxArrivals = 1 << 20

// UDP describes a stream of datagrams that heeds no congestion signal.
type UDP struct {
	Ends
	Size     int // bytes of payload, at least MinDatagram
	Interval time.Duration
	Burst    int // datagrams sent together at each interval; zero is one
	Scan     int // ports that the datagrams go to in turn, of which one has a receiver; zero is one
}

// MaxScan is the most ports of a scan. They lie from firstScanned up, above those of
// the lab's servers and below the ephemeral ones.
const MaxScan, firstScanned = 10_000, 20_000

// Probe returns a ping-like stream: small and sparse.
func Probe(ends Ends) UDP { return UDP{Ends: ends, Size: 32, Interval: 20 * time.Millisecond} }

// Arrival is one datagram that got through.
type Arrival struct {
	Sent  time.Time
	Delay time.Duration // one way, to the receiving kernel's timestamp
}

// Stream is a running UDP stream.
type Stream struct {
	cfg            UDP
	client, server *net.UDPConn
	stopSending    context.CancelFunc
	sending, all   sync.WaitGroup

	mu             sync.Mutex
	sent, received int64
	// The datagrams sent before Mark, and those of the later ones that arrived.
	marked, receivedSinceMark int64
	arrivals                  []Arrival
}

// StartUDP starts a stream. The end of ctx stops the sender.
func StartUDP(ctx context.Context, cfg UDP) (*Stream, error) {
	if cfg.Size < MinDatagram || cfg.Interval <= 0 {
		return nil, fmt.Errorf("a UDP stream needs an interval and at least %d bytes a datagram", MinDatagram)
	}
	client, server, err := openUDP(ctx, &cfg.Ends)
	if err != nil {
		return nil, err
	}
	s := &Stream{cfg: cfg, client: client, server: server}
	ctx, s.stopSending = context.WithCancel(ctx)
	if cfg.Download {
		s.all.Go(func() { s.receive(s.client) })
		s.sending.Go(func() { s.answer(ctx) })
	} else {
		s.all.Go(func() { s.receive(s.server) })
		s.sending.Go(func() { s.send(ctx, s.client, s.cfg.serverAddr()) })
	}
	return s, nil
}

// openUDP opens a socket on each end, and notes the port that the server got.
func openUDP(ctx context.Context, ends *Ends) (client, server *net.UDPConn, err error) {
	err = ends.Server.Do(func() (err error) {
		server, err = listenUDP(ctx, *ends, ends.serverAddr())
		return err
	})
	if err != nil {
		return nil, nil, err
	}
	err = ends.Client.Do(func() (err error) {
		client, err = listenUDP(ctx, *ends, netip.AddrPortFrom(ends.Client.Addr(ends.IPv6), 0))
		return err
	})
	if err != nil {
		return nil, nil, errors.Join(err, server.Close())
	}
	if addr, ok := server.LocalAddr().(*net.UDPAddr); ok {
		ends.Port = addr.AddrPort().Port()
	}
	return client, server, nil
}

func listenUDP(ctx context.Context, ends Ends, at netip.AddrPort) (*net.UDPConn, error) {
	lc := net.ListenConfig{Control: ends.options("")}
	conn, err := lc.ListenPacket(ctx, "udp", at.String())
	if err != nil {
		return nil, err
	}
	udp, ok := conn.(*net.UDPConn)
	if !ok {
		return nil, errors.Join(errors.New("not a UDP socket"), conn.Close())
	}
	raw, err := udp.SyscallConn()
	if err == nil {
		// A datagram in a queue is still charged to its socket. Large buffers
		// keep that from slowing the sender, and a slow reader from losing any.
		const buffer = 16 << 20
		err = control(raw, func(fd int) error {
			return errors.Join(
				unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, buffer),
				unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, buffer),
				unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS_NEW, 1))
		})
	}
	if err != nil {
		return nil, errors.Join(err, udp.Close())
	}
	return udp, nil
}

// answer sends a download once the client's greeting, which opens any NAT on
// the way, has told the server where to.
func (s *Stream) answer(ctx context.Context) {
	for ctx.Err() == nil {
		_, _ = s.client.WriteToUDPAddrPort(nil, s.cfg.serverAddr()) // repeated until one arrives
		_ = s.server.SetReadDeadline(time.Now().Add(200 * time.Millisecond))
		if _, peer, err := s.server.ReadFromUDPAddrPort(make([]byte, 1)); err == nil {
			s.send(ctx, s.server, peer)
		}
	}
}

func (s *Stream) send(ctx context.Context, conn *net.UDPConn, to netip.AddrPort) {
	// After a stall the stream makes up for this much at most, in one burst.
	const maxDebt = 4 * time.Millisecond
	buf := make([]byte, s.cfg.Size)
	timer := time.NewTimer(0)
	defer timer.Stop()
	next := time.Now()
	for seq := uint32(0); ctx.Err() == nil; seq++ {
		binary.BigEndian.PutUint32(buf, seq)
		binary.BigEndian.PutUint64(buf[4:], uint64(time.Now().UnixNano()))
		s.mu.Lock()
		s.sent++
		s.mu.Unlock()
		target := to
		if turn := seq % uint32(max(1, s.cfg.Scan)); turn != 0 {
			target = netip.AddrPortFrom(to.Addr(), uint16(firstScanned+turn))
		}
		_, _ = conn.WriteToUDPAddrPort(buf, target) // a refused datagram counts as lost
		if (seq+1)%uint32(max(1, s.cfg.Burst)) != 0 {
			continue
		}
		next = next.Add(s.cfg.Interval)
		if wait := time.Until(next); wait < -maxDebt {
			next = time.Now().Add(-maxDebt)
		} else if wait > 0 {
			timer.Reset(wait)
			select {
			case <-timer.C:
			case <-ctx.Done():
			}
		}
	}
}

func (s *Stream) receive(conn *net.UDPConn) {
	buf, oob := make([]byte, MinDatagram), make([]byte, 64)
	for {
		n, oobn, _, _, err := conn.ReadMsgUDPAddrPort(buf, oob)
		if err != nil {
			return
		}
		if n < MinDatagram {
			continue
		}
		sent := time.Unix(0, int64(binary.BigEndian.Uint64(buf[4:])))
		s.mu.Lock()
		s.received++
		if int64(binary.BigEndian.Uint32(buf)) >= s.marked {
			s.receivedSinceMark++
		}
		if len(s.arrivals) < maxArrivals {
			s.arrivals = append(s.arrivals, Arrival{Sent: sent, Delay: arrivalTime(oob[:oobn]).Sub(sent)})
		}
		s.mu.Unlock()
	}
}

func arrivalTime(oob []byte) time.Time {
	if len(oob) >= unix.CmsgLen(16) {
		stamp := oob[unix.CmsgLen(0):]
		return time.Unix(int64(binary.NativeEndian.Uint64(stamp)), int64(binary.NativeEndian.Uint64(stamp[8:])))
	}
	return time.Now()
}

// Port returns the server's port.
func (s *Stream) Port() uint16 { return s.cfg.Port }

// Counts returns the datagrams sent and received so far. The difference is the
// loss once Stop has been called and the path has emptied.
func (s *Stream) Counts() (sent, received int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.sent, s.received
}

// Mark starts the counts of CountsSinceMark over.
func (s *Stream) Mark() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.marked, s.receivedSinceMark = s.sent, 0
}

// CountsSinceMark is Counts for the datagrams that were sent after Mark.
func (s *Stream) CountsSinceMark() (sent, received int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.sent - s.marked, s.receivedSinceMark
}

// Arrivals returns those of the first million datagrams received that were
// sent at or after a time.
func (s *Stream) Arrivals(since time.Time) []Arrival {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(s.arrivals), func(a Arrival) bool { return a.Sent.Before(since) })
}

// Stop ends the sending. Datagrams on their way are still received.
func (s *Stream) Stop() {
	s.stopSending()
	s.sending.Wait()
}

// Close ends the stream. It may be called again.
func (s *Stream) Close() {
	s.Stop()
	_, _ = s.client.Close(), s.server.Close() // fail only when closed already
	s.all.Wait()
}
