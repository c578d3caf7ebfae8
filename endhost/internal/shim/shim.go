// Package shim speaks ACNS on behalf of the kernel's TCP. Its tcx programs, in
// bpf/, negotiate, ask and echo; the Go loads them and reads their tables.
package shim

import (
	"errors"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/rlimit"

	"acns/internal/sys/shortage"
)

//go:generate go run acns/bpf/constgen -o bpf/constants_gen.h Reason=REASON_ NoReason reasons event=EVENT_ firstReasonEvent
//go:generate ../../../scripts/bpf2go -type mode -output-stem shim bpf bpf/shim.c

// Shim is the programs and their maps. It is not safe for concurrent use.
type Shim struct {
	objects  bpfObjects
	attached map[int]attachment // by interface index
}

// Load loads a shim that is attached to nothing.
func Load(maxConnections int) (*Shim, error) {
	spec, err := loadBpf()
	if err != nil {
		return nil, err
	}
	spec.Maps["feedbacks"].MaxEntries = uint32(maxConnections)
	spec.Maps["connections"].MaxEntries = uint32(maxConnections)
	// Kernels that are new enough for the rest have no such limit.
	_ = rlimit.RemoveMemlock()
	if err := shortage.RoomFor(spec); err != nil {
		return nil, err
	}
	s := &Shim{attached: map[int]attachment{}}
	if err := spec.LoadAndAssign(&s.objects, nil); err != nil {
		return nil, err
	}
	return s, nil
}

// Shared returns the maps of bpf/feedback.h, which the congestion controls use too.
func (s *Shim) Shared() map[string]*ebpf.Map {
	return map[string]*ebpf.Map{"feedbacks": s.objects.Feedbacks, "bindings": s.objects.Bindings}
}

// MaxConnections returns the size of the connection table.
func (s *Shim) MaxConnections() int { return int(s.objects.Connections.MaxEntries()) }

// ConfineECN says whether connections ask for ECN only for the sake of ACNS.
func (s *Shim) ConfineECN(confine bool) error { return s.objects.EcnIsBorrowed.Set(confine) }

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
