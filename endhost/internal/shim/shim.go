// Package shim speaks ACNS on behalf of the kernel's TCP. Its tcx programs, in
// bpf/, negotiate, ask and echo; the Go loads them and reads their tables.
package shim

import (
	"errors"
	"net/netip"
	"runtime"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/rlimit"

	"acns/config"
	"acns/internal/sys/shortage"
)

//go:generate go run acns/bpf/constgen -o bpf/constants_gen.h Reason=REASON_ NoReason reasons event=EVENT_ firstReasonEvent maxPaths
//go:generate ../../../scripts/bpf2go -type mode -output-stem shim bpf bpf/shim.c

const (
	maxPaths    = 16384 // peers whose paths are remembered; the least recently used goes first
	maxExcluded = 65536 // interfaces
)

// Shim is the programs and their maps. It is not safe for concurrent use.
type Shim struct {
	objects  bpfObjects
	attached map[int]attachment // by interface index
	peers    []netip.Prefix
}

// Load loads a shim that is attached to nothing.
func Load(maxConnections int) (*Shim, error) {
	spec, err := loadBpf()
	if err != nil {
		return nil, err
	}
	spec.Maps["connections"].MaxEntries = uint32(maxConnections)
	spec.Maps["peers"].MaxEntries = 2 * config.MaxPeers // the old beside the new, during a reload
	spec.Maps["excluded"].MaxEntries = maxExcluded
	if err := spec.Variables["unaligned_reads_work"].Set(runtime.GOARCH == "amd64" || runtime.GOARCH == "arm64"); err != nil {
		return nil, err
	}
	// Kernels that are new enough for the rest have no such limit.
	_ = rlimit.RemoveMemlock()
	if err := shortage.RoomFor(spec); err != nil {
		return nil, err
	}
	s := &Shim{attached: map[int]attachment{}}
	if err := spec.LoadAndAssign(&s.objects, nil); err != nil {
		return nil, err
	}
	if err := s.SetPeers(nil); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

// Shared returns the maps of bpf/feedback.h and bpf/scope.h, which the congestion controls use too.
func (s *Shim) Shared() map[string]*ebpf.Map {
	return map[string]*ebpf.Map{
		"connections": s.objects.Connections, "bindings": s.objects.Bindings, "peers": s.objects.Peers, "excluded": s.objects.Excluded,
	}
}

// MaxConnections returns the size of the connection table.
func (s *Shim) MaxConnections() int { return int(s.objects.Connections.MaxEntries()) }

// ConfineECN says whether connections ask for ECN only for the sake of ACNS.
func (s *Shim) ConfineECN(confine bool) error { return s.objects.EcnIsBorrowed.Set(confine) }

// RefuseECN says whether the host accepts ECN only for the sake of ACNS.
func (s *Shim) RefuseECN(refuse bool) error { return s.objects.AcceptingIsBorrowed.Set(refuse) }

// Close detaches and unloads the shim.
func (s *Shim) Close() error {
	var errs []error
	for index, a := range s.attached {
		errs = append(errs, a.close())
		delete(s.attached, index)
	}
	// Open sockets keep their congestion control, and with it the shared maps.
	return errors.Join(append(errs, s.forgetAll(), s.objects.Close())...)
}
