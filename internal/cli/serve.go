package cli

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"sync/atomic"
	"syscall"

	systemd "github.com/coreos/go-systemd/v22/daemon"

	"acns/internal/cli/check"
	"acns/internal/status"
	"acns/internal/status/control"
	"acns/internal/sys/version"
)

// serve runs the daemon until ctx ends. What can fail without touching the
// network comes first, and the control socket appears last.
func (p *program[Config]) serve(ctx context.Context, log *slog.Logger) (err error) {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	defer signal.Stop(hangups)
	signal.Ignore(syscall.SIGPIPE) // Losing the log's reader must not kill the daemon with its changes in place.

	cfg, err := p.load()
	if err != nil {
		return err
	}
	if err = requirePrivileges(p.needs(cfg)); err != nil {
		return err
	}
	s := session[Config]{program: p, log: log, endpoints: p.endpoints(cfg)}
	socket, err := control.Claim(ctx, s.endpoints.control)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, socket.Close()) }()
	if err = s.listen(ctx, s.endpoints); err != nil {
		return err
	}
	defer s.closePorts()

	if s.service, err = p.start(ctx, cfg, log, s.reloadError); err != nil {
		return err
	}
	s.started.Store(true)
	if err = socket.Serve(s.service.control, log); err == nil {
		log.Info("ready", "version", version.String(), "control", s.endpoints.control)
		s.run(ctx, hangups)
	}
	s.notify(systemd.SdNotifyStopping)
	// No request may reach a daemon that is closing.
	s.closePorts()
	socket.Stop()
	if err = errors.Join(err, s.service.close()); err == nil {
		log.Info("stopped")
	}
	return err
}

// ownCapabilities is a variable so that tests can run a daemon without any.
var ownCapabilities = check.OwnCapabilities

func requirePrivileges(need check.Capabilities) error {
	have, err := ownCapabilities()
	if err != nil {
		return err
	}
	if f := check.Privileges(have, need); f.Level != status.OK {
		return fmt.Errorf("%s; %s", f.Text, f.Remedy)
	}
	return nil
}

// session is one run of a daemon.
type session[Config any] struct {
	program   *program[Config]
	log       *slog.Logger
	endpoints endpoints
	stops     []func() // one for each open port

	service service[Config]
	started atomic.Bool            // service is set
	refusal atomic.Pointer[string] // why the latest reload failed
}

func (s *session[Config]) run(ctx context.Context, hangups <-chan os.Signal) {
	for {
		boundGarbage()
		s.notify(systemd.SdNotifyReady)
		select {
		case <-ctx.Done():
			return
		case <-hangups:
		}
		s.notify(systemd.SdNotifyReloading + "\n" + systemd.SdNotifyMonotonicUsec())
		if err := s.reload(ctx); err != nil {
			s.refusal.Store(new(err.Error()))
			s.log.Error("reload refused; the configuration before it keeps running", "error", err)
		} else {
			s.refusal.Store(nil)
			s.log.Info("reloaded", "config", s.program.path)
		}
	}
}

// reload applies all of the file, or none of it.
func (s *session[Config]) reload(ctx context.Context) error {
	cfg, err := s.program.load()
	if err != nil {
		return err
	}
	next := s.program.endpoints(cfg)
	if next.control != s.endpoints.control {
		return fmt.Errorf("control: moving the socket from %s takes a restart", s.endpoints.control)
	}
	if next == s.endpoints {
		return s.service.reload(cfg)
	}
	s.closePorts() // First, since the old and the new addresses may overlap.
	if err = s.listen(ctx, next); err == nil {
		err = s.service.reload(cfg)
	}
	if err != nil {
		s.closePorts()
		return errors.Join(err, s.listen(ctx, s.endpoints))
	}
	s.endpoints = next
	return nil
}

func (s *session[Config]) reloadError() string {
	if reason := s.refusal.Load(); reason != nil {
		return *reason
	}
	return ""
}

// notify tells the service manager, if there is one.
func (s *session[Config]) notify(state string) {
	if _, err := systemd.SdNotify(false, state); err != nil {
		s.log.Warn("cannot reach the service manager", "error", err)
	}
}
