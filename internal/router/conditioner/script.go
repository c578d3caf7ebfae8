package conditioner

import (
	"errors"
	"fmt"
	"runtime"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"acns/internal/router/loop"
	"acns/internal/router/qdisc"
)

// Script is a Conditioner on no interface. The kernel runs its programs on packets
// and at times of the caller's choosing, with the same result each time.
type Script struct {
	*Conditioner
	link qdisc.Link
	// The kernel finds these by their addresses, which hold on the heap.
	frame   [128]byte
	context skb
}

// skb is struct __sk_buff, as far as a test run uses it.
type skb struct {
	_        [8]uint32
	Priority uint32
	_        [3]uint32
	CB       [5]uint32
	_        [27]uint32
	GSOSize  uint32
	_        [3]uint32
}

// NewScript is New for a Script, whose packets cross link.
func NewScript(maxFlows int, link qdisc.Link) (*Script, error) {
	c, err := open(maxFlows, true, mapShared)
	if err != nil {
		return nil, err
	} else if c.tableMirror != nil {
		return nil, errors.Join(errors.New("a script needs a mapped table, which this processor's caches forbid"), c.Close())
	}
	s := &Script{Conditioner: c, link: link}
	s.Reset()
	return s, nil
}

// Reset forgets all packets and orders.
func (s *Script) Reset() {
	for s.HasListing() {
		s.Listed()
	}
	clear(s.table)
	clear(s.sides)
	s.setLink(s.link)
	s.nat.absent = true
}

// Run passes the headers of a frame whose IP packet has length bytes, and changes
// them in place. It reports whether the packet goes on, and by which lane.
func (s *Script) Run(now time.Duration, dir loop.Direction, headers []byte, length uint32) (passes bool, lane qdisc.Lane, err error) {
	const tcxDrop = 2
	n, code := uint32(copy(s.frame[:], headers)), s.AcnsCondOut
	if direction(dir) == ingress {
		code = s.AcnsCondIn
	}
	s.context = skb{CB: [5]uint32{uint32(now >> 32), uint32(now), length}}
	frame, context, size := addressOf(&s.frame), addressOf(&s.context), uint32(unsafe.Sizeof(s.context))
	run := testRun{
		program: uint32(code.FD()), sizeIn: n, sizeOut: n, in: frame, out: frame,
		contextSizeIn: size, contextSizeOut: size, contextIn: context, contextOut: context,
	}
	errno := callKernel(unix.BPF_PROG_TEST_RUN, unsafe.Pointer(&run), unsafe.Sizeof(run))
	if runtime.KeepAlive(s); errno != 0 {
		return false, 0, fmt.Errorf("run the conditioner's program: %w", errno)
	}
	copy(headers, s.frame[:n])
	return run.verdict != tcxDrop, qdisc.Lane(s.context.CB[classWord]), nil
}
