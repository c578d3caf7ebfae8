// Package endhost puts ACNS into the running kernel's TCP. It loads a
// congestion control for each base variant, and a shim that negotiates, asks
// and echoes on the interfaces it is attached to.
//
// It changes no setting. A connection uses ACNS if it passes an attached
// interface, its socket has one of the algorithms before the SYN is sent, and
// net.ipv4.tcp_ecn makes that SYN ask for ECN.
//
// It needs Linux 6.6 with BTF, and CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN.
// Whatever it attached goes when the process ends, however that happens.
package endhost

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"sync"

	"golang.org/x/sys/unix"

	"acns/config"
)

// Host is ACNS in one network namespace: that of the threads which call it. It
// is safe for concurrent use.
type Host struct {
	mu       sync.Mutex
	shim     *shim
	controls *controls
	names    map[config.Variant]string
	attached map[int]attachment // by interface index
}

// Load loads the shim, attached to nothing, and registers the congestion
// controls. An error names what the kernel or the process lacks, and leaves
// nothing behind.
func Load(cfg config.Host) (*Host, error) {
	s, err := loadShim(cfg.MaxConnections)
	if err != nil {
		return nil, err
	}
	h := &Host{shim: s, attached: map[int]attachment{}}
	if err := h.register(cfg); err != nil {
		return nil, errors.Join(explain("load the congestion controls", err), s.Close())
	}
	return h, nil
}

// register gives the algorithms their plain names if those are free.
func (h *Host) register(cfg config.Host) (err error) {
	const attempts = 4
	suffix := ""
	for range attempts {
		h.names = map[config.Variant]string{}
		for _, v := range variants {
			h.names[v] = AlgorithmPrefix + string(v) + suffix
		}
		h.controls, err = loadControls(cfg, h.shim.shared(), func(v config.Variant) string { return h.names[v] })
		if !errors.Is(err, unix.EEXIST) {
			break
		}
		suffix = fmt.Sprintf("_%04x", rand.N(1<<16))
	}
	return err
}

// AlgorithmPrefix begins the name of every ACNS congestion control.
const AlgorithmPrefix = "acns_"

// Algorithms returns each variant's name for the TCP_CONGESTION socket option
// and the sysctl net.ipv4.tcp_congestion_control. Names are global, so they have
// a suffix if a Host in another namespace holds the plain ones.
func (h *Host) Algorithms() map[config.Variant]string { return maps.Clone(h.names) }

// Configure gives the congestion controls new parameters, open connections
// included. The size of the connection table cannot change.
func (h *Host) Configure(cfg config.Host) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if size := int(h.shim.Connections.MaxEntries()); size != cfg.MaxConnections {
		return fmt.Errorf("max_connections cannot change from %d to %d without a restart", size, cfg.MaxConnections)
	}
	return h.controls.configure(cfg)
}

// ConfineECN says whether net.ipv4.tcp_ecn was turned on only for the sake of
// ACNS. If so, sockets with other algorithms ask for ECN only when their
// algorithm or their route does.
func (h *Host) ConfineECN(confine bool) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.shim.EcnIsBorrowed.Set(confine)
}

// Close detaches the shim and unregisters the congestion controls. Connections
// go on as plain ECN.
func (h *Host) Close() error {
	h.mu.Lock()
	defer h.mu.Unlock()
	var errs []error
	for index, a := range h.attached {
		errs = append(errs, a.close())
		delete(h.attached, index)
	}
	// Open sockets keep their algorithm, and with it the map of links.
	errs = append(errs, h.shim.forgetAll(), h.controls.Close(), h.shim.Close())
	return errors.Join(errs...)
}
