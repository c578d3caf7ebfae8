package router

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// instanceName is an abstract socket. It belongs to the network namespace, and
// the kernel frees it when its holder dies.
const instanceName = "@acnsd"

// listenWithin is how long an acnsd may take from binding the name to listening.
const listenWithin = 200 * time.Millisecond

// ErrRunning says that another acnsd has this network namespace.
var ErrRunning = errors.New("another acnsd is already running in this network namespace")

// claimNamespace makes this the only acnsd of its network namespace, until the
// result is closed. That is nil if a program that cannot be acnsd holds the
// name: any user may bind it, but none should keep acnsd from starting.
func claimNamespace(log *slog.Logger) (io.Closer, error) {
	l, err := net.ListenUnix("unix", &net.UnixAddr{Name: instanceName, Net: "unix"})
	if err == nil {
		return l, nil
	}
	if !errors.Is(err, unix.EADDRINUSE) {
		return nil, fmt.Errorf("claim the network namespace: %w", err)
	}
	pid, err := instanceHolder()
	if errors.Is(err, unix.ECONNREFUSED) {
		time.Sleep(listenWithin)
		pid, err = instanceHolder()
	}
	squatter := errors.Is(err, unix.ECONNREFUSED)
	if pid != 0 {
		admin, err := hasNetAdmin(pid)
		squatter = err == nil && !admin
	}
	switch {
	case squatter:
		log.Warn("another program holds acnsd's socket name, so a second acnsd would go unnoticed", "name", instanceName, "pid", pid)
		return nil, nil
	case pid == 0:
		return nil, ErrRunning
	}
	return nil, fmt.Errorf("%w (pid %d)", ErrRunning, pid)
}

// instanceHolder returns the process that listens on instanceName, or zero if
// there is none to be seen.
func instanceHolder() (int32, error) {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, err
	}
	defer unix.Close(fd)
	if err := unix.Connect(fd, &unix.SockaddrUnix{Name: instanceName}); err != nil {
		return 0, err
	}
	cred, err := unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED)
	if err != nil {
		return 0, err
	}
	return cred.Pid, nil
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
