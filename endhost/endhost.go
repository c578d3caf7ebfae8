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
	"acns/endhost/internal/cc"
	"acns/endhost/internal/shim"
)

// Host is ACNS in one network namespace: that of the threads which call it. It
// is safe for concurrent use.
type Host struct {
	mu       sync.Mutex
	shim     *shim.Shim
	controls *cc.Controls
	names    map[config.Variant]string
}

// Load loads the shim, attached to nothing, and registers the congestion
// controls. An error names what the kernel or the process lacks, and leaves
// nothing behind.
func Load(cfg config.Host) (*Host, error) {
	s, err := loadShim(cfg)
	if err != nil {
		return nil, err
	}
	h := &Host{shim: s}
	if err := h.register(cfg); err != nil {
		return nil, errors.Join(explain("load the congestion controls", err), s.Close())
	}
	return h, nil
}

func loadShim(cfg config.Host) (*shim.Shim, error) {
	if err := cfg.Check(); err != nil {
		return nil, err
	}
	s, err := shim.Load(cfg.MaxConnections)
	if err != nil {
		return nil, explain("load the header shim", err)
	}
	if err := s.SetPeers(cfg.Peers); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

// register gives the algorithms their plain names if those are free.
func (h *Host) register(cfg config.Host) (err error) {
	const attempts = 4
	suffix := ""
	for range attempts {
		h.names = map[config.Variant]string{}
		for _, v := range cc.Variants {
			h.names[v] = AlgorithmPrefix + string(v) + suffix
		}
		h.controls, err = cc.Load(cfg, h.shim.Shared(), func(v config.Variant) string { return h.names[v] })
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
// included, and new connections new peers. The size of the connection table cannot change.
func (h *Host) Configure(cfg config.Host) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if size := h.shim.MaxConnections(); size != cfg.MaxConnections {
		return fmt.Errorf("max_connections cannot change from %d to %d without a restart", size, cfg.MaxConnections)
	}
	if err := cfg.Check(); err != nil {
		return err
	}
	return errors.Join(h.shim.SetPeers(cfg.Peers), h.controls.Configure(cfg))
}

// ConfineECN says whether net.ipv4.tcp_ecn was turned on only for the sake of
// ACNS. If so, sockets with other algorithms ask for ECN only when their
// algorithm or their route does.
func (h *Host) ConfineECN(confine bool) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.shim.ConfineECN(confine)
}

// Baseline is how the namespace's TCP behaves without ACNS.
type Baseline struct {
	// Algorithm replaces an ACNS congestion control that a connection has by
	// default, if its peer or its interface is left out. Empty replaces none.
	Algorithm string
	// RefusesECN says that net.ipv4.tcp_ecn was 0. Only an offer of ACNS then
	// gets ECN.
	RefusesECN bool
}

// SetBaseline is for a caller that has changed the namespace's defaults.
func (h *Host) SetBaseline(b Baseline) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	return errors.Join(h.shim.RefuseECN(b.RefusesECN), h.controls.HandBackTo(b.Algorithm))
}

// Framing is what precedes the IP header on an interface.
type Framing uint8

// The framings that the shim can read.
const (
	Ethernet Framing = iota + 1 // with or without VLAN tags
	RawIP                       // nothing, as on TUN, WireGuard and PPP
)

// Attach puts the shim on the interface with the given index, or leaves it
// there. It runs before other tcx programs in both directions.
func (h *Host) Attach(index int, framing Framing) error {
	if framing != Ethernet && framing != RawIP {
		return fmt.Errorf("unknown framing %d", framing)
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	return explain("attach the shim", h.shim.Attach(index, shimFramings[framing]))
}

var shimFramings = map[Framing]shim.Framing{Ethernet: shim.Ethernet, RawIP: shim.RawIP}

// Exclude leaves an interface out, in the place of any Attach: its new
// connections are as the Baseline says. With a zero framing it gets no program,
// so ConfineECN and Baseline.RefusesECN do not reach it. Detach undoes it.
func (h *Host) Exclude(index int, framing Framing) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	return explain("leave the interface out", h.shim.Exclude(index, shimFramings[framing]))
}

// Detach takes the shim off an interface, which may be gone already. With the
// last interface, every connection goes back to plain ECN.
func (h *Host) Detach(index int) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.shim.Detach(index)
}

// Adopt gives this Host's congestion controls to the namespace's connections
// that have those of another, so that the kernel can unload what an earlier
// process left. The connections go on as plain ECN.
func (h *Host) Adopt() error {
	return explain("take over open connections", cc.Adopt(h.names))
}

// Close detaches the shim and unregisters the congestion controls. Connections
// go on as plain ECN.
func (h *Host) Close() error {
	h.mu.Lock()
	defer h.mu.Unlock()
	return errors.Join(h.shim.Close(), h.controls.Close())
}
