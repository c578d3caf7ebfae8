// Package agent is acns-agent: it makes ACNS the default of a network
// namespace, keeps the shim on its interfaces, and puts everything back.
package agent

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"acns/config"
	"acns/endhost"
)

const (
	// checkEvery is how often interfaces are looked at without a notice from the
	// kernel, in case one was lost or an attachment failed.
	checkEvery = 2 * time.Second
	// Entries without a socket go when they have been idle for sweepEvery.
	sweepEvery = 15 * time.Second
)

// Agent is a running acns-agent.
type Agent struct {
	log      *slog.Logger
	started  time.Time
	settings *settings
	host     *endhost.Host
	notices  *linkNotices
	cancel   context.CancelFunc
	workers  sync.WaitGroup

	mu     sync.Mutex
	cfg    config.Host
	ports  ports
	closed bool
}

// Start returns once new connections of the namespace use ACNS. After an error
// nothing is left behind. The agent runs until Close, whatever becomes of ctx.
func Start(ctx context.Context, cfg config.Host, log *slog.Logger) (*Agent, error) {
	a := &Agent{log: log, started: time.Now(), cfg: cfg}
	if err := a.start(ctx); err != nil {
		return nil, errors.Join(err, a.release())
	}
	ctx, a.cancel = context.WithCancel(context.WithoutCancel(ctx))
	changed := make(chan struct{}, 1)
	a.workers.Go(func() { a.notices.forward(ctx, changed) })
	a.workers.Go(func() { a.maintain(ctx, changed) })
	return a, nil
}

func (a *Agent) start(ctx context.Context) (err error) {
	if a.settings, err = claimSettings(stateDirectory(a.cfg)); err != nil {
		return err
	}
	if a.host, err = endhost.Load(a.cfg); err != nil {
		return err
	}
	if a.notices, err = listenForLinks(); err != nil {
		return err
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	a.ports = ports{shim: a.host, log: a.log, borrowsECN: a.settings.borrowsECN()}
	if err := a.apply(a.cfg); err != nil {
		return err
	}
	if err := a.host.Adopt(); err != nil {
		a.log.Warn("open connections keep an earlier agent's congestion control", "error", err)
	}
	return nil
}

// apply attaches before it changes the default, so that no new connection has
// the algorithm without the shim.
func (a *Agent) apply(cfg config.Host) error {
	name, ok := a.host.Algorithms()[cfg.Variant]
	if !ok {
		return fmt.Errorf("unknown variant %q", cfg.Variant)
	}
	if err := a.ports.sync(cfg); err != nil {
		return err
	}
	var baseline endhost.Baseline
	if cfg.ACNS {
		baseline = a.settings.baseline()
	}
	if err := errors.Join(a.host.ConfineECN(cfg.ACNS && a.settings.borrowsECN()), a.host.SetBaseline(baseline)); err != nil {
		return fmt.Errorf("configure the shim: %w", err)
	}
	return a.settings.apply(name, cfg.ACNS)
}

func (a *Agent) maintain(ctx context.Context, changed <-chan struct{}) {
	check, sweep := time.NewTicker(checkEvery), time.NewTicker(sweepEvery)
	defer check.Stop()
	defer sweep.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-changed:
			a.syncPorts()
		case <-check.C:
			a.syncPorts()
		case <-sweep.C:
			if err := a.host.Sweep(sweepEvery); err != nil {
				a.log.Warn("cannot sweep the connection table", "error", err)
			}
		}
	}
}

func (a *Agent) syncPorts() {
	a.mu.Lock()
	defer a.mu.Unlock()
	known := a.ports.failure
	if err := a.ports.sync(a.cfg); err != nil && err.Error() != known {
		a.log.Warn("an interface is without ACNS", "error", err)
	}
}

// Reload applies cfg. Open connections keep their variant and take its new
// parameters. After an error the old configuration is still in force.
func (a *Agent) Reload(cfg config.Host) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.closed {
		return errors.New("the agent has stopped")
	}
	err := a.host.Configure(cfg)
	if err == nil {
		err = a.apply(cfg)
	}
	if err != nil {
		return errors.Join(err, a.host.Configure(a.cfg), a.apply(a.cfg))
	}
	a.cfg = cfg
	return nil
}

// Close restores the namespace's settings and unloads everything.
func (a *Agent) Close() error {
	a.mu.Lock()
	closed := a.closed
	a.closed = true
	a.mu.Unlock()
	if closed {
		return nil
	}
	a.cancel()
	err := a.notices.interrupt()
	a.workers.Wait()
	return errors.Join(err, a.release())
}

// release undoes as much of start as was done. The claim goes last, so that a
// successor finds the algorithms' names free.
func (a *Agent) release() error {
	if a.settings == nil {
		return nil
	}
	restored := a.settings.restore()
	errs := []error{restored}
	if a.notices != nil {
		errs = append(errs, a.notices.close())
	}
	if a.host != nil {
		errs = append(errs, a.host.Close())
	}
	return errors.Join(append(errs, a.settings.unclaim(restored == nil))...)
}
