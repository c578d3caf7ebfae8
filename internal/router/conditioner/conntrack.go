package conditioner

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"acns/flowtable"
	"acns/internal/router/ruleset"
	"acns/internal/sys/nlsock"
)

// conntrack asks the kernel what a connection's address is behind NAT, and what its
// handshake said. It needs no BTF, and serves one goroutine at a time. The zero
// conntrack is ready for use.
type conntrack struct {
	socket *nlsock.Socket // nil until the first question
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
	var tuples [2]tuple // the opener's, and the other end's
	var tcp tcpInfo
	err := c.ask(arriving, key.Protocol, func(_ uint16, body []byte) {
		for typ, value := range nlsock.Attributes(body[min(nl.SizeofNfgenmsg, len(body)):]) {
			switch typ {
			case nl.CTA_TUPLE_ORIG, nl.CTA_TUPLE_REPLY:
				tuples[typ-nl.CTA_TUPLE_ORIG] = parseTuple(value)
			case nl.CTA_PROTOINFO:
				tcp.parse(nlsock.Attribute(value, nl.CTA_PROTOINFO_TCP))
			}
		}
	})
	if errors.Is(err, unix.EINVAL) || errors.Is(err, unix.EPROTONOSUPPORT) {
		c.askFrom = time.Now().Add(askAgainAfter)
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

func (t *tcpInfo) parse(attributes []byte) {
	fields := [...]*uint8{
		nl.CTA_PROTOINFO_TCP_STATE:           &t.state,
		nl.CTA_PROTOINFO_TCP_WSCALE_ORIGINAL: &t.scale[0], nl.CTA_PROTOINFO_TCP_WSCALE_REPLY: &t.scale[1],
		nl.CTA_PROTOINFO_TCP_FLAGS_ORIGINAL: &t.flags[0], nl.CTA_PROTOINFO_TCP_FLAGS_REPLY: &t.flags[1],
	}
	for kind, value := range nlsock.Attributes(attributes) {
		if int(kind) < len(fields) && fields[kind] != nil && len(value) > 0 {
			*fields[kind] = value[0]
		}
	}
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

// ask finds a connection by either of its tuples.
func (c *conntrack) ask(t tuple, protocol uint8, take func(typ uint16, body []byte)) (err error) {
	if c.socket == nil {
		if c.socket, err = nlsock.Open(unix.NETLINK_NETFILTER); err != nil {
			return err
		}
	}
	family, source, destination := byte(unix.AF_INET6), uint16(nl.CTA_IP_V6_SRC), uint16(nl.CTA_IP_V6_DST)
	if t.source.Addr().Is4() {
		family, source, destination = unix.AF_INET, nl.CTA_IP_V4_SRC, nl.CTA_IP_V4_DST
	}
	s := c.socket
	s.Message(unix.NFNL_SUBSYS_CTNETLINK<<8|nl.IPCTNL_MSG_CT_GET, 0, []byte{family, unix.NFNETLINK_V0, 0, 0})
	s.Nest(nl.CTA_TUPLE_ORIG, func() {
		s.Nest(nl.CTA_TUPLE_IP, func() {
			s.Attribute(source, t.source.Addr().AsSlice())
			s.Attribute(destination, t.destination.Addr().AsSlice())
		})
		s.Nest(nl.CTA_TUPLE_PROTO, func() {
			s.Attribute(nl.CTA_PROTO_NUM, []byte{protocol})
			s.Attribute(nl.CTA_PROTO_SRC_PORT, ruleset.Half(t.source.Port()))
			s.Attribute(nl.CTA_PROTO_DST_PORT, ruleset.Half(t.destination.Port()))
		})
	})
	return s.Exchange(take)
}

func parseTuple(attributes []byte) tuple {
	var source, destination netip.Addr
	for kind, value := range nlsock.Attributes(nlsock.Attribute(attributes, nl.CTA_TUPLE_IP)) {
		if address, _ := netip.AddrFromSlice(value); kind == nl.CTA_IP_V4_SRC || kind == nl.CTA_IP_V6_SRC {
			source = address
		} else {
			destination = address
		}
	}
	port := func(kind uint16) uint16 {
		if value := nlsock.Attribute(nlsock.Attribute(attributes, nl.CTA_TUPLE_PROTO), kind); len(value) == 2 {
			return binary.BigEndian.Uint16(value)
		}
		return 0
	}
	return tuple{netip.AddrPortFrom(source, port(nl.CTA_PROTO_SRC_PORT)), netip.AddrPortFrom(destination, port(nl.CTA_PROTO_DST_PORT))}
}

func (c *conntrack) close() error {
	socket := c.socket
	if c.socket = nil; socket == nil {
		return nil
	}
	return socket.Close()
}
