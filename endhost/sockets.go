package endhost

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"time"
	"unsafe"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// socket is a connected TCP socket as the kernel's sock_diag lists it.
type socket struct {
	local, remote netip.AddrPort
	cookie        uint64
	algorithm     string
	ecn           bool
	window        uint32 // segments
	rtt, minRTT   time.Duration
}

// From linux/inet_diag.h and linux/tcp.h.
const (
	diagRequestBytes = 56
	diagMessageBytes = 72
	diagInfo         = 2
	diagCongestion   = 4
	tcpInfoOptionECN = 8

	connectedStates = 1<<unix.BPF_TCP_ESTABLISHED | 1<<unix.BPF_TCP_SYN_SENT |
		1<<unix.BPF_TCP_FIN_WAIT1 | 1<<unix.BPF_TCP_FIN_WAIT2 | 1<<unix.BPF_TCP_CLOSE_WAIT |
		1<<unix.BPF_TCP_LAST_ACK | 1<<unix.BPF_TCP_CLOSING
)

// listSockets returns the namespace's connected TCP sockets.
func listSockets() (sockets []socket, err error) {
	conn, err := netlink.Dial(unix.NETLINK_SOCK_DIAG, nil)
	if err != nil {
		return nil, fmt.Errorf("list TCP sockets (CONFIG_INET_DIAG): %w", err)
	}
	defer func() { err = errors.Join(err, conn.Close()) }()

	for _, family := range []byte{unix.AF_INET, unix.AF_INET6} {
		request := make([]byte, diagRequestBytes)
		request[0], request[1], request[2] = family, unix.IPPROTO_TCP, 1<<(diagInfo-1)|1<<(diagCongestion-1)
		binary.NativeEndian.PutUint32(request[4:], connectedStates)
		replies, err := conn.Execute(netlink.Message{
			Header: netlink.Header{Type: unix.SOCK_DIAG_BY_FAMILY, Flags: netlink.Request | netlink.Dump},
			Data:   request,
		})
		if err != nil {
			return nil, fmt.Errorf("list TCP sockets (CONFIG_INET_TCP_DIAG): %w", err)
		}
		for _, reply := range replies {
			s, err := parseSocket(reply.Data)
			if err != nil {
				return nil, fmt.Errorf("list TCP sockets: %w", err)
			}
			sockets = append(sockets, s)
		}
	}
	return sockets, nil
}

// parseSocket reads an inet_diag_msg and its attributes.
func parseSocket(b []byte) (socket, error) {
	if len(b) < diagMessageBytes {
		return socket{}, fmt.Errorf("a reply has %d bytes of %d", len(b), diagMessageBytes)
	}
	endpoint := func(port, address []byte) netip.AddrPort {
		ip := netip.AddrFrom16([16]byte(address)).Unmap()
		if b[0] == unix.AF_INET {
			ip = netip.AddrFrom4([4]byte(address))
		}
		return netip.AddrPortFrom(ip, binary.BigEndian.Uint16(port))
	}
	s := socket{
		local:  endpoint(b[4:], b[8:]),
		remote: endpoint(b[6:], b[24:]),
		cookie: uint64(binary.NativeEndian.Uint32(b[44:])) | uint64(binary.NativeEndian.Uint32(b[48:]))<<32,
	}
	attributes, err := netlink.NewAttributeDecoder(b[diagMessageBytes:])
	if err != nil {
		return socket{}, err
	}
	for attributes.Next() {
		switch attributes.Type() {
		case diagCongestion:
			s.algorithm = attributes.String()
		case diagInfo:
			s.readInfo(attributes.Bytes())
		}
	}
	return s, attributes.Err()
}

func (s *socket) readInfo(b []byte) {
	var layout unix.TCPInfo
	if uintptr(len(b)) < unsafe.Offsetof(layout.Min_rtt)+4 {
		return
	}
	field := func(offset uintptr) uint32 { return binary.NativeEndian.Uint32(b[offset:]) }
	s.ecn = b[unsafe.Offsetof(layout.Options)]&tcpInfoOptionECN != 0
	s.window = field(unsafe.Offsetof(layout.Snd_cwnd))
	s.rtt = time.Duration(field(unsafe.Offsetof(layout.Rtt))) * time.Microsecond
	if s.rtt > 0 { // else the minimum is all ones
		s.minRTT = time.Duration(field(unsafe.Offsetof(layout.Min_rtt))) * time.Microsecond
	}
}
