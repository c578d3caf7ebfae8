package nfqueue

import (
	"errors"
	"fmt"
	"unsafe"

	nfqueue "github.com/florianl/go-nfqueue/v2"
	"golang.org/x/sys/unix"

	"acns/internal/router/dataplane/packet"
	"acns/internal/sys/nlsock"
)

const (
	// batchSize bounds the packets that one system call reads. A worker never
	// waits for a batch to fill.
	batchSize = 64
	// messageSize holds a packet's head and everything said about it.
	messageSize = packet.CopyLen + 256

	// The socket's buffer (which the kernel doubles) holds about 4,000 packets,
	// and so fills before the queue does. Either way packets then pass unseen,
	// but only the socket reports it.
	receiveBuffer = 2 << 20
	queueLength   = 16384

	configCommand = 1
	configParams  = 2
	configMaxLen  = 3
	configMask    = 4
	configFlags   = 5
	commandBind   = 1
)

// mmsghdr is the kernel's struct of that name.
type mmsghdr struct {
	hdr unix.Msghdr
	len uint32
}

// socket is a bound queue. It blocks in the kernel, which wakes its worker's
// thread directly; Go's poller would put another thread in between.
type socket struct {
	fd      int
	headers [batchSize]mmsghdr
	vectors [batchSize]unix.Iovec
	buffers [batchSize][messageSize]byte
}

// bind opens a socket and binds it to a queue.
func bind(queue uint16) (*socket, error) {
	fd, err := open(queue)
	if err != nil {
		return nil, fmt.Errorf("open a netfilter netlink socket: %w", err)
	}
	s := &socket{fd: fd}
	for i := range s.headers {
		s.vectors[i].Base = &s.buffers[i][0]
		s.vectors[i].SetLen(messageSize)
		s.headers[i].hdr.Iov = &s.vectors[i]
		s.headers[i].hdr.SetIovlen(1)
	}
	if err := s.configure(queue); err != nil {
		return nil, errors.Join(explainBind(queue, err), s.close())
	}
	return s, nil
}

// open takes the descriptor of go-nfqueue's socket out of Go's poller.
func open(queue uint16) (int, error) {
	nf, err := nfqueue.Open(&nfqueue.Config{NfQueue: queue})
	if err != nil {
		return 0, err
	}
	defer nf.Close()
	raw, err := nf.Con.SyscallConn()
	if err != nil {
		return 0, err
	}
	var fd int
	var dupErr error
	err = raw.Control(func(orig uintptr) { fd, dupErr = unix.FcntlInt(orig, unix.F_DUPFD_CLOEXEC, 0) })
	return fd, errors.Join(err, dupErr)
}

// configure binds and sets up the queue in one message. Rules that a crashed
// run has left send packets at once, and a queue that is only half set up
// drops them.
func (s *socket) configure(queue uint16) error {
	if unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, receiveBuffer) != nil {
		// In a user namespace, the system's cap applies.
		if err := unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_RCVBUF, receiveBuffer); err != nil {
			return err
		}
	}
	const flags = nfqueue.NfQaCfgFlagFailOpen | nfqueue.NfQaCfgFlagGSO
	b := appendHeaders(nil, msgConfig, 0, queue)
	b = append(nlsock.AppendHead(b, configCommand, 4), commandBind, 0, 0, 0)
	b = append(be.AppendUint32(nlsock.AppendHead(b, configParams, 5), packet.CopyLen), nfqueue.NfQnlCopyPacket, 0, 0, 0)
	b = be.AppendUint32(nlsock.AppendHead(b, configMaxLen, 4), queueLength)
	b = be.AppendUint32(nlsock.AppendHead(b, configMask, 4), flags)
	b = be.AppendUint32(nlsock.AppendHead(b, configFlags, 4), flags)
	native.PutUint32(b, uint32(len(b)))
	if err := s.send(b); err != nil {
		return err
	}
	// The kernel has acted by now. What waits is its refusal, or a packet.
	reply := s.buffers[0][:]
	if n, _, err := unix.Recvfrom(s.fd, reply, unix.MSG_PEEK|unix.MSG_DONTWAIT); err == nil {
		if errno, refused := outcome(reply[:n]); refused {
			return errno
		}
	}
	return unix.SetNonblock(s.fd, false)
}

func explainBind(queue uint16, err error) error {
	switch {
	case errors.Is(err, unix.EPERM), errors.Is(err, unix.EBUSY):
		return fmt.Errorf("bind NFQUEUE %d: another program holds it (set queue_base), or CAP_NET_ADMIN is missing: %w", queue, err)
	case errors.Is(err, unix.EINVAL), errors.Is(err, unix.EOPNOTSUPP):
		return fmt.Errorf("the kernel lacks NFQUEUE (CONFIG_NETFILTER_NETLINK_QUEUE): %w", errors.ErrUnsupported)
	}
	return fmt.Errorf("bind NFQUEUE %d: %w", queue, err)
}

// receive reads the messages that wait, and returns how many. With wait, it
// blocks until there is one.
//
// Calls that cannot block are hidden from Go's scheduler, here and in send. It
// would take each long one for a block, and wake another thread.
func (s *socket) receive(wait bool) (int, error) {
	var n uintptr
	var errno unix.Errno
	if wait {
		n, _, errno = unix.Syscall6(unix.SYS_RECVMMSG, uintptr(s.fd), uintptr(unsafe.Pointer(&s.headers[0])), batchSize, unix.MSG_WAITFORONE, 0, 0)
	} else {
		n, _, errno = unix.RawSyscall6(unix.SYS_RECVMMSG, uintptr(s.fd), uintptr(unsafe.Pointer(&s.headers[0])), batchSize, unix.MSG_DONTWAIT, 0, 0)
	}
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}

// isEmpty reports whether no message waits.
func (s *socket) isEmpty() bool {
	_, _, errno := unix.RawSyscall6(unix.SYS_RECVFROM, uintptr(s.fd), 0, 0, unix.MSG_PEEK|unix.MSG_DONTWAIT, 0, 0)
	return errno == unix.EAGAIN
}

// message returns a message of the last receive.
func (s *socket) message(i int) []byte { return s.buffers[i][:s.headers[i].len] }

// send returns when the kernel has acted on the messages: accepted packets are
// in their qdisc by then.
func (s *socket) send(messages []byte) error {
	if len(messages) == 0 {
		return nil
	}
	if _, _, errno := unix.RawSyscall(unix.SYS_WRITE, uintptr(s.fd), uintptr(unsafe.Pointer(&messages[0])), uintptr(len(messages))); errno != 0 {
		return errno
	}
	return nil
}

// wake makes a blocked receive return, by asking for an acknowledgement.
func (s *socket) wake() error { return s.send(appendProbe(nil)) }

func (s *socket) close() error { return unix.Close(s.fd) }
