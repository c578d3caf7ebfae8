package conditioner

import (
	"errors"
	"fmt"
	"runtime"
	"sync"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"

	"acns/internal/sys/aligned"
)

// Where mapping does not work (mapping.go), this process keeps copies of the arrays, and
// system calls keep those up to date. The kernel's own call would write a whole value, and
// undo what packets had written to it meanwhile. So a small program swaps single words.

const wordSize = 4

// mirror is a copy of an array whose values hold one or more elements of type T. Only
// the kernel writes it, so it may be read at any time, as a mapping may. The calls cannot
// fail but for want of memory, and the loop repeats its reads and orders in each turn.
type mirror[T bpfConnection | bpfSide] struct {
	elements []T
	perValue int
	// ownerAt is the offset of a word that changes when an element passes to another
	// owner, or zero if there is none.
	ownerAt uint32
	array   *ebpf.Map
	swapper *ebpf.Program

	mu    sync.Mutex // also keeps an older reading from replacing a newer one
	key   uint32
	draft T
	call  swapCall // the kernel finds it by its address, which holds on the heap
}

// swapCall is the swapper's context. Its offsets are within the value.
type swapCall struct{ key, at, old, new, ownerAt, owner uint32 }

func newMirror[T bpfConnection | bpfSide](array *ebpf.Map, ownerAt uintptr) (*mirror[T], error) {
	m := &mirror[T]{array: array, ownerAt: uint32(ownerAt)}
	m.perValue = int(array.ValueSize()) / int(unsafe.Sizeof(m.draft))
	m.elements = make([]T, m.perValue*int(array.MaxEntries()))
	var err error
	if m.swapper, err = ebpf.NewProgram(aligned.Program(swapperOf(array))); err == nil {
		if err = m.prove(); err != nil {
			err = errors.Join(err, m.swapper.Close())
		}
	}
	if err != nil {
		return nil, fmt.Errorf("this processor's caches do not let acnsd map a BPF table, and the way round that fails: %w", err)
	}
	return m, nil
}

// prove tries the swapper on the array's first word, which is zero before and after.
func (m *mirror[T]) prove() error {
	for _, try := range []struct{ old, new, was uint32 }{{0, 1, 0}, {0, 2, 1}, {1, 0, 1}, {0, 0, 0}} {
		if was, err := m.swap(0, 0, try.old, try.new); err != nil {
			return err
		} else if was != try.was {
			return errors.New("the kernel does not swap a word as it should")
		}
	}
	return nil
}

// swapperOf returns a program that compares and swaps a word of the array, and returns what
// the word was. If the owner has changed it writes nothing, and returns anything but old.
func swapperOf(array *ebpf.Map) *ebpf.ProgramSpec {
	var c swapCall
	const call, value, offset, word = asm.R6, asm.R7, asm.R1, asm.R2
	load := func(to asm.Register, field uintptr) asm.Instruction {
		return asm.LoadMem(to, call, int16(field), asm.Word)
	}
	// Without its constant, cilium/ebpf 0.22 encodes every atomic instruction as an addition.
	exchange := asm.CmpXchg.Mem(value, word, asm.Word, 0)
	exchange.Constant = unix.BPF_CMPXCHG
	last := int32(array.ValueSize() - wordSize)
	return &ebpf.ProgramSpec{Name: "acns_swap", Type: ebpf.Syscall, Flags: unix.BPF_F_SLEEPABLE, Instructions: asm.Instructions{
		asm.Mov.Reg(call, asm.R1),
		load(word, unsafe.Offsetof(c.key)),
		asm.StoreMem(asm.RFP, -wordSize, word, asm.Word),
		asm.LoadMapPtr(asm.R1, array.FD()),
		asm.Mov.Reg(asm.R2, asm.RFP),
		asm.Add.Imm(asm.R2, -wordSize),
		asm.FnMapLookupElem.Call(),
		asm.JEq.Imm(asm.R0, 0, "refuse"),
		asm.Mov.Reg(value, asm.R0),

		load(offset, unsafe.Offsetof(c.ownerAt)),
		asm.JEq.Imm(offset, 0, "swap"),
		asm.And.Imm(offset, -wordSize),
		asm.JGT.Imm(offset, last, "refuse"),
		asm.Add.Reg(asm.R0, offset),
		asm.LoadMem(asm.R0, asm.R0, 0, asm.Word),
		load(word, unsafe.Offsetof(c.owner)),
		asm.JNE.Reg32(asm.R0, word, "refuse"),

		load(offset, unsafe.Offsetof(c.at)).WithSymbol("swap"),
		asm.And.Imm(offset, -wordSize),
		asm.JGT.Imm(offset, last, "refuse"),
		asm.Add.Reg(value, offset),
		load(asm.R0, unsafe.Offsetof(c.old)),
		load(word, unsafe.Offsetof(c.new)),
		exchange,
		asm.Return(),

		load(asm.R0, unsafe.Offsetof(c.old)).WithSymbol("refuse"),
		asm.Xor.Imm32(asm.R0, 1),
		asm.Return(),
	}}
}

// swap runs the swapper on the word at an offset of element i, for the owner in the copy.
func (m *mirror[T]) swap(i int, at, from, to uint32) (was uint32, err error) {
	first := uint32(i%m.perValue) * uint32(unsafe.Sizeof(m.draft))
	m.call = swapCall{key: uint32(i / m.perValue), at: first + at, old: from, new: to}
	if m.ownerAt != 0 {
		m.call.ownerAt, m.call.owner = first+m.ownerAt, wordsOf(&m.elements[i])[m.ownerAt/wordSize]
	}
	run := testRun{program: uint32(m.swapper.FD()), contextSizeIn: uint32(unsafe.Sizeof(m.call)), contextIn: uint64(uintptr(unsafe.Pointer(&m.call)))}
	_, _, errno := unix.Syscall(unix.SYS_BPF, unix.BPF_PROG_TEST_RUN, uintptr(unsafe.Pointer(&run)), unsafe.Sizeof(run))
	if runtime.KeepAlive(m); errno != 0 {
		return 0, errno
	}
	return run.verdict, nil
}

func wordsOf[T bpfConnection | bpfSide](element *T) []uint32 {
	return unsafe.Slice((*uint32)(unsafe.Pointer(element)), unsafe.Sizeof(*element)/wordSize)
}

// read brings element i up to date, with the others of its value.
func (m *mirror[T]) read(i int) error {
	m.key = uint32(i / m.perValue)
	return m.array.Lookup(unsafe.Pointer(&m.key), unsafe.Pointer(&m.elements[i-i%m.perValue]))
}

// refresh brings element i up to date. Without a mirror it is so already.
func (m *mirror[T]) refresh(i int) {
	if m != nil {
		m.lockAndRead(i)
	}
}

func (m *mirror[T]) lockAndRead(i int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	_ = m.read(i) // see mirror
}

// refreshAll is refresh for each element.
func (m *mirror[T]) refreshAll() {
	for i := 0; m != nil && i < len(m.elements); i += m.perValue {
		m.lockAndRead(i)
	}
}

// edit calls change with element i, and writes the words that it changes. If a packet has
// written one of those meanwhile, it begins again, so change must bear being repeated.
func (m *mirror[T]) edit(i int, change func(*T)) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for done := false; !done && m.read(i) == nil; {
		m.draft = m.elements[i]
		change(&m.draft)
		done = m.commit(i)
	}
}

// commit writes the draft's changes, and reports whether no packet was in the way. It goes
// from the last word to the first, since those that switch an order on lie ahead of the rest.
func (m *mirror[T]) commit(i int) bool {
	from, to := wordsOf(&m.elements[i]), wordsOf(&m.draft)
	for w := len(to) - 1; w >= 0; w-- {
		if from[w] == to[w] {
			continue
		}
		if was, err := m.swap(i, uint32(w*wordSize), from[w], to[w]); err == nil && was != from[w] {
			return false
		}
	}
	return true
}

func (m *mirror[T]) close() error {
	if m == nil {
		return nil
	}
	return m.swapper.Close()
}
