package nft

import (
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/binaryutil"
	"github.com/google/nftables/expr"
	"github.com/google/nftables/xt"
	"golang.org/x/sys/unix"

	"acns/protocol"
)

// TableName is the name of acnsd's table, in the inet family.
const TableName = "acns"

const (
	// After the filter and security chains, and before source NAT at 100.
	queuePriority = 98
	applyPriority = 99

	applyChain = "apply"
	aliveSet   = "alive"
	askedSet   = "asked"

	dynsetDelete = 2 // NFT_DYNSET_OP_DELETE
	reg          = 1 // the only register that the rules need
)

var table = &nftables.Table{Family: nftables.TableFamilyINet, Name: TableName}

// hook is a place where packets are tapped. A download is tapped in two, so
// that it is seen after the firewall and with its inside addresses.
type hook struct {
	name    string
	num     *nftables.ChainHook
	ingress bool
}

var hooks = []hook{
	{"forward", nftables.ChainHookForward, true},
	{"input", nftables.ChainHookInput, true},
	{"postrouting", nftables.ChainHookPostrouting, false},
}

// rule is a list of expressions, each of which may end the rule.
type rule = []expr.Any

// chain is a chain and its rules.
type chain struct {
	*nftables.Chain
	rules []rule
}

// dialect is a way to queue packets that needs other kernel modules than the
// rest do.
type dialect struct {
	xtables   bool // through the xtables target, for want of nft's queue
	byAddress bool // spread by addresses alone, for want of nft's hash
}

// dialects lists the best first.
var dialects = []dialect{{}, {xtables: true}, {byAddress: true}, {xtables: true, byAddress: true}}

// layout returns the chains of a table, each after those that it jumps to.
func layout(spec Spec, d dialect) []chain {
	chains := []chain{{&nftables.Chain{Table: table, Name: applyChain}, applyRules(spec.Marks)}}
	for _, tap := range spec.Taps {
		chains = append(chains,
			chain{&nftables.Chain{Table: table, Name: tap.queueChain()}, d.queueRules(tap)},
			chain{&nftables.Chain{Table: table, Name: tap.gateChain()}, gateRules(tap)},
		)
	}
	for _, h := range hooks {
		queue, apply := h.chain("_queue", queuePriority), h.chain("_apply", applyPriority)
		for _, tap := range spec.Taps {
			if tap.Ingress == h.ingress {
				queue.rules = append(queue.rules, slices.Concat(tap.match(), goTo(tap.gateChain())))
				apply.rules = append(apply.rules, slices.Concat(mark(spec.Marks, expr.CmpOpNeq, 0), tap.match(), goTo(applyChain)))
			}
		}
		if len(queue.rules) > 0 {
			chains = append(chains, queue, apply)
		}
	}
	return chains
}

func (h hook) chain(suffix string, priority nftables.ChainPriority) chain {
	return chain{Chain: &nftables.Chain{
		Table: table, Name: h.name + suffix,
		Type: nftables.ChainTypeFilter, Hooknum: h.num, Priority: &priority,
	}}
}

func (t Tap) gateChain() string  { return fmt.Sprintf("gate_%d", t.FirstQueue) }
func (t Tap) queueChain() string { return fmt.Sprintf("queue_%d", t.FirstQueue) }

func (t Tap) match() rule {
	if t.Ingress {
		return named(expr.MetaKeyIIFNAME, t.Interface)
	}
	return named(expr.MetaKeyOIFNAME, t.Interface)
}

func named(key expr.MetaKey, name string) rule {
	padded := make([]byte, unix.IFNAMSIZ)
	copy(padded, name)
	return rule{&expr.Meta{Key: key, Register: reg}, compare(expr.CmpOpEq, padded...)}
}

// bridged matches the frames that pass between a bridge's ports. After routing
// they have no input interface, like the router's own packets.
func (t Tap) bridged() rule {
	if t.Ingress {
		return named(expr.MetaKeyOIFNAME, t.Interface)
	}
	return rule{
		&expr.Meta{Key: expr.MetaKeyIIF, Register: reg}, compare(expr.CmpOpEq, word(0)...),
		&expr.Fib{Register: reg, FlagSADDR: true, ResultADDRTYPE: true}, compare(expr.CmpOpNeq, word(unix.RTN_LOCAL)...),
	}
}

func gateRules(tap Tap) []rule {
	queue := goTo(tap.queueChain())
	leave := &expr.Verdict{Kind: expr.VerdictReturn}
	var rules []rule
	if tap.Bridged {
		rules = append(rules, append(tap.bridged(), leave))
	}
	return append(rules,
		// Multicast is cloned, and the kernel drops a clone rather than queue
		// it while connection tracking has not confirmed the flow.
		slices.Concat(family(unix.NFPROTO_IPV4), rule{load(expr.PayloadBaseNetworkHeader, 16, 4), compare(expr.CmpOpGte, 224, 0, 0, 0), leave}),
		slices.Concat(family(unix.NFPROTO_IPV6), rule{load(expr.PayloadBaseNetworkHeader, 24, 1), compare(expr.CmpOpEq, 0xff), leave}),
		slices.Concat(onKey(&expr.Lookup{SourceRegister: reg, SetName: aliveSet}), queue),
		slices.Concat(
			onKey(&expr.Lookup{SourceRegister: reg, SetName: askedSet, Invert: true}),
			renew(),
			onKey(&expr.Dynset{SrcRegKey: reg, SetName: askedSet, Operation: unix.NFT_DYNSET_OP_ADD}),
			queue,
		),
	)
}

// queueRules spreads flows over the tap's queues. The kernel's own balancing
// would put all flows between two hosts in one.
func (d dialect) queueRules(tap Tap) []rule {
	if d.byAddress {
		return []rule{{d.enqueue(tap.FirstQueue, tap.Queues)}}
	}
	var rules []rule
	for i := range tap.Queues - 1 {
		hash := &expr.Hash{Type: expr.HashTypeSym, DestRegister: reg, Modulus: uint32(tap.Queues)}
		rules = append(rules, rule{hash, compare(expr.CmpOpEq, word(uint32(i))...), d.enqueue(tap.FirstQueue+i, 1)})
	}
	return append(rules, rule{d.enqueue(tap.FirstQueue+tap.Queues-1, 1)})
}

// enqueue sends a packet to one of count queues, or on its way if nothing has
// bound that queue.
func (d dialect) enqueue(first, count uint16) expr.Any {
	if !d.xtables {
		return &expr.Queue{Num: first, Total: count, Flag: expr.QueueFlagBypass}
	}
	const bypass = 1
	info := make(xt.Unknown, 8) // struct xt_NFQ_info_v3, padded
	binary.NativeEndian.PutUint16(info[0:], first)
	binary.NativeEndian.PutUint16(info[2:], count)
	binary.NativeEndian.PutUint16(info[4:], bypass)
	return &expr.Target{Name: "NFQUEUE", Rev: 3, Info: &info}
}

func applyRules(m Marks) []rule {
	const (
		network, transport = expr.PayloadBaseNetworkHeader, expr.PayloadBaseTransportHeader
		// Offsets of the checksums, and the ECN field within the first word.
		noChecksum, ipv4Checksum, tcpChecksum = 0, 10, 16
		ipv4ECN, ipv6ECN                      = 0x0003, 0x0030
	)
	v4, v6 := family(unix.NFPROTO_IPV4), family(unix.NFPROTO_IPV6)
	tcp := rule{&expr.Meta{Key: expr.MetaKeyL4PROTO, Register: reg}, compare(expr.CmpOpEq, unix.IPPROTO_TCP)}
	ce := mark(Marks(m.CE()), expr.CmpOpNeq, 0) // Fallback has this bit too
	fallback := mark(m, expr.CmpOpEq, m.Fallback())
	// Whatever the mark says, a packet that is not ECN-capable never gets CE.
	capable := func(ecn uint8) rule {
		return rule{load(network, 1, 1), bitwise([]byte{ecn}, []byte{0}), compare(expr.CmpOpNeq, 0)}
	}
	return []rule{
		slices.Concat(renew(), onKey(&expr.Dynset{SrcRegKey: reg, SetName: askedSet, Operation: dynsetDelete})),
		slices.Concat(ce, v4, capable(ipv4ECN), rewrite(network, 0, ipv4ECN, ipv4ECN, ipv4Checksum)),
		slices.Concat(ce, v6, capable(ipv6ECN), rewrite(network, 0, ipv6ECN, ipv6ECN, noChecksum)),
		slices.Concat(fallback, v4, rewrite(network, 6, protocol.IPv4CMT, 0, ipv4Checksum)),
		// The kernel leaves a checksum alone that the hardware has yet to finish.
		slices.Concat(fallback, v6, tcp, rewrite(transport, 12, uint16(protocol.IPv6CMT), 0, tcpChecksum)),
		append(maskedMark(^uint32(m)), &expr.Meta{Key: expr.MetaKeyMARK, Register: reg, SourceRegister: true}),
	}
}

// sets returns the watchdog's sets. Each holds the key zero or nothing; the
// size leaves room for dead elements that await collection.
func sets() []*nftables.Set {
	set := func(id uint32, name string) *nftables.Set {
		return &nftables.Set{
			Table: table, ID: id, Name: name, KeyType: nftables.TypeMark, KeyByteOrder: binaryutil.NativeEndian,
			Dynamic: true, HasTimeout: true, Size: 4096,
		}
	}
	return []*nftables.Set{set(1, aliveSet), set(2, askedSet)}
}

func renew() rule {
	return onKey(&expr.Dynset{SrcRegKey: reg, SetName: aliveSet, Operation: unix.NFT_DYNSET_OP_UPDATE, Timeout: Lease})
}

// onKey gives e the sets' one key, in a form that nft can print and read back.
func onKey(e expr.Any) rule { return append(maskedMark(0), e) }

func maskedMark(mask uint32) rule {
	return rule{&expr.Meta{Key: expr.MetaKeyMARK, Register: reg}, bitwise(word(mask), word(0))}
}

func mark(m Marks, op expr.CmpOp, value uint32) rule {
	return append(maskedMark(uint32(m)), compare(op, word(value)...))
}

func family(proto byte) rule {
	return rule{&expr.Meta{Key: expr.MetaKeyNFPROTO, Register: reg}, compare(expr.CmpOpEq, proto)}
}

// rewrite sets the bits of field to value in a 16-bit word of a header, and
// mends the checksum at the given offset, unless that is zero.
func rewrite(base expr.PayloadBase, offset uint32, field, value uint16, checksum uint32) rule {
	store := &expr.Payload{OperationType: expr.PayloadWrite, SourceRegister: reg, Base: base, Offset: offset, Len: 2}
	if checksum != 0 {
		store.CsumType, store.CsumOffset = expr.CsumTypeInet, checksum
	}
	be := binaryutil.BigEndian
	return rule{load(base, offset, 2), bitwise(be.PutUint16(^field), be.PutUint16(value)), store}
}

func load(base expr.PayloadBase, offset, length uint32) expr.Any {
	return &expr.Payload{DestRegister: reg, Base: base, Offset: offset, Len: length}
}

func bitwise(and, xor []byte) expr.Any {
	return &expr.Bitwise{SourceRegister: reg, DestRegister: reg, Len: uint32(len(and)), Mask: and, Xor: xor}
}

func compare(op expr.CmpOp, value ...byte) expr.Any {
	return &expr.Cmp{Op: op, Register: reg, Data: value}
}

func goTo(name string) rule { return rule{&expr.Verdict{Kind: expr.VerdictGoto, Chain: name}} }

func word(v uint32) []byte { return binary.NativeEndian.AppendUint32(nil, v) }
