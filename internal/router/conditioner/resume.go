package conditioner

import (
	"sync/atomic"
	"time"
	"unsafe"
)

// A window can be read only with the scale that its connection's handshake set.
// The programs miss the handshakes from before acnsd started, and those that found
// no room in the table. Two witnesses may have seen them: conntrack, and the acnsd
// before this one (handshakes.go). Without a witness, a connection is left alone.

// terms are what a handshake agreed on.
type terms struct {
	SACK  bool
	Scale [2]uint8 // of the window that bounds each direction's data
}

const (
	// maxScale is the largest that TCP allows.
	maxScale = 14
	// usualRoundTrip stands in for the far side's if the handshake was missed. Without
	// timestamps the loop finds a longer one by trial, which needs a window of several
	// segments to start from. A shorter path may wait this long until it is measured.
	usualRoundTrip = 20 * time.Millisecond
)

// standing is the word of a bpfConnection that begins with its State.
type standing struct {
	state state
	terms
}

// awaitsTerms reports whether the connection is open, and its handshake was missed.
func (c *bpfConnection) awaitsTerms() bool { return state(c.State) == midstream && c.Timed }

// resume lets the programs steer a connection whose handshake they missed. They
// may give its place to another meanwhile, which must not get these terms. It reports
// false if a mirror could not be written.
func (e entry) resume(t terms) (settled bool) {
	if max(t.Scale[egress], t.Scale[ingress]) > maxScale {
		return true
	}
	from, to := standing{state: midstream}.word(), standing{steerable, t}.word()
	return e.edit(func(c *bpfConnection) {
		word := (*uint32)(unsafe.Pointer(&c.State))
		if atomic.CompareAndSwapUint32(word, from, to) && atomic.LoadUint32(&c.Serial) != e.serial {
			atomic.CompareAndSwapUint32(word, to, from)
		}
	})
}

func (s standing) word() (w uint32) {
	*(*standing)(unsafe.Pointer(&w)) = s
	return w
}
