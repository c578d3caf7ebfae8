package integration

import (
	"errors"
	"io"
	"net"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"acns/internal/lab/traffic"
)

// onSocket calls use with a connection's descriptor.
func onSocket(conn io.Closer, use func(fd int) error) error {
	socket, ok := conn.(syscall.Conn)
	if !ok {
		return errors.New("the connection has no descriptor")
	}
	raw, err := socket.SyscallConn()
	if err != nil {
		return err
	}
	var useErr error
	err = raw.Control(func(fd uintptr) { useErr = use(int(fd)) })
	return errors.Join(err, useErr)
}

// linuxSender lets gauges read a TCP connection that a test has made itself.
type linuxSender struct{ conn net.Conn }

// Info returns the RTT and the counts of segments, or zeros once the connection is closed.
func (s linuxSender) Info() (info traffic.Info) {
	_ = onSocket(s.conn, func(fd int) error {
		i, err := unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO)
		if err == nil {
			info = traffic.Info{RTT: time.Duration(i.Rtt) * time.Microsecond, Sent: i.Data_segs_out, Retransmits: i.Total_retrans}
		}
		return err
	})
	return info
}
