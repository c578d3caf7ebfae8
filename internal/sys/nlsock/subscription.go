package nlsock

import (
	"encoding/binary"
	"errors"

	"golang.org/x/sys/unix"

	"acns/internal/sys/wake"
)

// Subscription hears the kernel announce changes, other than those asked for under Sequence.
type Subscription struct{ watch *wake.Watch }

// Subscribe joins multicast groups of a protocol. It calls changed, on a goroutine of its
// own, after messages of a type that matters, and after some have been lost.
func Subscribe(protocol int, groups []uint32, matters func(typ uint16) bool, changed func()) (*Subscription, error) {
	s, err := Open(protocol)
	if err != nil {
		return nil, err
	}
	address := unix.SockaddrNetlink{Family: unix.AF_NETLINK}
	for _, group := range groups {
		address.Groups |= 1 << (group - 1)
	}
	if err := errors.Join(s.ignoreOwn(), unix.Bind(s.fd, &address)); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	watch, err := wake.OnReadable(s.fd, func() {
		if s.hear(matters) {
			changed()
		}
	})
	if err != nil {
		return nil, err
	}
	return &Subscription{watch}, nil
}

// ignoreOwn has the kernel drop those announcements, of which there may be hundreds a second.
func (s *Socket) ignoreOwn() error {
	const whole = 0xffffffff
	program := []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, K: sequenceAt},
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: binary.BigEndian.Uint32(native.AppendUint32(nil, Sequence)), Jf: 1},
		{Code: unix.BPF_RET | unix.BPF_K},
		{Code: unix.BPF_RET | unix.BPF_K, K: whole},
	}
	return unix.SetsockoptSockFprog(s.fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(program)), Filter: &program[0]})
}

// hear empties the socket, and reports whether anything may matter.
func (s *Socket) hear(matters func(typ uint16) bool) (news bool) {
	for {
		n, err := unix.Read(s.fd, s.reply)
		if err != nil && !errors.Is(err, unix.ENOBUFS) {
			return news
		}
		news = news || err != nil || n == len(s.reply) // some were lost, or cut off
		for h := range messages(s.reply[:max(n, 0)]) {
			news = news || matters(h.Type)
		}
	}
}

// Close returns once the last call of changed has.
func (s *Subscription) Close() error { return s.watch.Close() }
