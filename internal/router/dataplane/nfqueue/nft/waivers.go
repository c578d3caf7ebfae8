package nft

import (
	"fmt"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"acns/internal/router/dataplane/engine"
	"acns/internal/router/dataplane/writer"
	"acns/internal/router/ruleset"
)

// A flow that needs no verdicts has a waiver: an element of a set, which counts its packets.
// For IPv4, and alike for IPv6:
//
//	chain gate_0 {
//		flow in @waived_0_ip: jump waived_0_ip
//		...
//	}
//	chain waived_0_ip {
//		marked, a request, or with SYN, FIN or RST: delete flow from @waived_0_ip, return
//		count in waived_0, accept
//	}
//	chain postrouting_apply {
//		mark is waive, oifname wan: jump grant_0
//		...
//	}
//	chain grant_0 {
//		add flow to @waived_0_ip, and make the mark plain
//	}
//
// So a verdict grants a waiver, which takes no transaction. "accept" ends only acnsd's own
// chain, and the user's later ones still see the packet. Connection tracking could hold
// waivers too, but a rule that asks for it turns it on for the whole router.

const (
	ipv4Len, ipv6Len = 4, 16
	// Each part of a key fills whole registers.
	registerLen = 4
)

var versions = [...]bool{false, true} // whether IPv6

func waiverCounter(queue uint16) string { return fmt.Sprintf("waived_%d", queue) }

// waiverSet also names the chain for the set's flows.
func waiverSet(queue uint16, ipv6 bool) string {
	if ipv6 {
		return waiverCounter(queue) + "_ip6"
	}
	return waiverCounter(queue) + "_ip"
}

func (t Tap) grantChain() string { return fmt.Sprintf("grant_%d", t.FirstQueue) }

func (t Tap) waiverSets(table *nftables.Table) (sets []*nftables.Set) {
	for _, ipv6 := range versions {
		address := nftables.TypeIPAddr
		if ipv6 {
			address = nftables.TypeIP6Addr
		}
		sets = append(sets, &nftables.Set{
			Table: table, Name: waiverSet(t.FirstQueue, ipv6), Dynamic: true, Counter: true,
			KeyType: nftables.MustConcatSetType(address, address, nftables.TypeInetProto, nftables.TypeInetService, nftables.TypeInetService),
		})
	}
	return sets
}

// version matches one version of IP in the way by which nft knows the addresses that follow.
// It could not read back a key that it has printed as bare bytes.
func (s Spec) version(ipv6 bool) rule {
	family := byte(unix.NFPROTO_IPV4)
	if s.Ports {
		return ruleset.IP(ipv6)
	} else if ipv6 {
		family = unix.NFPROTO_IPV6
	}
	return rule{ruleset.Meta(expr.MetaKeyNFPROTO), ruleset.Compare(expr.CmpOpEq, family)}
}

// onFlow gives e the key of a packet's flow, in packets of one version of IP.
func (s Spec) onFlow(ipv6 bool, e expr.Any) rule {
	sourceAt, addressLen := uint32(12), uint32(ipv4Len)
	if ipv6 {
		sourceAt, addressLen = 8, ipv6Len
	}
	words := addressLen / registerLen
	first := uint32(unix.NFT_REG32_00) // the same as reg
	return append(s.version(ipv6),
		&expr.Payload{DestRegister: first, Base: expr.PayloadBaseNetworkHeader, Offset: sourceAt, Len: addressLen},
		&expr.Payload{DestRegister: first + words, Base: expr.PayloadBaseNetworkHeader, Offset: sourceAt + addressLen, Len: addressLen},
		&expr.Meta{Register: first + 2*words, Key: expr.MetaKeyL4PROTO},
		&expr.Payload{DestRegister: first + 2*words + 1, Base: expr.PayloadBaseTransportHeader, Offset: 0, Len: 2},
		&expr.Payload{DestRegister: first + 2*words + 2, Base: expr.PayloadBaseTransportHeader, Offset: 2, Len: 2},
		e)
}

// waiverChains returns a tap's, and the rules with which its gate begins.
func (t Tap) waiverChains(spec Spec) (chains []chain, gate []rule) {
	const flagsAt = 13
	mask, leave := uint32(spec.Marks), &expr.Verdict{Kind: expr.VerdictReturn}
	handshake := append(ruleset.TCP(), ruleset.Load(expr.PayloadBaseTransportHeader, flagsAt, 1),
		ruleset.Bitwise([]byte{byte(engine.EndsWaiver)}, []byte{0}), ruleset.Compare(expr.CmpOpNeq, 0))
	var grant []rule
	for _, ipv6 := range versions {
		set := waiverSet(t.FirstQueue, ipv6)
		end := append(spec.onFlow(ipv6, &expr.Dynset{SrcRegKey: reg, SetName: set, Operation: dynsetDelete}), leave)
		chains = append(chains, spec.inner(set, []rule{
			slices.Concat(ruleset.Mark(mask, expr.CmpOpNeq, 0), end), slices.Concat(writer.HasCMT(ipv6), end), slices.Concat(handshake, end),
			{&expr.Objref{Type: unix.NFT_OBJECT_COUNTER, Name: waiverCounter(t.FirstQueue)}, &expr.Verdict{Kind: expr.VerdictAccept}},
		}))
		gate = append(gate, append(spec.onFlow(ipv6, &expr.Lookup{SourceRegister: reg, SetName: set}), jump(set)))
		grant = append(grant, spec.onFlow(ipv6, &expr.Dynset{SrcRegKey: reg, SetName: set, Operation: unix.NFT_DYNSET_OP_ADD}))
	}
	plain := rule{ruleset.Meta(expr.MetaKeyMARK), ruleset.Bitwise(ruleset.Word(^mask), ruleset.Word(spec.Marks.Plain())), setMark()}
	return append(chains, spec.inner(t.grantChain(), append(grant, plain))), gate
}

// grantRule comes before the one that applies a tap's other marks.
func (t Tap) grantRule(spec Spec) rule {
	return slices.Concat(ruleset.Mark(uint32(spec.Marks), expr.CmpOpEq, spec.Marks.Waive()), t.match(), rule{jump(t.grantChain())})
}
