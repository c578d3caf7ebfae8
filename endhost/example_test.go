package endhost_test

import (
	"context"
	"fmt"
	"log"
	"net"
	"syscall"

	"golang.org/x/sys/unix"

	"acns/config"
	"acns/endhost"
)

// A program that runs as root gives one of its own connections ACNS, and leaves
// the machine's other sockets alone. net.ipv4.tcp_ecn must be 1.
func Example() {
	if err := connect(context.Background(), "eth0", "192.0.2.7:5201"); err != nil {
		log.Print(err)
	}
}

func connect(ctx context.Context, device, server string) error {
	host, err := endhost.Load(config.DefaultHost())
	if err != nil {
		return err
	}
	defer host.Close()

	link, err := net.InterfaceByName(device)
	if err != nil {
		return err
	}
	if err := host.Attach(link.Index, endhost.Ethernet); err != nil {
		return err
	}

	// The socket needs its congestion control before the SYN is sent.
	algorithm := host.Algorithms()[config.Cubic]
	dialer := net.Dialer{Control: func(_, _ string, raw syscall.RawConn) (err error) {
		if failed := raw.Control(func(fd uintptr) {
			err = unix.SetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION, algorithm)
		}); failed != nil {
			return failed
		}
		return err
	}}
	conn, err := dialer.DialContext(ctx, "tcp", server)
	if err != nil {
		return err
	}
	defer conn.Close()

	connections, err := host.Connections()
	for _, c := range connections {
		fmt.Println(c.Remote, c.Mode, c.Reason)
	}
	return err
}
