package traffic

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"acns/marker"
)

// TCP describes a transfer.
type TCP struct {
	Ends
	// Size is the number of bytes. Zero sends until Finish or Close.
	Size int64
	// Rate, if not zero, is the bytes that an endless sender writes in a second.
	Rate marker.Rate
	// Pause is the time between two transfers of a Repeater.
	Pause time.Duration
	// WindowScale, if not zero, is the receiver's. Its buffer is then fixed at the
	// largest window of that scale.
	WindowScale int
	// Congestion is the sender's algorithm. Empty leaves its host's default,
	// as an unmodified program does.
	Congestion string
	// Batch, if not zero, is how many bytes gather before the receiver wakes.
	// Waking for every segment costs more than forwarding it does.
	Batch int
	// RestFor, if not zero, makes the receiver read for ReadFor and then rest, in
	// turns. Its buffer is then fixed, so that a rest closes its window.
	ReadFor, RestFor time.Duration
}

// restingBuffer is the receive buffer of a reader that rests.
const restingBuffer = 256 << 10

// Info is the sender's view of a transfer.
type Info struct {
	Congestion  string
	Window      uint32 // segments
	PeerWindow  uint32 // bytes that the latest ACK offered
	RTT, MinRTT time.Duration
	Sent        uint32 // segments with data, so far
	Retransmits uint32 // those of them that were sent again
	ECN         bool   // was negotiated
}

// plusCounts returns the view with the counters of another added.
func (i Info) plusCounts(other Info) Info {
	i.Sent, i.Retransmits = i.Sent+other.Sent, i.Retransmits+other.Retransmits
	return i
}

// Transfer is one TCP connection whose receiver verifies every byte.
type Transfer struct {
	job
	cfg    TCP
	finish atomic.Bool

	mu     sync.Mutex
	sender *net.TCPConn // nil unless connected
	last   Info
}

// StartTCP listens, and then connects and sends in the background. The end of
// ctx aborts the transfer.
func StartTCP(ctx context.Context, cfg TCP) (*Transfer, error) {
	listener, err := listenTCP(ctx, &cfg.Ends, cfg.endOptions(cfg.Download))
	if err != nil {
		return nil, err
	}
	t := &Transfer{cfg: cfg}
	t.start(ctx, func(ctx context.Context) error { return t.run(ctx, listener) })
	return t, nil
}

// endOptions is options for the sender's socket or the receiver's. The handshake
// settles the window scale, so that too is set before it.
func (c TCP) endOptions(sends bool) socketHook {
	return func(network, address string, raw syscall.RawConn) error {
		if err := c.options(c.congestion(sends))(network, address, raw); err != nil || sends || c.WindowScale == 0 {
			return err
		}
		return control(raw, func(fd int) error {
			window := math.MaxUint16 << c.WindowScale
			return errors.Join(
				unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, window), // the kernel doubles it, for its overhead
				unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_WINDOW_CLAMP, window))
		})
	}
}

func (c TCP) congestion(sends bool) string {
	if sends || c.Congestion == "dctcp" { // whose receiver must echo every mark
		return c.Congestion
	}
	return ""
}

func (t *Transfer) run(ctx context.Context, listener net.Listener) error {
	group, ctx := errgroup.WithContext(ctx)
	context.AfterFunc(ctx, func() { _ = listener.Close() })
	received := make(chan struct{})
	serve := func(conn net.Conn, sends bool) error {
		tcp, ok := conn.(*net.TCPConn)
		if !ok {
			return errors.Join(errors.New("not a TCP connection"), conn.Close())
		}
		defer context.AfterFunc(ctx, func() { _ = tcp.SetDeadline(time.Now()) })()
		var err error
		if sends {
			err = t.send(ctx, tcp, received)
		} else if err = t.receive(ctx, tcp); err == nil {
			t.elapsed = time.Since(t.began)
			close(received)
		}
		if err != nil {
			_ = tcp.SetLinger(0) // discard what is unsent
		}
		return errors.Join(err, tcp.Close())
	}
	group.Go(func() error {
		conn, err := listener.Accept()
		_ = listener.Close() // may be closed already
		if err != nil {
			return err
		}
		return serve(conn, t.cfg.Download)
	})
	group.Go(func() error {
		conn, err := dialTCP(ctx, t.cfg.Ends, t.cfg.endOptions(!t.cfg.Download))
		if err != nil {
			return err
		}
		return serve(conn, !t.cfg.Download)
	})
	return group.Wait()
}

// send keeps the socket until all is received, so that Info covers the tail.
func (t *Transfer) send(ctx context.Context, conn *net.TCPConn, received <-chan struct{}) error {
	t.setSender(conn)
	defer t.setSender(nil)
	var to io.Writer = conn
	if t.cfg.Rate > 0 {
		to = &pacedWriter{ctx: ctx, to: conn, rate: t.cfg.Rate, began: time.Now()}
	}
	sent, err := writeStream(to, t.cfg.Size, t.finish.Load)
	if err != nil {
		return err
	}
	if err := conn.CloseWrite(); err != nil {
		return err
	}
	select {
	case <-received:
	case <-ctx.Done():
		return ctx.Err()
	}
	if got := t.Received(); got != sent {
		return fmt.Errorf("%w: sent %d bytes, received %d", ErrCorrupt, sent, got)
	}
	return nil
}

// receive reads with raw system calls. An ordinary one would wake the Go
// runtime's monitor thread for every segment, which doubles the lab's CPU time.
func (t *Transfer) receive(ctx context.Context, conn *net.TCPConn) error {
	raw, err := conn.SyscallConn()
	if err == nil {
		err = control(raw, t.cfg.prepareReceiver)
	}
	if err != nil {
		return err
	}
	buf := make([]byte, chunk)
	var n uintptr
	var errno unix.Errno
	read := func(fd uintptr) (done bool) {
		n, _, errno = unix.RawSyscall(unix.SYS_READ, fd, uintptr(unsafe.Pointer(&buf[0])), chunk)
		return errno != unix.EAGAIN
	}
	for start := time.Now(); ; {
		if t.cfg.RestFor > 0 {
			t.cfg.rest(ctx, time.Since(start))
		}
		switch err := raw.Read(read); {
		case err != nil:
			return err
		case errno != 0:
			return fmt.Errorf("receive: %w", errno)
		case n == 0:
			return nil
		}
		if err := t.accept(buf[:n]); err != nil {
			return err
		}
	}
}

func (c TCP) prepareReceiver(fd int) error {
	if c.RestFor > 0 {
		return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, restingBuffer/2) // the kernel doubles it
	}
	if c.Batch > 0 {
		return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVLOWAT, c.Batch)
	}
	return nil
}

// rest waits out the rest, if any, in which a connection of this age is.
func (c TCP) rest(ctx context.Context, age time.Duration) {
	cycle := c.ReadFor + c.RestFor
	if phase := age % cycle; phase >= c.ReadFor {
		_ = sleep(ctx, cycle-phase) // the next read fails too
	}
}

func (t *Transfer) setSender(conn *net.TCPConn) {
	t.Info() // keep the final reading
	t.mu.Lock()
	defer t.mu.Unlock()
	t.sender = conn
}

// Info reads the sender's TCP_INFO. It is zero before the connection is made,
// and keeps its last value afterwards.
func (t *Transfer) Info() Info {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.sender != nil {
		if info, err := readInfo(t.sender); err == nil {
			t.last = info
		}
	}
	return t.last
}

func readInfo(conn *net.TCPConn) (Info, error) {
	const optionECN = 8 // TCPI_OPT_ECN
	raw, err := conn.SyscallConn()
	if err != nil {
		return Info{}, err
	}
	var info Info
	err = control(raw, func(fd int) error {
		i, err := unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO)
		if err != nil {
			return err
		}
		info = Info{
			Window: i.Snd_cwnd, PeerWindow: i.Snd_wnd, Sent: i.Data_segs_out, Retransmits: i.Total_retrans, ECN: i.Options&optionECN != 0,
			RTT: time.Duration(i.Rtt) * time.Microsecond, MinRTT: time.Duration(i.Min_rtt) * time.Microsecond,
		}
		info.Congestion, err = unix.GetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION)
		return err
	})
	return info, err
}

// Port returns the server's port.
func (t *Transfer) Port() uint16 { return t.cfg.Port }

// Finish stops writing, and waits as Wait does.
func (t *Transfer) Finish() error {
	t.finish.Store(true)
	_, err := t.Wait()
	return err
}
