package conditioner

import (
	"errors"
	"fmt"
	"io"
	"os"
	"sync/atomic"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// Where mapping does not work (mapping.go), listings come by a queue, which system calls read.
// A queue wakes nobody, so the programs also write to the ring, whose records are never read.
//
// The ring must be emptied even so, and only its mapped positions can do that. They bear
// caches that disagree: each has a page of its own and one writer, so the other side sees at
// worst an older value, until the line is evicted. The ring then seems fuller than it is.
// Were it to seem full, after thousands of listings, the next would wait for the loop's turn.

// listingSize is that of a record in the ring: a header of 8 bytes, and a word padded to as many.
const listingSize = 16

// listingQueue takes listingRing's place.
type listingQueue struct {
	queue, ring        *ebpf.Map
	pages              [2][]byte
	consumed, produced *uintptr // the ring's positions, in those pages
	taken, seen        uint32   // for the kernel to write; nothing reads seen, so any goroutine may ask
}

func openQueue(queue, ring *ebpf.Map) (_ *listingQueue, err error) {
	q, size := &listingQueue{queue: queue, ring: ring}, os.Getpagesize()
	for i, access := range [...]int{unix.PROT_READ | unix.PROT_WRITE, unix.PROT_READ} {
		if q.pages[i], err = unix.Mmap(ring.FD(), int64(i*size), size, access, unix.MAP_SHARED); err != nil {
			return nil, errors.Join(fmt.Errorf("map a BPF ring into memory: %w", err), q.close())
		}
	}
	q.consumed, q.produced = (*uintptr)(unsafe.Pointer(&q.pages[0][0])), (*uintptr)(unsafe.Pointer(&q.pages[1][0]))
	return q, nil
}

func (q *listingQueue) first(command uintptr, id *uint32) (found bool) {
	attr := lookup{table: uint32(q.queue.FD()), value: addressOf(id)}
	return callKernel(command, unsafe.Pointer(&attr), unsafe.Sizeof(attr)) == 0
}

func (q *listingQueue) next() (uint32, bool) {
	// Before the queue is read, so that a later listing's wake-up finds the ring readable.
	atomic.StoreUintptr(q.consumed, atomic.LoadUintptr(q.produced))
	found := q.first(unix.BPF_MAP_LOOKUP_AND_DELETE_ELEM, &q.taken)
	return q.taken, found
}

func (q *listingQueue) waiting() bool { return q.first(unix.BPF_MAP_LOOKUP_ELEM, &q.seen) }

func (q *listingQueue) watch(f func()) (io.Closer, error) {
	return watchRing(q.ring, func() {
		if q.waiting() {
			f()
		}
	})
}

func (q *listingQueue) close() (err error) {
	for _, page := range q.pages {
		if page != nil {
			err = errors.Join(err, unix.Munmap(page))
		}
	}
	return err
}
