package conditioner

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"os"
	"slices"
	"time"

	"github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"acns/flowtable"
)

// conntrack asks the kernel what a connection's address is behind NAT, and what its
// handshake said. It needs no BTF, and serves one goroutine at a time. The zero
// conntrack is ready for use.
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

// tracked is what conntrack knows of a connection.
type tracked struct {
	inside       netip.AddrPort // the true destination of the packets that arrive
	terms        terms
	sawHandshake bool // else terms mean nothing
}

// lookUp finds the connection whose packets arrive with key, and reports whether the
// kernel knows it. If not, the inside address is the key's own.
func (c *conntrack) lookUp(key flowtable.Key) (tracked, bool) {
	arriving := tuple{key.Source(), key.Destination()}
	out := tracked{inside: arriving.destination}
	if key.Protocol == unix.IPPROTO_ICMP || key.Protocol == unix.IPPROTO_ICMPV6 { // a key lacks the id that conntrack goes by
		return out, true
	}
	if time.Now().Before(c.askFrom) {
		return out, false
	}
	reply, err := c.get(arriving, key.Protocol)
	if errors.Is(err, unix.EINVAL) || errors.Is(err, unix.EPROTONOSUPPORT) {
		c.askFrom = time.Now().Add(askAgainAfter)
	}
	if err != nil {
		return out, false
	}
	var tuples [2]tuple // the opener's, and the other end's
	var tcp tcpInfo
	ad, err := netlink.NewAttributeDecoder(reply.Data[nl.SizeofNfgenmsg:])
	for err == nil && ad.Next() {
		switch ad.Type() {
		case nl.CTA_TUPLE_ORIG, nl.CTA_TUPLE_REPLY:
			ad.Nested(tuples[ad.Type()-nl.CTA_TUPLE_ORIG].decode)
		case nl.CTA_PROTOINFO:
			ad.Nested(tcp.decode)
		}
	}
	far := slices.Index(tuples[:], arriving)
	if far < 0 || !tuples[far^1].source.IsValid() {
		return out, false
	}
	out.inside = tuples[far^1].source
	out.terms, out.sawHandshake = tcp.terms(far)
	return out, true
}

// tcpInfo is conntrack's view of a TCP connection. Its arrays begin with the opener.
type tcpInfo struct {
	state        uint8
	scale, flags [2]uint8
}

func (t *tcpInfo) decode(ad *netlink.AttributeDecoder) error {
	if !ad.Next() || ad.Type() != nl.CTA_PROTOINFO_TCP {
		return nil
	}
	fields := [...]*uint8{
		nl.CTA_PROTOINFO_TCP_STATE:           &t.state,
		nl.CTA_PROTOINFO_TCP_WSCALE_ORIGINAL: &t.scale[0], nl.CTA_PROTOINFO_TCP_WSCALE_REPLY: &t.scale[1],
		nl.CTA_PROTOINFO_TCP_FLAGS_ORIGINAL: &t.flags[0], nl.CTA_PROTOINFO_TCP_FLAGS_REPLY: &t.flags[1],
	}
	ad.Nested(func(ad *netlink.AttributeDecoder) error {
		for ad.Next() {
			if kind, value := int(ad.Type()), ad.Bytes(); kind < len(fields) && fields[kind] != nil && len(value) > 0 {
				*fields[kind] = value[0]
			}
		}
		return nil
	})
	return nil
}

// terms returns what the handshake agreed on, if conntrack saw it. far is the end
// beyond the interface. A connection that conntrack picked up later has no scales,
// which it tells from scales of zero by being liberal.
func (t *tcpInfo) terms(far int) (_ terms, seen bool) {
	const established, closeWait = 3, 5         // TCP_CONNTRACK_*; a half-closed one still sends
	const scaled, sack, liberal = 0x1, 0x2, 0x8 // IP_CT_TCP_FLAG_*
	both, either := t.flags[0]&t.flags[1], t.flags[0]|t.flags[1]
	out := terms{SACK: both&sack != 0}
	if both&scaled != 0 {
		out.Scale = [2]uint8{egress: t.scale[far], ingress: t.scale[far^1]}
	}
	return out, t.state >= established && t.state <= closeWait && (both&scaled != 0 || either&liberal == 0)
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
