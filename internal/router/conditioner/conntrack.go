package conditioner

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"os"
	"time"

	"github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"acns/flowtable"
)

// conntrack asks the kernel what a connection's address is behind NAT. It needs
// no BTF, and serves one goroutine at a time. The zero conntrack is ready for use.
type conntrack struct {
	socket int
	reply  []byte // nil until the socket is open
	// Each question makes a kernel that cannot answer run modprobe.
	askFrom time.Time
}

// askAgainAfter is how long a kernel that cannot answer is left in peace.
const askAgainAfter = 10 * time.Second

// tuple is one direction of a connection.
type tuple struct{ source, destination netip.AddrPort }

// inside returns the true destination of the packets that arrive with key, and
// whether the kernel knows the connection. If not, it returns the key's own.
func (c *conntrack) inside(key flowtable.Key) (netip.AddrPort, bool) {
	arriving := tuple{key.Source(), key.Destination()}
	if key.Protocol != unix.IPPROTO_TCP && key.Protocol != unix.IPPROTO_UDP {
		return arriving.destination, true
	}
	if time.Now().Before(c.askFrom) {
		return arriving.destination, false
	}
	reply, err := c.get(arriving, key.Protocol)
	if errors.Is(err, unix.EINVAL) || errors.Is(err, unix.EPROTONOSUPPORT) {
		c.askFrom = time.Now().Add(askAgainAfter)
	}
	if err != nil {
		return arriving.destination, false
	}
	// The tuple that was not asked for is that of the packets that leave.
	ad, err := netlink.NewAttributeDecoder(reply.Data[nl.SizeofNfgenmsg:])
	for err == nil && ad.Next() {
		if ad.Type() == nl.CTA_TUPLE_ORIG || ad.Type() == nl.CTA_TUPLE_REPLY {
			var t tuple
			if ad.Nested(t.decode); t != arriving && t.source.IsValid() {
				return t.source, true
			}
		}
	}
	return arriving.destination, false
}

// get uses a bare socket, because the kernel flags its one reply as the first of
// several, and a netlink.Conn would wait for the rest.
func (c *conntrack) get(t tuple, protocol uint8) (reply netlink.Message, err error) {
	if c.reply == nil {
		if c.socket, err = unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_NETFILTER); err != nil {
			return reply, err
		}
		c.reply = make([]byte, os.Getpagesize())
	}
	request, err := t.request(protocol)
	if err != nil {
		return reply, err
	}
	if _, err := unix.Write(c.socket, request); err != nil {
		return reply, err
	}
	// The kernel has answered by now.
	n, err := unix.Read(c.socket, c.reply)
	if err != nil {
		return reply, err
	}
	if err := reply.UnmarshalBinary(c.reply[:n]); err != nil {
		return reply, err
	}
	switch {
	case len(reply.Data) < nl.SizeofNfgenmsg:
		return reply, unix.EBADMSG
	case reply.Header.Type == netlink.Error:
		return reply, unix.Errno(-int32(binary.NativeEndian.Uint32(reply.Data)))
	}
	return reply, nil
}

func (t tuple) request(protocol uint8) ([]byte, error) {
	family, source, destination := byte(unix.AF_INET6), uint16(nl.CTA_IP_V6_SRC), uint16(nl.CTA_IP_V6_DST)
	if t.source.Addr().Is4() {
		family, source, destination = unix.AF_INET, nl.CTA_IP_V4_SRC, nl.CTA_IP_V4_DST
	}
	ae := netlink.NewAttributeEncoder()
	// The kernel finds a connection by either of its tuples.
	ae.Nested(nl.CTA_TUPLE_ORIG, func(ae *netlink.AttributeEncoder) error {
		ae.Nested(nl.CTA_TUPLE_IP, func(ae *netlink.AttributeEncoder) error {
			ae.Bytes(source, t.source.Addr().AsSlice())
			ae.Bytes(destination, t.destination.Addr().AsSlice())
			return nil
		})
		ae.Nested(nl.CTA_TUPLE_PROTO, func(ae *netlink.AttributeEncoder) error {
			ae.ByteOrder = binary.BigEndian
			ae.Uint8(nl.CTA_PROTO_NUM, protocol)
			ae.Uint16(nl.CTA_PROTO_SRC_PORT, t.source.Port())
			ae.Uint16(nl.CTA_PROTO_DST_PORT, t.destination.Port())
			return nil
		})
		return nil
	})
	attributes, err := ae.Encode()
	if err != nil {
		return nil, err
	}
	body := append([]byte{family, unix.NFNETLINK_V0, 0, 0}, attributes...)
	header := netlink.Header{Length: uint32(unix.NLMSG_HDRLEN + len(body)), Type: unix.NFNL_SUBSYS_CTNETLINK<<8 | nl.IPCTNL_MSG_CT_GET, Flags: netlink.Request}
	return netlink.Message{Header: header, Data: body}.MarshalBinary()
}

func (t *tuple) decode(ad *netlink.AttributeDecoder) error {
	var source, destination netip.Addr
	var sourcePort, destinationPort uint16
	for ad.Next() {
		part := ad.Type()
		if part != nl.CTA_TUPLE_IP && part != nl.CTA_TUPLE_PROTO {
			continue
		}
		ad.Nested(func(ad *netlink.AttributeDecoder) error {
			ad.ByteOrder = binary.BigEndian
			for ad.Next() {
				switch ip, kind := part == nl.CTA_TUPLE_IP, ad.Type(); {
				case ip && (kind == nl.CTA_IP_V4_SRC || kind == nl.CTA_IP_V6_SRC):
					source, _ = netip.AddrFromSlice(ad.Bytes())
				case ip:
					destination, _ = netip.AddrFromSlice(ad.Bytes())
				case kind == nl.CTA_PROTO_SRC_PORT:
					sourcePort = ad.Uint16()
				case kind == nl.CTA_PROTO_DST_PORT:
					destinationPort = ad.Uint16()
				}
			}
			return nil
		})
	}
	*t = tuple{netip.AddrPortFrom(source, sourcePort), netip.AddrPortFrom(destination, destinationPort)}
	return nil
}

func (c *conntrack) close() error {
	if c.reply == nil {
		return nil
	}
	c.reply = nil
	return unix.Close(c.socket)
}
