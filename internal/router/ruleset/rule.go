package ruleset

import (
	"encoding/binary"

	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// Register is the only register that acnsd's rules need.
const Register = 1

// MetaDecrypted is NFT_META_SECPATH: whether IPsec has decrypted the packet.
const MetaDecrypted = 25

// Rule is a list of expressions, each of which may end the rule.
type Rule = []expr.Any

// Meta loads a property of the packet.
func Meta(key expr.MetaKey) expr.Any { return &expr.Meta{Key: key, Register: Register} }

// Load loads bytes of a header.
func Load(base expr.PayloadBase, offset, length uint32) expr.Any {
	return &expr.Payload{DestRegister: Register, Base: base, Offset: offset, Len: length}
}

// Bitwise masks what was loaded, and then flips bits of it.
func Bitwise(and, xor []byte) expr.Any {
	return &expr.Bitwise{SourceRegister: Register, DestRegister: Register, Len: uint32(len(and)), Mask: and, Xor: xor}
}

// Compare ends the rule unless what was loaded stands so to value.
func Compare(op expr.CmpOp, value ...byte) expr.Any {
	return &expr.Cmp{Op: op, Register: Register, Data: value}
}

// Word returns a number as the kernel keeps it.
func Word(v uint32) []byte { return binary.NativeEndian.AppendUint32(nil, v) }

// Half returns a number as a header has it.
func Half(v uint16) []byte { return binary.BigEndian.AppendUint16(nil, v) }

// MaskedMark loads bits of the packet mark.
func MaskedMark(mask uint32) Rule { return Rule{Meta(expr.MetaKeyMARK), Bitwise(Word(mask), Word(0))} }

// Mark compares bits of the packet mark.
func Mark(mask uint32, op expr.CmpOp, value uint32) Rule {
	return append(MaskedMark(mask), Compare(op, Word(value)...))
}

// IP matches one version of IP, in tables of the inet and the bridge family.
func IP(ipv6 bool) Rule {
	kind := uint16(unix.ETH_P_IP)
	if ipv6 {
		kind = unix.ETH_P_IPV6
	}
	return Rule{Meta(expr.MetaKeyPROTOCOL), Compare(expr.CmpOpEq, Half(kind)...)}
}

// TCP matches that protocol.
func TCP() Rule { return Rule{Meta(expr.MetaKeyL4PROTO), Compare(expr.CmpOpEq, unix.IPPROTO_TCP)} }
