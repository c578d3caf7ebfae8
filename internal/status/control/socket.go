package control

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// ErrInUse means that a running daemon answers on the socket.
var ErrInUse = errors.New("another daemon is using it")

// socketMode admits the daemon's user, its group and root.
const socketMode = 0o660

// Socket is a control socket. It listens under a provisional name until Serve
// gives it its own, so whoever sees the path can also connect.
type Socket struct {
	path     string
	listener net.Listener
	inode    *os.File // held open, so that no successor's socket gets its number
	stop     func()   // ends the server, once there is one
}

func provisional(path string) string { return path + "~" }

// Claim reserves path for this process, before the daemon changes anything.
// It clears away a dead daemon's socket, and leaves all else alone.
func Claim(ctx context.Context, path string) (*Socket, error) {
	s, err := claim(ctx, path)
	if err != nil {
		return nil, fmt.Errorf("control socket %s: %w", path, err)
	}
	return s, nil
}

func claim(ctx context.Context, path string) (*Socket, error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil { // The socket's own mode guards it.
		return nil, err
	}
	for _, name := range []string{provisional(path), path} {
		if err := Vacant(ctx, name); err != nil {
			return nil, err
		}
		if err := os.Remove(name); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
	}
	// The file takes its mode from the unbound socket, so that it is at no
	// moment open to others, whatever the umask.
	listen := net.ListenConfig{Control: func(_, _ string, conn syscall.RawConn) error {
		var chmodErr error
		err := conn.Control(func(fd uintptr) { chmodErr = syscall.Fchmod(int(fd), socketMode) })
		return errors.Join(err, chmodErr)
	}}
	listener, err := listen.Listen(ctx, "unix", provisional(path))
	if err != nil {
		return nil, err
	}
	if l, ok := listener.(*net.UnixListener); ok {
		l.SetUnlinkOnClose(false) // By then the name may be another daemon's.
	}
	s := &Socket{path: path, listener: listener}
	if err = os.Chmod(provisional(path), socketMode); err == nil {
		s.inode, err = os.OpenFile(provisional(path), unix.O_PATH, 0)
	}
	if err != nil {
		return nil, errors.Join(err, listener.Close(), os.Remove(provisional(path)))
	}
	return s, nil
}

// Vacant returns nil if path is absent or a socket that nobody listens on,
// and ErrInUse if somebody does. It changes nothing.
func Vacant(ctx context.Context, path string) error {
	info, err := os.Lstat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return err
	case info.Mode().Type() != fs.ModeSocket:
		return fmt.Errorf(`%s exists and is not a socket; remove it, or set "control" to another path`, path)
	}
	dialer := net.Dialer{Timeout: time.Second}
	conn, err := dialer.DialContext(ctx, "unix", path)
	switch {
	case err == nil:
		_ = conn.Close()
	case errors.Is(err, syscall.ECONNREFUSED), errors.Is(err, fs.ErrNotExist):
		return nil
	case !errors.Is(err, syscall.EAGAIN): // A stopped daemon's backlog fills up.
		return err
	}
	return fmt.Errorf(`%w; stop that one first, or set "control" to another path`, ErrInUse)
}

// publish gives the socket its name. A link, unlike a rename, cannot replace
// what another daemon has put there meanwhile.
func (s *Socket) publish() error {
	if err := os.Link(provisional(s.path), s.path); err != nil {
		return fmt.Errorf("control socket %s: %w", s.path, err)
	}
	return s.remove(provisional(s.path))
}

// remove deletes name if it is still this socket.
func (s *Socket) remove(name string) error {
	own, err := s.inode.Stat()
	if err != nil {
		return err
	}
	if info, err := os.Lstat(name); err == nil && os.SameFile(info, own) {
		return os.Remove(name)
	}
	return nil
}

// Stop ends the answering, and waits for requests to end. The file stays until
// Close, so whoever waits for it to vanish knows that the daemon has finished.
func (s *Socket) Stop() {
	if s.stop != nil {
		s.stop()
	}
}

// Close stops the socket and removes it.
func (s *Socket) Close() error {
	err := errors.Join(s.remove(s.path), s.remove(provisional(s.path)), s.inode.Close())
	if s.stop != nil {
		s.stop()
		return err
	}
	return errors.Join(err, s.listener.Close())
}
