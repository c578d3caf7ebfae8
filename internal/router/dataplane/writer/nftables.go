package writer

import (
	"errors"
	"fmt"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"

	"acns/internal/router/ruleset"
)

// Rules returns the nftables rules that carry out marks, as far as they can.
func Rules(m Marks, can Abilities) (rules []ruleset.Rule) {
	for _, ipv6 := range []bool{false, true} {
		ecn, cmt := ecnField(ipv6), cmtField(ipv6)
		// Whatever the mark says, a packet that is not ECN-capable never gets CE.
		marked := func(value uint32) ruleset.Rule {
			return slices.Concat(ruleset.Mark(uint32(m), expr.CmpOpEq, value), ruleset.IP(ipv6), ecn.compare(expr.CmpOpNeq, 0))
		}
		if can.For(ipv6) >= ECNMarks {
			rules = append(rules, slices.Concat(marked(m.CE()), ecn.write(ipv6, ecn.bits)))
		}
		if can.For(ipv6) == Commands {
			// A write that is refused ends the rule, so CE comes last.
			rules = append(rules, slices.Concat(marked(m.Fallback()), cmt.compare(expr.CmpOpNeq, 0), cmt.write(ipv6, 0), ecn.write(ipv6, ecn.bits)))
		}
	}
	return rules
}

// HasCMT matches the packets with IP-CMT, among those of one version of IP.
func HasCMT(ipv6 bool) ruleset.Rule { return cmtField(ipv6).compare(expr.CmpOpNeq, 0) }

func (f field) base() expr.PayloadBase {
	if f.inTCP {
		return expr.PayloadBaseTransportHeader
	}
	return expr.PayloadBaseNetworkHeader
}

func (f field) compare(op expr.CmpOp, value uint16) (r ruleset.Rule) {
	if f.inTCP {
		r = ruleset.TCP()
	}
	return append(r, ruleset.Load(f.base(), f.offset, 2), ruleset.Bitwise(ruleset.Half(f.bits), ruleset.Half(0)), ruleset.Compare(op, ruleset.Half(value)...))
}

// write also mends the checksum, unless the hardware has yet to finish it.
func (f field) write(ipv6 bool, value uint16) ruleset.Rule {
	const ipv4Checksum, tcpChecksum = 10, 16
	store := &expr.Payload{OperationType: expr.PayloadWrite, SourceRegister: ruleset.Register, Base: f.base(), Offset: f.offset, Len: 2}
	if f.inTCP {
		store.CsumType, store.CsumOffset = expr.CsumTypeInet, tcpChecksum
	} else if !ipv6 {
		store.CsumType, store.CsumOffset = expr.CsumTypeInet, ipv4Checksum
	}
	return ruleset.Rule{ruleset.Load(f.base(), f.offset, 2), ruleset.Bitwise(ruleset.Half(^f.bits), ruleset.Half(value)), store}
}

// tryNFTables uses a table that lasts for a moment, ahead of connection
// tracking and any firewall.
func tryNFTables(t *trial) (can Ability, err error) {
	table := &nftables.Table{Family: nftables.TableFamilyINet, Name: fmt.Sprint(ruleset.TrialPrefix, "port", t.port)}
	chain := &nftables.Chain{
		Table: table, Name: "output", Type: nftables.ChainTypeFilter,
		Hooknum: nftables.ChainHookOutput, Priority: nftables.ChainPriorityFirst,
	}
	err = ruleset.Once(func(c *ruleset.Conn) error {
		c.AddTable(table)
		c.AddChain(chain)
		for _, r := range t.rules() {
			c.AddRule(&nftables.Rule{Table: table, Chain: chain, Exprs: r})
		}
		if err := c.Flush(); err != nil {
			return err
		}
		sendErr := t.send()
		rules, getErr := c.GetRules(table, chain)
		can = Ability(counted(rules))
		return errors.Join(sendErr, getErr, c.Remove(table))
	})
	return can, err
}

// rules has a counter for each Ability beyond Drops.
func (t *trial) rules() []ruleset.Rule {
	const destinationPort = 2
	ours := slices.Concat(ruleset.IP(t.ipv6), ruleset.TCP(), ruleset.Rule{
		ruleset.Load(expr.PayloadBaseTransportHeader, destinationPort, 2), ruleset.Compare(expr.CmpOpEq, ruleset.Half(t.port)...),
		ruleset.Meta(expr.MetaKeyOIF), ruleset.Compare(expr.CmpOpEq, ruleset.Word(loopbackIndex)...),
	})
	set := func(f field, value uint16) ruleset.Rule {
		return slices.Concat(f.write(t.ipv6, value), f.compare(expr.CmpOpEq, value))
	}
	ecn, cmt, count := ecnField(t.ipv6), cmtField(t.ipv6), ruleset.Rule{&expr.Counter{}}
	return []ruleset.Rule{
		slices.Concat(ours, set(ecn, ecn.bits), count, set(cmt, cmt.bits), set(cmt, 0), count),
		append(ours, &expr.Verdict{Kind: expr.VerdictDrop}),
	}
}

// loopbackIndex is the same in every network namespace.
const loopbackIndex = 1

// counted returns how many of the rules' counters have seen a packet.
func counted(rules []*nftables.Rule) (n int) {
	for _, r := range rules {
		for _, e := range r.Exprs {
			if c, ok := e.(*expr.Counter); ok && c.Packets > 0 {
				n++
			}
		}
	}
	return n
}
