package conditioner

import (
	"cmp"
	"errors"
	"fmt"
	"math/bits"
	"math/rand/v2"
	"runtime/debug"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/features"
	"golang.org/x/sys/unix"

	"acns/internal/sys/aligned"
	"acns/internal/sys/shortage"
	"acns/internal/sys/tcx"
)

// program is the BPF programs, with their maps in this process's memory.
type program struct {
	bpfObjects
	table []bpfConnection
	sides []bpfSide

	mapped   [][]byte
	attached [2]tcx.Attachment // by direction
}

// places returns the size of the table. Most of a flow table's entries are
// leftovers that wait to expire, whereas this one gives their places away.
func places(maxFlows int) int {
	const flowsPerPlace, least = 8, 1024
	wanted := max(maxFlows/flowsPerPlace, min(maxFlows, least), ways)
	return 1 << (bits.Len(uint(wanted)) - 1)
}

func loadProgram(maxFlows int, scriptedClock bool) (*program, error) {
	// Loading leaves megabytes of garbage, and acnsd then allocates too little
	// for the collector to run soon.
	defer debug.FreeOSMemory()

	spec, err := loadBpf()
	if err != nil {
		return nil, err
	}
	var parts bpfSpecs
	if err := errors.Join(spec.Assign(&parts), shortage.RoomFor(spec)); err != nil {
		return nil, err
	}
	if err := tcx.Probe(); err != nil {
		return nil, explain(err)
	}
	sets := uint32(places(maxFlows) / ways)
	parts.Connections.MaxEntries = sets
	keys := make([]uint64, parts.HashKeys.Size()/8)
	random := rand.Uint64
	if scriptedClock { // a script must be repeatable
		random = rand.NewPCG(1, 1).Uint64
	}
	for i := range keys {
		keys[i] = random()
	}
	hasIPsec := features.HaveProgramHelper(ebpf.SchedCLS, asm.FnSkbGetXfrmState) == nil
	if err := errors.Join(
		parts.SetMask.Set(sets-1), parts.HashKeys.Set(keys), parts.ScriptedClock.Set(scriptedClock), parts.KernelHasIpsec.Set(hasIPsec),
		parts.KernelSplitsJoinedLists.Set(splitsJoinedLists(kernelRelease())),
	); err != nil {
		return nil, err
	}
	p := &program{}
	if err := aligned.Collection(spec).LoadAndAssign(&p.bpfObjects, nil); err != nil {
		return nil, explain(err)
	}
	if p.table, err = mapArray[bpfConnection](p, p.Connections); err == nil {
		p.sides, err = mapArray[bpfSide](p, p.Sides)
	}
	if err != nil {
		return nil, errors.Join(err, p.close())
	}
	return p, nil
}

// mapArray maps an array whose values lie without gaps, as elements of type T.
func mapArray[T bpfConnection | bpfSide](p *program, m *ebpf.Map) ([]T, error) {
	size := int(m.MaxEntries() * m.ValueSize())
	memory, err := unix.Mmap(m.FD(), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, fmt.Errorf("map a BPF table into memory: %w", err)
	}
	p.mapped = append(p.mapped, memory)
	first := (*T)(unsafe.Pointer(&memory[0]))
	return unsafe.Slice(first, size/int(unsafe.Sizeof(*first))), nil
}

// attach puts the programs on the interface with the given index, or with zero
// on none. It reports whether something else had removed them.
func (p *program) attach(index int) (repaired bool, err error) {
	out, outErr := p.attached[egress].Keep(p.AcnsCondOut, index, ebpf.AttachTCXEgress)
	in, inErr := p.attached[ingress].Keep(p.AcnsCondIn, index, ebpf.AttachTCXIngress)
	if err := cmp.Or(outErr, inErr); err != nil {
		return false, errors.Join(explain(err), p.detach()) // one is of no use without the other
	}
	return out || in, nil
}

func (p *program) detach() error {
	return errors.Join(p.attached[egress].Detach(), p.attached[ingress].Detach())
}

func (p *program) close() error {
	err := p.detach()
	p.table, p.sides = nil, nil
	for _, memory := range p.mapped {
		err = errors.Join(err, unix.Munmap(memory))
	}
	return errors.Join(err, p.Close())
}

// Probe reports why this process cannot run a Conditioner on this kernel, or nil
// if it can. It attaches nothing.
func Probe() error {
	p, err := loadProgram(1, false)
	if err != nil {
		return err
	}
	return p.close()
}

// explain says what is lacking.
func explain(err error) error {
	_, refused := errors.AsType[*ebpf.VerifierError](err)
	switch {
	case shortage.Is(err), errors.Is(err, unix.ENODEV):
		return err
	case refused:
		return fmt.Errorf("the kernel refused the BPF program, which needs Linux 6.6, CAP_BPF and CAP_PERFMON: %w", err)
	case errors.Is(err, unix.EPERM):
		return fmt.Errorf("acnsd needs CAP_BPF and CAP_PERFMON for it: %w", unix.EPERM)
	}
	return fmt.Errorf("it needs Linux 6.6 or later with BPF and tcx: %w", err)
}
