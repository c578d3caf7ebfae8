package flowtable

import "net/netip"

// Key names one direction of a conversation. IPv4 addresses are stored as
// IPv4-mapped IPv6, and the ports are zero where the protocol has none.
type Key struct {
	Src, Dst         [16]byte
	SrcPort, DstPort uint16
	Protocol         uint8
}

// Source returns the sender's address and port.
func (k Key) Source() netip.AddrPort {
	return netip.AddrPortFrom(netip.AddrFrom16(k.Src).Unmap(), k.SrcPort)
}

// Destination returns the receiver's address and port.
func (k Key) Destination() netip.AddrPort {
	return netip.AddrPortFrom(netip.AddrFrom16(k.Dst).Unmap(), k.DstPort)
}
