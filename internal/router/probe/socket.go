package probe

import (
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"net/netip"
	"time"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"
)

const (
	headerLen = 8
	echoLen   = headerLen + 8 // with the token
	// extendedErrLen is the size of struct sock_extended_err, which the sender's address follows.
	extendedErrLen = 16
)

// family is how ICMP differs between IPv4 and IPv6.
type family struct {
	domain, protocol            int
	level, hopLimit, recvErr    int // of the socket's options
	request                     icmp.Type
	reply, timeExceeded, origin byte
	addressAt, addressEnd       int // in a struct sockaddr
}

var (
	icmpV4 = family{
		domain: unix.AF_INET, protocol: unix.IPPROTO_ICMP, level: unix.SOL_IP, hopLimit: unix.IP_TTL, recvErr: unix.IP_RECVERR,
		request: ipv4.ICMPTypeEcho, reply: byte(ipv4.ICMPTypeEchoReply), timeExceeded: byte(ipv4.ICMPTypeTimeExceeded),
		origin: unix.SO_EE_ORIGIN_ICMP, addressAt: 4, addressEnd: 8,
	}
	icmpV6 = family{
		domain: unix.AF_INET6, protocol: unix.IPPROTO_ICMPV6, level: unix.SOL_IPV6, hopLimit: unix.IPV6_UNICAST_HOPS, recvErr: unix.IPV6_RECVERR,
		request: ipv6.ICMPTypeEchoRequest, reply: byte(ipv6.ICMPTypeEchoReply), timeExceeded: byte(ipv6.ICMPTypeTimeExceeded),
		origin: unix.SO_EE_ORIGIN_ICMP6, addressAt: 8, addressEnd: 24,
	}
)

// socket sends echo requests by one interface. It never blocks.
type socket struct {
	*family
	fd    int
	raw   bool   // it then sees the echoes of other programs too
	id    uint16 // the kernel picks its own for a ping socket
	limit uint8  // the hop limit that is set; zero is the usual one

	data, control [128]byte
}

// message is an echo, or a hop's word that a request's limit ran out there.
type message struct {
	seq       uint16
	token     uint64 // zero if it was cut off
	expiredAt netip.Addr
	stamp     time.Duration // its arrival, on the wall clock
}

// openSocket prefers a ping socket, which needs no capability.
func openSocket(index int, isIPv6 bool, w way) (*socket, error) {
	const flags = unix.SOCK_CLOEXEC | unix.SOCK_NONBLOCK
	s := &socket{family: &icmpV4, id: uint16(rand.Uint32())}
	if isIPv6 {
		s.family = &icmpV6
	}
	var err error
	if s.fd, err = unix.Socket(s.domain, unix.SOCK_DGRAM|flags, s.protocol); err != nil {
		s.raw = true
		if s.fd, err = unix.Socket(s.domain, unix.SOCK_RAW|flags, s.protocol); err != nil {
			return nil, err
		}
	}
	if err = errors.Join(
		unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_BINDTOIFINDEX, index),
		unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS_NEW, 1),
		unix.SetsockoptInt(s.fd, s.level, s.recvErr, 1),
		s.take(w),
	); err != nil {
		s.close()
		return nil, err
	}
	return s, nil
}

func (s *socket) take(w way) (err error) {
	if w.mark != 0 {
		err = unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_MARK, int(w.mark))
	}
	if w.source.IsValid() {
		err = errors.Join(err, unix.Bind(s.fd, sockaddr(w.source)))
	}
	return err
}

func sockaddr(a netip.Addr) unix.Sockaddr {
	if a.Is4() {
		return &unix.SockaddrInet4{Addr: a.As4()}
	}
	return &unix.SockaddrInet6{Addr: a.As16()}
}

func (s *socket) close() { _ = unix.Close(s.fd) } // it holds nothing that could be lost

func (s *socket) send(to netip.Addr, limit uint8, seq uint16, token uint64) error {
	if limit != s.limit {
		value := int(limit)
		if limit == 0 {
			value = -1
		}
		if err := unix.SetsockoptInt(s.fd, s.level, s.hopLimit, value); err != nil {
			return err
		}
		s.limit = limit
	}
	echo := icmp.Message{Type: s.request, Body: &icmp.Echo{ID: int(s.id), Seq: int(seq), Data: binary.BigEndian.AppendUint64(nil, token)}}
	b, err := echo.Marshal(nil) // the kernel sums IPv6's
	if err != nil {
		return err
	}
	address := sockaddr(to)
	if unix.Sendto(s.fd, b, 0, address) == nil {
		return nil
	}
	// An ICMP error for an earlier request fails the next call, whichever that is.
	return unix.Sendto(s.fd, b, 0, address)
}

// receive passes on the errors and then the echoes that wait, up to most of each.
func (s *socket) receive(most int, take func(message)) {
	for _, flags := range []int{unix.MSG_ERRQUEUE, 0} {
		for range most {
			n, controlLen, _, _, err := unix.Recvmsg(s.fd, s.data[:], s.control[:], flags)
			if err != nil {
				break
			}
			if m, ok := s.parse(s.data[:n], s.control[:controlLen], flags == unix.MSG_ERRQUEUE); ok {
				take(m)
			}
		}
	}
}

// parse reads an echo, or the request that an error quotes.
func (s *socket) parse(b, control []byte, isError bool) (m message, ok bool) {
	if s.raw && s.domain == unix.AF_INET && !isError && len(b) > 0 {
		b = b[min(int(b[0]&15)*4, len(b)):] // it comes with its IP header
	}
	if len(b) < headerLen || s.raw && binary.BigEndian.Uint16(b[4:]) != s.id {
		return m, false
	}
	if m.seq = binary.BigEndian.Uint16(b[6:]); len(b) >= echoLen {
		m.token = binary.BigEndian.Uint64(b[headerLen:])
	}
	notes, _ := unix.ParseSocketControlMessage(control) // without them no error is taken
	for _, note := range notes {
		switch level, kind, data := int(note.Header.Level), int(note.Header.Type), note.Data; {
		case level == unix.SOL_SOCKET && kind == unix.SO_TIMESTAMPNS_NEW && len(data) >= 16:
			m.stamp = time.Duration(binary.NativeEndian.Uint64(data))*time.Second + time.Duration(binary.NativeEndian.Uint64(data[8:]))
		case level == s.level && kind == s.recvErr && len(data) >= extendedErrLen+s.addressEnd && data[4] == s.origin && data[5] == s.timeExceeded:
			m.expiredAt, _ = netip.AddrFromSlice(data[extendedErrLen:][s.addressAt:s.addressEnd])
		}
	}
	return m, m.expiredAt.IsValid() || !isError && b[0] == s.reply
}
