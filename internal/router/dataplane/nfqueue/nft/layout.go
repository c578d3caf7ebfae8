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

	"acns/internal/router/dataplane/writer"
	"acns/internal/router/ruleset"
)

// TableName is the name of acnsd's tables.
const TableName = "acns"

const (
	// After the filter and security chains, and before source NAT at 100.
	queuePriority = 98
	applyPriority = 99

	applyChain    = "apply"
	handOverChain = "hand_over"
	aliveSet      = "alive"
	askedSet      = "asked"

	dynsetDelete = 2 // NFT_DYNSET_OP_DELETE
	reg          = ruleset.Register
)

func (s Spec) table() *nftables.Table {
	if s.Ports {
		return &nftables.Table{Family: nftables.TableFamilyBridge, Name: TableName}
	}
	return &nftables.Table{Family: nftables.TableFamilyINet, Name: TableName}
}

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

type rule = ruleset.Rule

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
	noIPsec   bool // the kernel has none to ask about
}

// dialects lists the best first.
var dialects = []dialect{
	{}, {xtables: true}, {byAddress: true}, {xtables: true, byAddress: true},
	{noIPsec: true}, {noIPsec: true, xtables: true}, {noIPsec: true, byAddress: true}, {noIPsec: true, xtables: true, byAddress: true},
}

// layout returns the chains of a table, each after those that it jumps to.
func layout(spec Spec, d dialect) []chain {
	table := spec.table()
	chains := []chain{spec.inner(applyChain, applyRules(spec, false))}
	if spec.HandOver {
		chains = append(chains, spec.inner(handOverChain, applyRules(spec, true)))
	}
	for _, tap := range spec.Taps {
		gate := d.gateRules(spec, tap)
		if spec.Waivers {
			more, first := tap.waiverChains(spec)
			chains, gate = append(chains, more...), append(first, gate...)
		}
		chains = append(chains, spec.inner(tap.queueChain(), d.queueRules(tap)), spec.inner(tap.gateChain(), gate))
	}
	unmarked := append(ruleset.Mark(uint32(spec.Marks), expr.CmpOpEq, 0), &expr.Verdict{Kind: expr.VerdictAccept})
	for _, h := range hooks {
		queue, apply, next := h.chain(table, "_queue", queuePriority), h.chain(table, "_apply", applyPriority), applyChain
		apply.rules = []rule{unmarked}
		if spec.HandOver && h.num != nftables.ChainHookInput {
			next = handOverChain
		}
		for _, tap := range spec.Taps {
			if tap.Ingress != h.ingress {
				continue
			}
			if spec.Waivers {
				apply.rules = append(apply.rules, tap.grantRule(spec))
			}
			queue.rules = append(queue.rules, slices.Concat(tap.match(), goTo(tap.gateChain())))
			apply.rules = append(apply.rules, slices.Concat(tap.match(), goTo(next)))
		}
		if len(queue.rules) > 0 {
			chains = append(chains, queue, apply)
		}
	}
	return chains
}

// inner returns a chain that no hook leads to.
func (s Spec) inner(name string, rules []rule) chain {
	return chain{&nftables.Chain{Table: s.table(), Name: name}, rules}
}

func (h hook) chain(table *nftables.Table, suffix string, priority nftables.ChainPriority) chain {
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
	return rule{ruleset.Meta(key), ruleset.Compare(expr.CmpOpEq, padded...)}
}

// bridged matches the frames that pass between a bridge's ports. After routing
// they have no input interface, like the router's own packets.
func (t Tap) bridged() rule {
	if t.Ingress {
		return named(expr.MetaKeyOIFNAME, t.Interface)
	}
	return rule{
		ruleset.Meta(expr.MetaKeyIIF), ruleset.Compare(expr.CmpOpEq, ruleset.Word(0)...),
		&expr.Fib{Register: reg, FlagSADDR: true, ResultADDRTYPE: true}, ruleset.Compare(expr.CmpOpNeq, ruleset.Word(unix.RTN_LOCAL)...),
	}
}

// inIPsec matches a packet that policy IPsec will encrypt, or has decrypted.
// What crosses the link is the encrypted one, which passes the hooks too.
func (t Tap) inIPsec() rule {
	const routeHasIPsec = 4 // NFT_RT_XFRM
	var has expr.Any = &expr.Rt{Key: routeHasIPsec, Register: reg}
	if t.Ingress {
		has = ruleset.Meta(ruleset.MetaDecrypted)
	}
	return rule{has, ruleset.Compare(expr.CmpOpEq, 1)}
}

// notIP matches the other frames that a bridge forwards.
func notIP() rule {
	return rule{
		ruleset.Meta(expr.MetaKeyPROTOCOL),
		ruleset.Compare(expr.CmpOpNeq, ruleset.Half(unix.ETH_P_IP)...),
		ruleset.Meta(expr.MetaKeyPROTOCOL),
		ruleset.Compare(expr.CmpOpNeq, ruleset.Half(unix.ETH_P_IPV6)...),
	}
}

func (d dialect) gateRules(spec Spec, tap Tap) []rule {
	queue := goTo(tap.queueChain())
	leave := &expr.Verdict{Kind: expr.VerdictReturn}
	var rules []rule
	if spec.Ports {
		rules = append(rules, append(notIP(), leave))
	} else if !d.noIPsec {
		rules = append(rules, append(tap.inIPsec(), leave))
	}
	if tap.Bridged {
		rules = append(rules, append(tap.bridged(), leave))
	}
	return append(rules,
		// Multicast is cloned, and the kernel drops a clone rather than queue
		// it while connection tracking has not confirmed the flow.
		slices.Concat(ruleset.IP(false), rule{ruleset.Load(expr.PayloadBaseNetworkHeader, 16, 4), ruleset.Compare(expr.CmpOpGte, 224, 0, 0, 0), leave}),
		slices.Concat(ruleset.IP(true), rule{ruleset.Load(expr.PayloadBaseNetworkHeader, 24, 1), ruleset.Compare(expr.CmpOpEq, 0xff), leave}),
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
		rules = append(rules, rule{hash, ruleset.Compare(expr.CmpOpEq, ruleset.Word(uint32(i))...), d.enqueue(tap.FirstQueue+i, 1)})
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

// applyRules carry out marks, and clear them. With handOver they leave those
// that they cannot carry out.
func applyRules(spec Spec, handOver bool) []rule {
	mask := uint32(spec.Marks)
	rules := []rule{slices.Concat(renew(), onKey(&expr.Dynset{SrcRegKey: reg, SetName: askedSet, Operation: dynsetDelete}))}
	unmark := append(ruleset.MaskedMark(^mask), setMark())
	if handOver {
		for _, write := range writer.Rules(spec.Marks, spec.Writes) {
			rules = append(rules, slices.Concat(write, unmark))
		}
		return append(rules, slices.Concat(ruleset.Mark(mask, expr.CmpOpEq, spec.Marks.Plain()), unmark))
	}
	return append(append(rules, writer.Rules(spec.Marks, spec.Writes)...), unmark)
}

// sets returns the watchdog's sets. Each holds the key zero or nothing.
//
// No set states a size. The kernel would make that many buckets at once, and walk through them
// each second. Without one it lets a set grow to 65,535 elements.
func sets(table *nftables.Table) []*nftables.Set {
	set := func(name string) *nftables.Set {
		return &nftables.Set{
			Table: table, Name: name, KeyType: nftables.TypeMark, KeyByteOrder: binaryutil.NativeEndian,
			Dynamic: true, HasTimeout: true,
		}
	}
	return []*nftables.Set{set(aliveSet), set(askedSet)}
}

func renew() rule {
	return onKey(&expr.Dynset{SrcRegKey: reg, SetName: aliveSet, Operation: unix.NFT_DYNSET_OP_UPDATE, Timeout: Lease})
}

// onKey gives e the sets' one key, in a form that nft can print and read back.
func onKey(e expr.Any) rule { return append(ruleset.MaskedMark(0), e) }

func setMark() expr.Any {
	return &expr.Meta{Key: expr.MetaKeyMARK, Register: reg, SourceRegister: true}
}

func jump(name string) expr.Any { return &expr.Verdict{Kind: expr.VerdictJump, Chain: name} }

func goTo(name string) rule { return rule{&expr.Verdict{Kind: expr.VerdictGoto, Chain: name}} }
