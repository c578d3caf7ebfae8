package router

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"acns/internal/sys/shortage"
)

// instanceName is an abstract socket. It belongs to the network namespace, and
// the kernel frees it when its holder dies.
const instanceName = "@acnsd"

// listenWithin is how long an acnsd may take from binding the name to listening.
const listenWithin = 200 * time.Millisecond

// ErrRunning says that another acnsd has this network namespace.
var ErrRunning = errors.New("another acnsd is already running in this network namespace")

// claimNamespace makes this the only acnsd of its network namespace, until the
// result is closed. That is nil if the name is held by a program that is not
// shown to be privileged: any user may bind it, but none should keep acnsd
// from starting.
func claimNamespace(log *slog.Logger) (io.Closer, error) {
	l, err := net.ListenUnix("unix", &net.UnixAddr{Name: instanceName, Net: "unix"})
	if err == nil {
		go turnAway(l)
		return l, nil
	}
	if !errors.Is(err, unix.EADDRINUSE) {
		return nil, fmt.Errorf("claim the network namespace: %w", err)
	}
	holder, err := instanceHolder()
	if err != nil {
		time.Sleep(listenWithin)
		holder, err = instanceHolder()
	}
	switch {
	case shortage.Is(err):
		return nil, fmt.Errorf("claim the network namespace: %w", err)
	case err != nil || !privileged(holder):
		log.Warn("another program holds acnsd's socket name, so a second acnsd would go unnoticed", "name", instanceName)
		return nil, nil //nolint:nilerr // whoever hides is no acnsd
	case holder.Pid == 0:
		return nil, ErrRunning
	}
	return nil, fmt.Errorf("%w (pid %d)", ErrRunning, holder.Pid)
}

// turnAway empties the listener's backlog until it is closed. A full one would
// hide its owner from the next acnsd.
func turnAway(l net.Listener) {
	for {
		conn, err := l.Accept()
		switch {
		case err == nil:
			_ = conn.Close() // nothing was written
		case errors.Is(err, net.ErrClosed):
			return
		default:
			time.Sleep(listenWithin)
		}
	}
}

// instanceHolder returns who made instanceName listen. The process is zero if
// it is in another PID namespace.
func instanceHolder() (*unix.Ucred, error) {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	defer unix.Close(fd)
	if err := unix.Connect(fd, &unix.SockaddrUnix{Name: instanceName}); err != nil {
		return nil, err
	}
	return unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED)
}

// privileged reports whether the holder could be an acnsd.
func privileged(holder *unix.Ucred) bool {
	trusted := holder.Uid == 0 || int(holder.Uid) == os.Geteuid()
	if holder.Pid == 0 {
		return trusted
	}
	if admin, err := hasNetAdmin(holder.Pid); err != nil || !admin || trusted {
		return err == nil && admin
	}
	// Any user has the capability in a user namespace of their own, and in a
	// set-user-ID program to which they have passed the socket.
	theirs, _ := os.ReadFile(fmt.Sprintf("/proc/%d/uid_map", holder.Pid)) // what cannot be read matches nothing
	ours, _ := os.ReadFile("/proc/self/uid_map")
	state, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", holder.Pid))
	return bytes.Equal(theirs, ours) && bytes.Contains(state, fmt.Appendf(nil, "\nUid:\t%d\t%[1]d\t", holder.Uid))
}

// hasNetAdmin reports whether a process, or with zero this one, has
// CAP_NET_ADMIN.
func hasNetAdmin(pid int32) (bool, error) {
	var caps [2]unix.CapUserData
	err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3, Pid: pid}, &caps[0])
	return caps[0].Effective&(1<<unix.CAP_NET_ADMIN) != 0, err
}

func needNetAdmin() error {
	if admin, err := hasNetAdmin(0); err == nil && !admin {
		return fmt.Errorf("acnsd needs root, or the capability CAP_NET_ADMIN: %w", os.ErrPermission)
	}
	return nil
}
