package conditioner

import (
	"encoding/binary"
	"errors"
	"io"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/ringbuf"
	"golang.org/x/sys/unix"

	"acns/internal/sys/wake"
)

// listings are the flows that the programs want followed. Each is twice its place, plus
// its direction. next serves one goroutine at a time.
type listings interface {
	next() (id uint32, ok bool)
	waiting() bool
	watch(f func()) (io.Closer, error)
	close() error
}

// listingRing is mapped, and wakes its watcher.
type listingRing struct {
	ring   *ebpf.Map
	reader *ringbuf.Reader
	record ringbuf.Record
}

func openRing(ring *ebpf.Map) (*listingRing, error) {
	reader, err := ringbuf.NewReader(ring)
	return &listingRing{ring: ring, reader: reader}, err
}

func (r *listingRing) next() (uint32, bool) {
	// A reader may report an earlier deadline before it looks at the ring again.
	for try := 0; try < 2 && r.waiting(); try++ {
		if r.reader.SetDeadline(time.Now()); r.reader.ReadInto(&r.record) == nil {
			return binary.NativeEndian.Uint32(r.record.RawSample), true
		}
	}
	return 0, false
}

func (r *listingRing) waiting() bool { return r.reader.AvailableBytes() > 0 }

func (r *listingRing) watch(f func()) (io.Closer, error) {
	fd, err := unix.FcntlInt(uintptr(r.ring.FD()), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	if err := unix.SetNonblock(fd, true); err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	return wake.OnReadable(fd, f)
}

func (r *listingRing) close() error { return r.reader.Close() }

// listingQueue takes the ring's place where mapping does not work. It wakes nobody.
type listingQueue struct {
	queue *ebpf.Map
	id    uint32
}

// queueListings makes the ring of listings a queue of as many, which is read by system calls.
func queueListings(ring *ebpf.MapSpec) {
	const recordSize = 16 // a header of 8 bytes, and a word that is padded to as many
	ring.Type, ring.ValueSize, ring.MaxEntries = ebpf.Queue, wordSize, ring.MaxEntries/recordSize
}

func (q *listingQueue) next() (uint32, bool) {
	err := q.queue.LookupAndDelete(nil, unsafe.Pointer(&q.id))
	return q.id, err == nil
}

func (q *listingQueue) waiting() bool {
	var id uint32
	return q.queue.Lookup(nil, unsafe.Pointer(&id)) == nil
}

// watch looks once in a round trip, for which a flow keeps its first window in any case.
func (q *listingQueue) watch(f func()) (io.Closer, error) {
	alarm, err := wake.NewAlarm(func() {
		if q.waiting() {
			f()
		}
	})
	if err != nil {
		return nil, err
	}
	alarm.Repeat(usualRoundTrip)
	return alarm, nil
}

func (*listingQueue) close() error { return nil }
