// Package router is acnsd: it keeps the kernel set up as the configuration
// says, whatever else happens to the machine, and feeds the dataplane with
// readings of the bottlenecks' queues.
package router

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"acns/config"
	"acns/internal/router/dataplane"
	"acns/internal/router/qdisc"
)

// Daemon is a running router.
type Daemon struct {
	log     *slog.Logger
	started time.Time
	repairs atomic.Uint64
	// setup is replaced whole, so that reports never wait for the kernel.
	setup atomic.Pointer[setup]

	upkeep upkeep

	// mu serialises all changes to the kernel.
	mu        sync.Mutex
	closed    bool
	instance  io.Closer
	conn      *qdisc.Conn
	shaper    *qdisc.Shaper
	dataplane dataplane.Dataplane
	controls  map[string]*control // by interface
	untidy    bool                // shapers that are not wanted may exist
	lastTidy  string
	warning   string // the writer's, as last logged
}

// setup is a configuration and the bottlenecks that it gave rise to.
type setup struct {
	cfg         config.Router
	bottlenecks []*bottleneck
}

// Start sets the machine up and returns once packets are governed. An interface
// or a queue that does not exist yet is waited for. ctx bounds only the start;
// the Daemon runs until Close. cfg must come from package config, which checks it.
func Start(ctx context.Context, cfg config.Router, log *slog.Logger) (*Daemon, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	if err := needNetAdmin(); err != nil {
		return nil, err
	}
	d := &Daemon{log: log, started: time.Now(), controls: map[string]*control{}}
	if err := d.start(cfg); err != nil {
		return nil, errors.Join(err, d.upkeep.stop(), d.release())
	}
	return d, nil
}

func (d *Daemon) start(cfg config.Router) (err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	defer func() { d.closed = err != nil }()
	d.setup.Store(&setup{cfg: cfg})
	if err := d.open(cfg); err != nil {
		return err
	}
	if err := d.upkeep.start(d.keepUp, d.tend); err != nil {
		return err
	}
	// A refusal at this stage has changed nothing, so there is nothing to undo.
	next, err := d.prepare(cfg)
	if err != nil {
		return err
	}
	if err := d.commit(next); err != nil {
		return errors.Join(err, d.dismantle())
	}
	return nil
}

// keepUp reconciles. Each problem is logged, shown in the status, and tried again.
func (d *Daemon) keepUp() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.closed {
		return nil
	}
	return d.reconcile(d.log)
}

func (d *Daemon) open(cfg config.Router) (err error) {
	if d.instance, err = claimNamespace(d.log); err != nil {
		return err
	}
	if d.conn, err = qdisc.Dial(); err != nil {
		return err
	}
	for _, driver := range drivers { // a crashed run may have used any
		if err := driver.Clean(); err != nil {
			return err
		}
	}
	if d.dataplane, err = drivers[cfg.Dataplane].Start(cfg, d.log); err != nil {
		return err
	}
	d.shaper, err = qdisc.NewShaper(d.conn, filepath.Dir(cfg.Control), d.log)
	return err
}

// Close stops governing, and puts back what the Daemon changed.
func (d *Daemon) Close() error {
	err := d.upkeep.stop()
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.closed {
		return nil
	}
	d.closed = true
	return errors.Join(err, d.dismantle(), d.release())
}

// dismantle takes acnsd out of the packets' way without losing any: first no
// more are queued, then those in the queues are answered, and only then go the
// rules that act on the answers.
func (d *Daemon) dismantle() error {
	s := d.setup.Load()
	err := errors.Join(d.configureControls(&setup{}), d.dataplane.Bypass())
	for _, b := range s.bottlenecks {
		err = errors.Join(err, b.close())
	}
	d.setup.Store(&setup{cfg: s.cfg})
	return errors.Join(err, drivers[s.cfg.Dataplane].Clean(), d.shaper.Keep(nil, nil))
}

// release closes the Daemon's own sockets.
func (d *Daemon) release() error {
	var err error
	if d.dataplane != nil {
		err = d.dataplane.Close()
	}
	if d.conn != nil {
		err = errors.Join(err, d.conn.Close())
	}
	if d.instance != nil {
		err = errors.Join(err, d.instance.Close())
	}
	return err
}
