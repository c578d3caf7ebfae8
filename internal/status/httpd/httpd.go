// Package httpd runs the daemons' small HTTP servers, with a bound on
// everything that a client could make them hold.
package httpd

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"syscall"
	"time"

	"golang.org/x/net/netutil"
	"golang.org/x/sys/unix"
)

const (
	maxClients     = 32
	maxHeaderBytes = 8 << 10
	readTimeout    = 5 * time.Second
	writeTimeout   = 30 * time.Second
)

// Listen opens a TCP port. Its address need not be on an interface yet, as at
// boot: it answers from when it is.
func Listen(ctx context.Context, address string) (net.Listener, error) {
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) (err error) {
		closed := raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.SOL_IP, unix.IP_FREEBIND, 1) })
		return errors.Join(closed, err)
	}}
	config.SetMultipathTCP(false) // Older kernels' MPTCP sockets refuse the option.
	return config.Listen(ctx, "tcp", address)
}

// Serve answers on listener until stop is called. When stop returns, the
// listener is closed and no handler is running.
func Serve(listener net.Listener, handler http.Handler, log *slog.Logger) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	server := &http.Server{
		Handler:           handler,
		MaxHeaderBytes:    maxHeaderBytes,
		ReadHeaderTimeout: readTimeout,
		ReadTimeout:       readTimeout,
		WriteTimeout:      writeTimeout,
		ErrorLog:          slog.NewLogLogger(log.Handler(), slog.LevelWarn),
		BaseContext:       func(net.Listener) context.Context { return ctx },
		ConnState: func(_ net.Conn, state http.ConnState) {
			switch state {
			case http.StateNew:
				running.Add(1)
			case http.StateClosed:
				running.Done()
			}
		},
	}
	server.SetKeepAlivesEnabled(false) // An idle client would hold one of the few places.
	running.Go(func() {
		if err := server.Serve(netutil.LimitListener(listener, maxClients)); !errors.Is(err, http.ErrServerClosed) {
			log.Error("stopped answering requests", "address", listener.Addr().String(), "error", err)
		}
	})
	return func() {
		cancel()
		_ = server.Close() // It can only fail to close a listener that has failed.
		running.Wait()
	}
}
