package traffic

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/quic-go/quic-go"
	"golang.org/x/sync/errgroup"
)

// QUIC describes a transfer by quic-go, with its own congestion control.
type QUIC struct {
	Ends
	Size int64 // bytes; zero sends until Close
	ECN  bool
}

// QUICTransfer is one QUIC connection whose receiver verifies every byte.
type QUICTransfer struct {
	job
	cfg    QUIC
	sender atomic.Pointer[quic.Conn]
}

// quicTLS returns what both ends use: a certificate of their own making, which
// is the only one that they trust.
var quicTLS = sync.OnceValues(func() (*tls.Config, error) {
	const name = "acnslab"
	public, private, err := ed25519.GenerateKey(rand.Reader)
	if err != nil {
		return nil, err
	}
	template := &x509.Certificate{DNSNames: []string{name}, NotAfter: time.Now().AddDate(1, 0, 0)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	if err != nil {
		return nil, err
	}
	cert, err := x509.ParseCertificate(der)
	if err != nil {
		return nil, err
	}
	roots := x509.NewCertPool()
	roots.AddCert(cert)
	return &tls.Config{
		Certificates: []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: private}},
		RootCAs:      roots, ServerName: name, NextProtos: []string{name}, MinVersion: tls.VersionTLS13,
	}, nil
})

// quicConfig has windows that never hold a flow back, and patience for an outage.
var quicConfig = &quic.Config{
	HandshakeIdleTimeout: time.Minute, MaxIdleTimeout: 5 * time.Minute,
	InitialStreamReceiveWindow: 16 << 20, MaxStreamReceiveWindow: 64 << 20,
	InitialConnectionReceiveWindow: 16 << 20, MaxConnectionReceiveWindow: 64 << 20,
}

// plainUDP is a socket without the calls by which quic-go sets and reads ECN.
type plainUDP interface {
	net.PacketConn
	syscall.Conn
	SetReadBuffer(int) error
	SetWriteBuffer(int) error
}

// StartQUIC listens, and then connects and sends in the background. The end of
// ctx aborts the transfer.
func StartQUIC(ctx context.Context, cfg QUIC) (*QUICTransfer, error) {
	// A veth would carry aggregates whole to the router, which no cable does.
	// quic-go has only this switch.
	if err := os.Setenv("QUIC_GO_DISABLE_GSO", "true"); err != nil {
		return nil, err
	}
	tlsConfig, err := quicTLS()
	if err != nil {
		return nil, err
	}
	clientSocket, serverSocket, err := openUDP(ctx, &cfg.Ends)
	if err != nil {
		return nil, err
	}
	client, server := cfg.transport(clientSocket), cfg.transport(serverSocket)
	closeAll := func() error {
		return errors.Join(client.Close(), server.Close(), clientSocket.Close(), serverSocket.Close())
	}
	listener, err := server.Listen(tlsConfig, quicConfig)
	if err != nil {
		return nil, errors.Join(err, closeAll())
	}
	t := &QUICTransfer{cfg: cfg}
	t.start(ctx, func(ctx context.Context) error {
		dial := func(ctx context.Context) (*quic.Conn, error) {
			return client.Dial(ctx, net.UDPAddrFromAddrPort(cfg.serverAddr()), tlsConfig, quicConfig)
		}
		if cfg.Download {
			return errors.Join(t.run(ctx, listener.Accept, dial), closeAll())
		}
		return errors.Join(t.run(ctx, dial, listener.Accept), closeAll())
	})
	return t, nil
}

func (c QUIC) transport(socket *net.UDPConn) *quic.Transport {
	if c.ECN {
		return &quic.Transport{Conn: socket}
	}
	return &quic.Transport{Conn: struct{ plainUDP }{socket}}
}

func (t *QUICTransfer) run(ctx context.Context, sender, receiver func(context.Context) (*quic.Conn, error)) error {
	group, ctx := errgroup.WithContext(ctx)
	end := func(connect func(context.Context) (*quic.Conn, error), serve func(context.Context, *quic.Conn) error) {
		group.Go(func() error {
			conn, err := connect(ctx)
			if err != nil {
				return err
			}
			context.AfterFunc(ctx, func() { _ = conn.CloseWithError(0, "") }) // it may be closed already
			return serve(ctx, conn)
		})
	}
	end(sender, t.send)
	end(receiver, t.receive)
	err := group.Wait()
	if t.elapsed = time.Since(t.began); err == nil && t.Received() != t.cfg.Size {
		return fmt.Errorf("%w: sent %d bytes, received %d", ErrCorrupt, t.cfg.Size, t.Received())
	}
	return err
}

func (t *QUICTransfer) send(ctx context.Context, conn *quic.Conn) error {
	t.sender.Store(conn)
	stream, err := conn.OpenUniStreamSync(ctx)
	if err != nil {
		return err
	}
	if _, err := writeStream(stream, t.cfg.Size, func() bool { return false }); err != nil {
		return err
	}
	return stream.Close()
}

func (t *QUICTransfer) receive(ctx context.Context, conn *quic.Conn) error {
	stream, err := conn.AcceptUniStream(ctx)
	if err != nil {
		return err
	}
	buf := make([]byte, chunk)
	for {
		n, err := stream.Read(buf)
		if wrong := t.accept(buf[:n]); wrong != nil {
			return wrong
		}
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
	}
}

// Info returns the sender's view. It counts packets, and those found lost as
// retransmitted. The window is not known.
func (t *QUICTransfer) Info() Info {
	conn := t.sender.Load()
	if conn == nil {
		return Info{}
	}
	stats := conn.ConnectionStats()
	return Info{RTT: stats.SmoothedRTT, MinRTT: stats.MinRTT, Sent: uint32(stats.PacketsSent), Retransmits: uint32(stats.PacketsLost)}
}
