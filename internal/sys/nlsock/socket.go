// Package nlsock talks netlink without allocating, for what the router asks the kernel
// many times a second. The libraries spend more on a message than the kernel does.
package nlsock

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"
)

// replyRoom is the longest datagram that the kernel makes for a reader who offers no more.
const replyRoom = 8 << 10

// Socket is a netlink socket, in the network namespace of the thread that opened it,
// and the request that it will send next. It serves one goroutine at a time.
type Socket struct {
	Request
	fd    int
	reply []byte
}

// Open returns a Socket for a netlink protocol.
func Open(protocol int) (*Socket, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, protocol)
	if err != nil {
		return nil, err
	}
	// Without these, errors merely lack the kernel's explanation.
	_ = unix.SetsockoptInt(fd, unix.SOL_NETLINK, unix.NETLINK_EXT_ACK, 1)
	_ = unix.SetsockoptInt(fd, unix.SOL_NETLINK, unix.NETLINK_CAP_ACK, 1)
	return &Socket{fd: fd, reply: make([]byte, replyRoom)}, nil
}

// Close releases the socket.
func (s *Socket) Close() error { return unix.Close(s.fd) }

// Exchange sends the request, and calls take with each reply, whose body is valid during
// the call. It returns the kernel's first error, and leaves nothing unread. The kernel
// answers while it is written to or read from, so there is never a reply to wait for.
func (s *Socket) Exchange(take func(typ uint16, body []byte)) (refusal error) {
	_, err := unix.Write(s.fd, s.buf)
	s.buf = s.buf[:0]
	for done := false; err == nil && !done; {
		var n int
		if n, err = unix.Read(s.fd, s.reply); errors.Is(err, unix.EAGAIN) {
			return refusal
		}
		for h, body := range messages(s.reply[:max(n, 0)]) {
			switch {
			case h.Type != unix.NLMSG_DONE && h.Type != unix.NLMSG_ERROR:
				take(h.Type, body)
			case refusal == nil:
				refusal = outcome(h, body)
			}
			done = h.Type == unix.NLMSG_DONE
		}
	}
	if err != nil {
		s.drain()
		return err
	}
	return refusal
}

// Command is Exchange for a request whose only answer is an error.
func (s *Socket) Command() error { return s.Exchange(func(uint16, []byte) {}) }

// drain empties the socket, so that what is left of a failed exchange is not taken for
// the answer to the next.
func (s *Socket) drain() {
	for {
		if _, err := unix.Read(s.fd, s.reply); err != nil && !errors.Is(err, unix.ENOBUFS) {
			return
		}
	}
}

// outcome returns the error in an acknowledgement, or at the end of a dump.
func outcome(h unix.NlMsghdr, body []byte) error {
	const errnoLen = 4
	if len(body) < errnoLen || native.Uint32(body) == 0 {
		return nil
	}
	errno, at := unix.Errno(-native.Uint32(body)), errnoLen
	if h.Type == unix.NLMSG_ERROR {
		at += unix.NLMSG_HDRLEN // the request's
	}
	if h.Flags&unix.NLM_F_ACK_TLVS != 0 && at < len(body) {
		if text := Attribute(body[at:], unix.NLMSGERR_ATTR_MSG); text != nil {
			return fmt.Errorf("%w: %s", errno, unix.ByteSliceToString(text))
		}
	}
	return errno
}
