// Package daemon runs acnsd and acns-agent inside the lab's namespaces.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"acns/internal/lab/network"
)

// The daemons' program names.
const (
	Router = "acnsd"
	Agent  = "acns-agent"
)

// RunDirectory is the variable that moves what an agent keeps in /run/acns.
const RunDirectory = "ACNS_RUN_DIR"

// Generous, since an emulated or busy machine verifies BPF slowly.
const (
	startTimeout = 60 * time.Second
	stopTimeout  = 15 * time.Second
)

// Find returns the path of one of the project's programs. It looks in
// $ACNS_BIN_DIR, beside the running program, in the sbin directory next to
// that one, and in $PATH.
func Find(name string) (string, error) {
	var dirs []string
	if dir := os.Getenv("ACNS_BIN_DIR"); dir != "" {
		dirs = append(dirs, dir)
	}
	if self, err := os.Executable(); err == nil {
		dirs = append(dirs, filepath.Dir(self), filepath.Join(filepath.Dir(self), "..", "sbin"))
	}
	for _, dir := range dirs {
		path, err := filepath.Abs(filepath.Join(dir, name))
		if err != nil {
			return "", err
		}
		if _, err := exec.LookPath(path); err == nil {
			return path, nil
		}
	}
	path, err := exec.LookPath(name)
	if err != nil {
		return "", fmt.Errorf("%s is neither beside this program nor in PATH: build it with make, or set ACNS_BIN_DIR", name)
	}
	return path, nil
}

// Daemon is one daemon with its files. It can be stopped and started again.
type Daemon struct {
	// Process is the latest run.
	*network.Process
	NS         *network.Namespace
	Binary     string
	ConfigPath string
	Control    string   // path of the control socket
	Flags      []string // besides --config

	dir     string
	running atomic.Bool // started, and not told to end since
}

// New prepares a daemon without starting it. Config is its YAML in block style,
// without the control key.
func New(ns *network.Namespace, binary, config string) (*Daemon, error) {
	dir, err := os.MkdirTemp("", "acnslab-")
	if err != nil {
		return nil, err
	}
	d := &Daemon{
		NS: ns, Binary: binary, dir: dir,
		ConfigPath: filepath.Join(dir, "config.yaml"), Control: filepath.Join(dir, "control.sock"),
	}
	if err := d.WriteConfig(config); err != nil {
		return nil, errors.Join(err, d.Close())
	}
	return d, nil
}

// Start prepares and starts a daemon, and returns when it is ready.
func Start(ctx context.Context, ns *network.Namespace, binary, config string) (*Daemon, error) {
	d, err := New(ns, binary, config)
	if err != nil {
		return nil, err
	}
	if err := d.Start(ctx); err != nil {
		return nil, errors.Join(err, d.Close())
	}
	return d, nil
}

// WriteConfig replaces the daemon's file, adding the control key.
func (d *Daemon) WriteConfig(config string) error {
	return os.WriteFile(d.ConfigPath, fmt.Appendf(nil, "%s\ncontrol: %q\n", config, d.Control), 0o600)
}

// Reload replaces the daemon's file and sends SIGHUP.
func (d *Daemon) Reload(config string) error {
	if err := d.WriteConfig(config); err != nil {
		return err
	}
	return d.Signal(syscall.SIGHUP)
}

func (d *Daemon) logPath() string { return filepath.Join(d.dir, "log") }

// Log returns all that the daemon has printed, over all its runs.
func (d *Daemon) Log() string {
	log, err := os.ReadFile(d.logPath())
	if err != nil {
		return ""
	}
	return strings.TrimSpace(string(log))
}

// Start runs the daemon and returns when its control socket answers.
func (d *Daemon) Start(ctx context.Context) error {
	log, err := os.OpenFile(d.logPath(), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	// The daemon outlives ctx, so that it can be stopped in order.
	cmd := exec.CommandContext(context.WithoutCancel(ctx), d.Binary, append([]string{"--config", d.ConfigPath}, d.Flags...)...)
	cmd.Stdout, cmd.Stderr = log, log
	cmd.Env = append([]string{RunDirectory + "=" + d.dir}, cmd.Environ()...) // The caller's own setting wins.
	process, err := d.NS.Start(cmd)
	if err = errors.Join(err, log.Close()); err != nil {
		return err
	}
	d.Process = process
	if err := d.awaitReady(ctx); err != nil {
		d.Kill()
		return d.failure("did not start", err)
	}
	d.running.Store(true)
	return nil
}

func (d *Daemon) awaitReady(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	var dialer net.Dialer
	for {
		if conn, err := dialer.DialContext(ctx, "unix", d.Control); err == nil {
			return conn.Close()
		}
		select {
		case <-d.Done():
			return d.exit()
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(5 * time.Millisecond):
		}
	}
}

func (d *Daemon) exit() error {
	if err := d.Wait(); err != nil {
		return err
	}
	return errors.New("exit status 0")
}

func (d *Daemon) failure(what string, err error) error {
	return fmt.Errorf("%s on %s %s: %w\n%s", filepath.Base(d.Binary), d.NS.Name(), what, err, d.Log())
}

// Kill ends the daemon with SIGKILL and waits for it.
func (d *Daemon) Kill() {
	d.running.Store(false)
	d.Process.Kill()
}

// Stop ends the daemon with SIGTERM. It is an error if the daemon had ended
// without Stop or Kill, lingers, or exits with a status other than zero.
func (d *Daemon) Stop() error {
	if !d.running.Swap(false) {
		return nil
	}
	if err := d.Signal(syscall.SIGTERM); err != nil {
		return d.failure("ended by itself", d.exit())
	}
	_ = d.Signal(syscall.SIGCONT) // in case it is paused; it may be gone already
	select {
	case <-d.Done():
	case <-time.After(stopTimeout):
		d.Kill()
		return d.failure("ignored SIGTERM", context.DeadlineExceeded)
	}
	if err := d.Wait(); err != nil {
		return d.failure("did not stop cleanly", err)
	}
	return nil
}

// Close stops the daemon and removes its files.
func (d *Daemon) Close() error {
	err := d.Stop()
	return errors.Join(err, os.RemoveAll(d.dir))
}
