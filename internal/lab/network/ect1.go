package network

import (
	"encoding/binary"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// SendECT1 turns ECT(0) into ECT(1) on the TCP packets that leave the namespace
// from a port, or for it. That makes DCTCP look like an L4S sender.
func (ns *Namespace) SendECT1(ipv6 bool, port uint16, fromPort bool) error {
	// The ECN field, and ECT(0), in the second byte of the IP header.
	family, field, ect0 := nftables.TableFamilyIPv4, byte(0x03), byte(0x02)
	write := &expr.Payload{
		OperationType: expr.PayloadWrite, SourceRegister: 1, Base: expr.PayloadBaseNetworkHeader, Len: 2,
		CsumType: expr.CsumTypeInet, CsumOffset: 10,
	}
	if ipv6 {
		family, field, ect0, write.CsumType, write.CsumOffset = nftables.TableFamilyIPv6, 0x30, 0x20, expr.CsumTypeNone, 0
	}
	portOffset := uint32(2)
	if fromPort {
		portOffset = 0
	}
	chain := &nftables.Chain{
		Table: &nftables.Table{Family: family, Name: "lab_ect1"},
		Name:  "postrouting", Type: nftables.ChainTypeFilter,
		Hooknum: nftables.ChainHookPostrouting, Priority: nftables.ChainPriorityMangle,
	}
	return ns.addRule(chain,
		&expr.Meta{Key: expr.MetaKeyL4PROTO, Register: 1},
		&expr.Cmp{Op: expr.CmpOpEq, Register: 1, Data: []byte{unix.IPPROTO_TCP}},
		&expr.Payload{DestRegister: 1, Base: expr.PayloadBaseTransportHeader, Offset: portOffset, Len: 2},
		&expr.Cmp{Op: expr.CmpOpEq, Register: 1, Data: binary.BigEndian.AppendUint16(nil, port)},
		&expr.Payload{DestRegister: 1, Base: expr.PayloadBaseNetworkHeader, Len: 2},
		&expr.Bitwise{SourceRegister: 1, DestRegister: 2, Len: 2, Mask: []byte{0, field}, Xor: []byte{0, 0}},
		&expr.Cmp{Op: expr.CmpOpEq, Register: 2, Data: []byte{0, ect0}},
		&expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: 2, Mask: []byte{0xff, 0xff}, Xor: []byte{0, field}},
		write)
}
