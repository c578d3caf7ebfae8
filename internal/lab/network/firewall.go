package network

import (
	"encoding/binary"
	"fmt"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
)

func firewallChain() *nftables.Chain {
	return &nftables.Chain{
		Table: &nftables.Table{Family: nftables.TableFamilyINet, Name: "lab_firewall"},
		Name:  "prerouting", Type: nftables.ChainTypeFilter,
		Hooknum: nftables.ChainHookPrerouting, Priority: nftables.ChainPriorityFilter,
	}
}

// addRule adds a rule, with its chain and table.
func (ns *Namespace) addRule(chain *nftables.Chain, rule ...expr.Any) error {
	conn, err := nftables.New(nftables.WithNetNSFd(ns.FD()))
	if err != nil {
		return err
	}
	conn.AddTable(chain.Table)
	conn.AddRule(&nftables.Rule{Table: chain.Table, Chain: conn.AddChain(chain), Exprs: rule})
	if err := conn.Flush(); err != nil {
		return fmt.Errorf("%s: add a rule to table %s: %w", ns.name, chain.Table.Name, err)
	}
	return nil
}

// DropInvalid drops the arriving packets that connection tracking finds
// invalid, as the firewalls of home routers do.
func (ns *Namespace) DropInvalid() error {
	none := make([]byte, 4)
	return ns.addRule(firewallChain(),
		&expr.Ct{Key: expr.CtKeySTATE, Register: 1},
		&expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: 4, Mask: binary.NativeEndian.AppendUint32(nil, expr.CtStateBitINVALID), Xor: none},
		&expr.Cmp{Op: expr.CmpOpNeq, Register: 1, Data: none},
		&expr.Counter{},
		&expr.Verdict{Kind: expr.VerdictDrop})
}

// InvalidDrops returns how many packets the rule of DropInvalid has dropped.
func (ns *Namespace) InvalidDrops() (uint64, error) {
	conn, err := nftables.New(nftables.WithNetNSFd(ns.FD()))
	if err != nil {
		return 0, err
	}
	chain := firewallChain()
	rules, err := conn.GetRules(chain.Table, chain)
	if err != nil {
		return 0, fmt.Errorf("%s: read the firewall: %w", ns.name, err)
	}
	for _, rule := range rules {
		for _, e := range rule.Exprs {
			if counter, ok := e.(*expr.Counter); ok {
				return counter.Packets, nil
			}
		}
	}
	return 0, fmt.Errorf("%s: the firewall's rule is gone", ns.name)
}
