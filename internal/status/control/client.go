package control

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"strconv"
	"syscall"
	"time"

	"acns/internal/status"
)

// Time limits of a request. A table may be large, a status is not.
const (
	statusTimeout = 5 * time.Second
	flowsTimeout  = 30 * time.Second
)

// Client asks a daemon about its state. It keeps no connection open.
type Client struct {
	Path string // of the control socket
}

// Router returns acnsd's state.
func (c Client) Router(ctx context.Context) (status.Router, error) {
	return get[status.Router](ctx, c.Path, routerName, statusPath, statusTimeout)
}

// Flows returns acnsd's fastest flows: limit of them, or all if it is zero.
func (c Client) Flows(ctx context.Context, limit int) ([]status.Flow, error) {
	return get[[]status.Flow](ctx, c.Path, routerName, flowsPath+"?limit="+strconv.Itoa(limit), flowsTimeout)
}

// Host returns acns-agent's state.
func (c Client) Host(ctx context.Context) (status.Host, error) {
	return get[status.Host](ctx, c.Path, hostName, statusPath, statusTimeout)
}

// Connections returns acns-agent's connections with the widest windows: limit
// of them, or all if it is zero.
func (c Client) Connections(ctx context.Context, limit int) ([]status.Connection, error) {
	return get[[]status.Connection](ctx, c.Path, hostName, flowsPath+"?limit="+strconv.Itoa(limit), flowsTimeout)
}

func get[T any](ctx context.Context, socket, daemon, resource string, timeout time.Duration) (T, error) {
	var answer T
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://localhost"+resource, http.NoBody)
	if err != nil {
		return answer, fmt.Errorf("ask %s: %w", daemon, err)
	}
	// An http.Transport would link all of TLS into the daemons.
	conn, err := new(net.Dialer).DialContext(ctx, "unix", socket)
	if err != nil {
		return answer, explain(err, socket, daemon)
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	if err := request.Write(conn); err != nil {
		return answer, explain(cmp.Or(ctx.Err(), err), socket, daemon)
	}
	response, err := http.ReadResponse(bufio.NewReader(conn), request)
	if err != nil {
		return answer, explain(cmp.Or(ctx.Err(), err), socket, daemon)
	}
	defer response.Body.Close()
	if server := response.Header.Get("Server"); server != daemon {
		return answer, fmt.Errorf("%s belongs to %q, not to %s; name the right socket with --control", socket, server, daemon)
	}
	if response.StatusCode != http.StatusOK {
		reason, _ := io.ReadAll(io.LimitReader(response.Body, 200))
		return answer, fmt.Errorf("%s answered %s: %q", daemon, response.Status, reason)
	}
	if err := json.NewDecoder(response.Body).Decode(&answer); err != nil {
		return answer, explain(cmp.Or(ctx.Err(), err), socket, daemon)
	}
	return answer, nil
}

// explain says what a failure to reach the daemon most likely means.
func explain(err error, socket, daemon string) error {
	var errno syscall.Errno
	switch {
	case errors.As(err, &errno) && errors.Is(errno, fs.ErrNotExist):
		return fmt.Errorf("%s is not running (%s: %w); start it, or name its socket with --control", daemon, socket, errno)
	case errno == syscall.ECONNREFUSED:
		return fmt.Errorf("%s is stopping or has died (%s: %w); start it again", daemon, socket, errno)
	case errors.Is(errno, fs.ErrPermission):
		return fmt.Errorf("%s: %w; use sudo, or join the group that owns the socket", socket, errno)
	case errors.Is(err, context.DeadlineExceeded), errno == syscall.EAGAIN:
		return fmt.Errorf("%s does not answer on %s; it may be stopped or overloaded: %w", daemon, socket, err)
	}
	return fmt.Errorf("ask %s on %s: %w", daemon, socket, err)
}
