package conditioner

import (
	"encoding/binary"
	"errors"
	"io"
	"time"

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

func (r *listingRing) watch(f func()) (io.Closer, error) { return watchRing(r.ring, f) }

func (r *listingRing) close() error { return r.reader.Close() }

// watchRing calls f at once, and whenever the programs wake the ring's reader.
func watchRing(ring *ebpf.Map, f func()) (io.Closer, error) {
	fd, err := unix.FcntlInt(uintptr(ring.FD()), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	if err := unix.SetNonblock(fd, true); err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	return wake.OnReadable(fd, f)
}
