package traffic

import (
	"context"
	"errors"
	"io"
	"net"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
)

// dialogue is one endless TCP connection on which both ends speak.
type dialogue struct {
	job

	mu    sync.Mutex
	conns [2]*net.TCPConn // by role; nil unless connected
	last  [2]Info
}

// The roles of a dialogue's ends. The source is the one that a transfer's data comes from.
const (
	source = iota
	sink
)

// speaker is what one end of a dialogue does, until its connection fails.
type speaker func(context.Context, *net.TCPConn) error

// open listens, and then connects and runs a speaker for each role in the background. Both
// ends have the congestion control of cfg.
func (d *dialogue) open(ctx context.Context, cfg TCP, speakers [2]speaker) error {
	listener, err := listenTCP(ctx, &cfg.Ends, cfg.options(cfg.Congestion))
	if err != nil {
		return err
	}
	client, server := source, sink
	if cfg.Download {
		client, server = sink, source
	}
	d.start(ctx, func(ctx context.Context) error {
		group, ctx := errgroup.WithContext(ctx)
		end := func(role int, connect func() (net.Conn, error)) {
			group.Go(func() error {
				conn, err := connect()
				if err != nil {
					return err
				}
				return d.speak(ctx, role, conn, speakers[role])
			})
		}
		end(server, listener.Accept)
		end(client, func() (net.Conn, error) { return dialTCP(ctx, cfg.Ends, cfg.options(cfg.Congestion)) })
		<-ctx.Done()
		d.elapsed = time.Since(d.began)
		return errors.Join(listener.Close(), group.Wait())
	})
	return nil
}

func (d *dialogue) speak(ctx context.Context, role int, conn net.Conn, speak speaker) error {
	tcp, ok := conn.(*net.TCPConn)
	if !ok {
		return errors.Join(errors.New("not a TCP connection"), conn.Close())
	}
	defer context.AfterFunc(ctx, func() { _ = tcp.SetDeadline(time.Now()) })()
	d.setConn(role, tcp)
	err := speak(ctx, tcp)
	d.setConn(role, nil)
	return errors.Join(err, tcp.SetLinger(0), tcp.Close()) // what is unsent is discarded
}

func (d *dialogue) setConn(role int, conn *net.TCPConn) {
	d.Info() // keep the final reading
	d.mu.Lock()
	defer d.mu.Unlock()
	d.conns[role] = conn
}

// Info returns the source's view, with the segments that both ends have sent.
func (d *dialogue) Info() Info {
	d.mu.Lock()
	defer d.mu.Unlock()
	for role, conn := range d.conns {
		if conn == nil {
			continue
		}
		if info, err := readInfo(conn); err == nil {
			d.last[role] = info
		}
	}
	return d.last[source].plusCounts(d.last[sink])
}

// checked is a writer that accepts the stream on behalf of a job.
type checked struct{ *job }

func (c checked) Write(data []byte) (int, error) {
	if err := c.accept(data); err != nil {
		return 0, err
	}
	return len(data), nil
}

// Echo is a connection whose far end sends back all that it gets, so that data and its
// acknowledgements share both directions. Received counts what has come back.
type Echo struct{ dialogue }

// StartEcho starts one. Of cfg it takes the ends and the congestion control.
func StartEcho(ctx context.Context, cfg TCP) (*Echo, error) {
	e := new(Echo)
	return e, e.open(ctx, cfg, [2]speaker{source: e.call, sink: sendBack})
}

func (e *Echo) call(_ context.Context, conn *net.TCPConn) error {
	var writer sync.WaitGroup
	writer.Go(func() { _, _ = writeStream(conn, 0, func() bool { return false }) }) // the reader fails too
	err := copyForever(checked{&e.job}, conn)
	_ = conn.SetDeadline(time.Now()) // fails only when closed, which also ends the writer
	writer.Wait()
	return err
}

func sendBack(_ context.Context, conn *net.TCPConn) error { return copyForever(conn, conn) }

// copyForever returns why it could not go on. It reads and writes as a plain program does,
// where io.Copy would splice.
func copyForever(to io.Writer, from io.Reader) error {
	buf := make([]byte, chunk)
	for {
		n, err := from.Read(buf)
		if err == nil {
			_, err = to.Write(buf[:n])
		}
		if err != nil {
			return err
		}
	}
}
