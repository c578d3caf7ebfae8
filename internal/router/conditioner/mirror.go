package conditioner

import (
	"errors"
	"fmt"
	"sync"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"acns/internal/sys/aligned"
)

// Where mapping does not work (mapping.go), this process keeps copies of the arrays, and
// system calls keep those up to date. The kernel's own call would write a whole value, and
// undo what packets had written to it meanwhile. So a small program swaps just the changed words.

const wordSize = 4

// mirror is a copy of an array whose values hold one or more elements of type T. Only
// the kernel writes it, so it may be read at any time, as a mapping may. The calls cannot
// fail but for want of memory. The loop repeats its reads and orders in each turn, so only
// what it does once needs to know of that: taking a listing, resuming and releasing.
type mirror[T bpfConnection | bpfSide] struct {
	elements []T
	perValue int
	// ownerAt is the offset of a word that changes when an element passes to another
	// owner, or zero if there is none.
	ownerAt uint32
	array   *ebpf.Map
	swapper *ebpf.Program
	most    int // swaps in one of its runs
	call    bpfCall

	mu     sync.Mutex // also keeps an older reading from replacing a newer one
	key    uint32
	draft  T
	batch  batch
	lookup lookup
	run    testRun
}

func newMirror[T bpfConnection | bpfSide](array *ebpf.Map, ownerAt uintptr, most int) (*mirror[T], error) {
	m := &mirror[T]{array: array, ownerAt: uint32(ownerAt), most: most, call: callKernel}
	m.perValue = int(array.ValueSize()) / int(unsafe.Sizeof(m.draft))
	m.elements = make([]T, m.perValue*int(array.MaxEntries()))
	var err error
	if m.swapper, err = ebpf.NewProgram(aligned.Program(swapperOf(array, most))); err == nil {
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
	for _, try := range []struct {
		old, new uint32
		made     bool
	}{{0, 1, true}, {0, 2, false}, {1, 0, true}, {0, 0, true}} {
		if made, err := m.swap(0, append(m.batch.swaps[:0], swap{0, try.old, try.new})); err != nil {
			return err
		} else if made != try.made {
			return errors.New("the kernel does not swap a word as it should")
		}
	}
	return nil
}

// swap runs the swapper on element i, for the owner in the copy, and reports whether it made
// all the swaps. They are the first of the batch's, with offsets within the element.
func (m *mirror[T]) swap(i int, swaps []swap) (bool, error) {
	b, first := &m.batch, uint32(i%m.perValue)*uint32(unsafe.Sizeof(m.draft))
	b.key, b.count = uint32(i/m.perValue), uint32(len(swaps))
	for n := range swaps {
		swaps[n].at += first
	}
	if m.ownerAt != 0 {
		b.ownerAt, b.owner = first+m.ownerAt, wordsOf(&m.elements[i])[m.ownerAt/wordSize]
	}
	m.run = testRun{program: uint32(m.swapper.FD()), contextSizeIn: uint32(batchSize(m.most)), contextIn: addressOf(b)}
	if errno := m.call(unix.BPF_PROG_TEST_RUN, unsafe.Pointer(&m.run), unsafe.Sizeof(m.run)); errno != 0 {
		return false, errno
	}
	return m.run.verdict != 0, nil
}

func wordsOf[T bpfConnection | bpfSide](element *T) []uint32 {
	return unsafe.Slice((*uint32)(unsafe.Pointer(element)), unsafe.Sizeof(*element)/wordSize)
}

// read brings element i up to date, with the others of its value.
func (m *mirror[T]) read(i int) error {
	m.key = uint32(i / m.perValue)
	m.lookup = lookup{table: uint32(m.array.FD()), key: addressOf(&m.key), value: addressOf(&m.elements[i-i%m.perValue])}
	if errno := m.call(unix.BPF_MAP_LOOKUP_ELEM, unsafe.Pointer(&m.lookup), unsafe.Sizeof(m.lookup)); errno != 0 {
		return errno
	}
	return nil
}

// refresh brings element i up to date. Without a mirror it is so already.
func (m *mirror[T]) refresh(i int) (ok bool) { return m == nil || m.lockAndRead(i) }

func (m *mirror[T]) lockAndRead(i int) (ok bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.read(i) == nil
}

// refreshAll is refresh for each element.
func (m *mirror[T]) refreshAll() {
	for i := 0; m != nil && i < len(m.elements); i += m.perValue {
		m.lockAndRead(i)
	}
}

// edit calls change with element i, and writes the words that it changes. If a packet has
// written one of those meanwhile, it begins again, so change must bear being repeated.
func (m *mirror[T]) edit(i int, change func(*T)) (ok bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for m.read(i) == nil {
		m.draft = m.elements[i]
		change(&m.draft)
		if made, err := m.commit(i); made || err != nil {
			return made
		}
	}
	return false
}

// commit writes the draft's changes, and reports whether no packet was in the way. It goes
// from the last word to the first, since those that switch an order on lie ahead of the rest.
func (m *mirror[T]) commit(i int) (bool, error) {
	from, to := wordsOf(&m.elements[i]), wordsOf(&m.draft)
	for w := len(to) - 1; w >= 0; {
		swaps := m.batch.swaps[:0]
		for ; w >= 0 && len(swaps) < m.most; w-- {
			if from[w] != to[w] {
				swaps = append(swaps, swap{uint32(w * wordSize), from[w], to[w]})
			}
		}
		if len(swaps) == 0 {
			break
		} else if made, err := m.swap(i, swaps); !made {
			return false, err
		}
	}
	return true, nil
}

func (m *mirror[T]) close() error {
	if m == nil {
		return nil
	}
	return m.swapper.Close()
}
