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

	// Unless these are nil, table and sides are their copies. So reading one begins with
	// refresh, which is free on a nil mirror, and writing goes by editSide or entry.edit.
	tableMirror *mirror[bpfConnection]
	sidesMirror *mirror[bpfSide]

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

func loadProgram(maxFlows int, scriptedClock bool, mmap mapper) (*program, error) {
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
	coherent, err := isCoherent(mmap)
	if err != nil {
		return nil, explain(err)
	} else if !coherent {
		parts.QueuedListings.MaxEntries = parts.Listings.MaxEntries / listingSize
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
		parts.KernelSplitsJoinedLists.Set(splitsJoinedLists(kernelRelease())), parts.ListingsAreQueued.Set(!coherent),
	); err != nil {
		return nil, err
	}
	p := &program{}
	if err := aligned.Collection(spec).LoadAndAssign(&p.bpfObjects, nil); err != nil {
		return nil, explain(err)
	}
	if !coherent {
		err = p.mirrorArrays()
	} else if p.table, err = mapArray[bpfConnection](p, p.Connections, mmap); err == nil {
		p.sides, err = mapArray[bpfSide](p, p.Sides, mmap)
	}
	if err != nil {
		return nil, errors.Join(err, p.close())
	}
	return p, nil
}

// mapArray maps an array whose values lie without gaps, as elements of type T.
func mapArray[T bpfConnection | bpfSide](p *program, m *ebpf.Map, mmap mapper) ([]T, error) {
	memory, err := mmap(m)
	if err != nil {
		return nil, err
	}
	p.mapped = append(p.mapped, memory)
	first := (*T)(unsafe.Pointer(&memory[0]))
	return unsafe.Slice(first, len(memory)/int(unsafe.Sizeof(*first))), nil
}

func (p *program) mirrorArrays() (err error) {
	if p.tableMirror, err = newMirror[bpfConnection](p.Connections, unsafe.Offsetof(bpfConnection{}.Serial), flowSwaps); err != nil {
		return err
	}
	if p.sidesMirror, err = newMirror[bpfSide](p.Sides, 0, sideSwaps); err != nil {
		return err
	}
	p.table, p.sides = p.tableMirror.elements, p.sidesMirror.elements
	return nil
}

// editSide lets change write one direction's side. It may be called more than once.
func (p *program) editSide(dir direction, change func(*bpfSide)) {
	if p.sidesMirror != nil {
		p.sidesMirror.edit(int(dir), change)
	} else {
		change(&p.sides[dir])
	}
}

// wholeTable returns the table, up to date.
func (p *program) wholeTable() []bpfConnection {
	p.tableMirror.refreshAll()
	return p.table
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
	return errors.Join(err, p.tableMirror.close(), p.sidesMirror.close(), p.Close())
}

// Probe reports why this process cannot run a Conditioner on this kernel, or nil
// if it can, and whether it could map the table. It attaches nothing.
func Probe() (mapped bool, err error) {
	p, err := loadProgram(1, false, mapShared)
	if err != nil {
		return false, err
	}
	return p.tableMirror == nil, p.close()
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
