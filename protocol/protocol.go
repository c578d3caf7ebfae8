// Package protocol defines the ACNS commands and the header bits that carry
// them. docs/protocol.md has the same tables in prose.
package protocol

//go:generate go run acns/bpf/constgen -o ../bpf/include/protocol_gen.h ECN IPv4CMT=IPV4_CMT FIN=TCP_FIN SYN=TCP_SYN RST=TCP_RST ACK=TCP_ACK ECE=TCP_ECE CWR=TCP_CWR TCPCMT=TCP_CMT IPv6CMT=TCP_IPV6_CMT Command=COMMAND_

import "strconv"

// Command is a router's order to a sender. The values are the ACNS paper's,
// and rise with severity.
type Command uint8

// The three commands. The zero Command means that none was given.
const (
	Normal   Command = 1 // the base variant runs
	Freeze   Command = 2 // the window holds
	Fallback Command = 3 // the window returns to a smaller value
)

func (c Command) String() string {
	switch c {
	case 0:
		return "none"
	case Normal:
		return "normal"
	case Freeze:
		return "freeze"
	case Fallback:
		return "fallback"
	}
	return "command(" + strconv.Itoa(int(c)) + ")"
}

// ECN is the two-bit field of the IP header (RFC 3168).
type ECN uint8

// The ECN codepoints. Hosts send ECT0; routers accept both kinds of ECT.
const (
	NotECT ECN = 0
	ECT1   ECN = 1
	ECT0   ECN = 2
	CE     ECN = 3
)

// IPv4CMT is IP-CMT in IPv4's word of flags and fragment offset.
const IPv4CMT uint16 = 0x8000

// Data is the ACNS state of a data packet.
type Data struct {
	ECN ECN
	// CMT is IP-CMT: IPv4CMT in IPv4, and the TCP bit IPv6CMT in IPv6.
	CMT bool
}

// Open reports whether a router may answer the packet: it is a request that
// no earlier router has raised as far as Fallback.
func (d Data) Open() bool { return d.CMT && d.ECN != NotECT }

// Command returns the command that a receiver reads from the packet, or zero
// if it carries none. Fallback equals a plain ECN mark on the wire; only the
// sender, which knows what it asked, can tell them apart.
func (d Data) Command() Command {
	switch {
	case d.ECN == CE && d.CMT:
		return Freeze
	case d.ECN == CE:
		return Fallback
	case d.Open():
		return Normal
	}
	return 0
}

// Raise returns the packet's state after a router answers with c. A command
// is never lowered, and a packet that is not open stays as it is.
func (d Data) Raise(c Command) Data {
	if !d.Open() || c <= d.Command() {
		return d
	}
	return Data{ECN: CE, CMT: c == Freeze}
}

// TCPFlags is the 16-bit word at offset 12 of the TCP header.
type TCPFlags uint16

// The bits of TCPFlags that ACNS reads or writes. 0x0100 is left to Accurate
// ECN, whose handshake would otherwise equal ours.
const (
	FIN     TCPFlags = 0x0001
	SYN     TCPFlags = 0x0002
	RST     TCPFlags = 0x0004
	ACK     TCPFlags = 0x0010
	ECE     TCPFlags = 0x0040
	CWR     TCPFlags = 0x0080
	TCPCMT  TCPFlags = 0x0200
	IPv6CMT TCPFlags = 0x0400 // IP-CMT's stand-in: IPv6 has no spare flag
)

const handshakeBits = SYN | ACK | RST | ECE | CWR | TCPCMT

// Offers reports whether the segment is a SYN that offers ACNS.
func (f TCPFlags) Offers() bool { return f&handshakeBits == SYN|CWR|ECE|TCPCMT }

// Accepts reports whether the segment is a SYN-ACK that accepts ACNS. One
// with CWR set comes from a host that reflects bits it does not know.
func (f TCPFlags) Accepts() bool { return f&handshakeBits == SYN|ACK|ECE|TCPCMT }

// Echo returns the command that an ACK of an ACNS connection echoes.
func (f TCPFlags) Echo() Command {
	switch f & (ECE | TCPCMT) {
	case ECE | TCPCMT:
		return Freeze
	case ECE:
		return Fallback
	}
	return Normal
}
