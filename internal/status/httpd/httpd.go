// Package httpd runs the daemons' small HTTP servers, with a bound on
// everything that a client could make them hold.
//
// A connection carries one request, since an idle client would hold one of the
// few places. net/http parses and routes it. Its Server is left out because that
// links all of TLS, a seventh of acnsd on a small router.
package httpd

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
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
	maxClients      = 32
	maxRequestBytes = 12 << 10
	readTimeout     = 5 * time.Second
	writeTimeout    = 30 * time.Second
	acceptAgain     = 100 * time.Millisecond // after a shortage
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
	listener = netutil.LimitListener(listener, maxClients)
	running.Go(func() {
		for failing := false; ; {
			conn, err := listener.Accept()
			switch {
			case errors.Is(err, net.ErrClosed):
				return
			case err == nil:
				running.Go(func() { answer(ctx, conn, handler, log) })
			case !failing:
				log.Warn("cannot accept a request", "address", listener.Addr().String(), "error", err)
			default:
				time.Sleep(acceptAgain)
			}
			failing = err != nil
		}
	})
	return func() {
		cancel()
		_ = listener.Close() // It can only fail if it is closed already.
		running.Wait()
	}
}

// answer serves a connection's request, and closes it.
func answer(ctx context.Context, conn net.Conn, handler http.Handler, log *slog.Logger) {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	defer func() {
		if cause := recover(); cause != nil {
			log.Error("a request failed", "error", cause)
		}
	}()
	// A connection that refuses a deadline is closed, and fails what follows.
	_ = conn.SetReadDeadline(time.Now().Add(readTimeout))
	allowed := &io.LimitedReader{R: conn, N: maxRequestBytes}
	request, err := http.ReadRequest(bufio.NewReader(allowed))
	if err == nil {
		// No handler reads a body, but closing on unread bytes would reset the answer.
		_, err = io.Copy(io.Discard, request.Body)
	}
	_ = conn.SetWriteDeadline(time.Now().Add(writeTimeout))
	w := &response{out: bufio.NewWriter(conn), header: http.Header{"Content-Type": {"text/plain; charset=utf-8"}}}
	switch {
	case err != nil && allowed.N == 0:
		http.Error(w, "the request is too long", http.StatusRequestHeaderFieldsTooLarge)
	case err != nil:
		http.Error(w, "the request is malformed or too slow", http.StatusBadRequest)
	default:
		ctx, cancel := context.WithTimeout(context.WithValue(ctx, http.LocalAddrContextKey, conn.LocalAddr()), writeTimeout)
		defer cancel()
		w.headOnly = request.Method == http.MethodHead
		handler.ServeHTTP(w, request.WithContext(ctx))
	}
	w.WriteHeader(http.StatusOK)
	_ = w.out.Flush() // The client may have left.
}

// response is an answer whose body ends with its connection.
type response struct {
	out             *bufio.Writer // remembers a failure
	header          http.Header
	headOnly, begun bool
}

func (r *response) Header() http.Header { return r.header }

func (r *response) WriteHeader(code int) {
	if r.begun {
		return
	}
	r.begun = true
	fmt.Fprintf(r.out, "HTTP/1.1 %d %s\r\nConnection: close\r\n", code, http.StatusText(code))
	_ = r.header.Write(r.out)
	_, _ = r.out.WriteString("\r\n")
}

func (r *response) Write(body []byte) (int, error) {
	if r.WriteHeader(http.StatusOK); r.headOnly {
		return len(body), nil
	}
	return r.out.Write(body)
}
