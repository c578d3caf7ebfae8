package network

import (
	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// Masquerade hides the sources of all that leaves through the port behind the
// port's own addresses. The rule is in the table "inet lab_nat".
func (p Port) Masquerade() error {
	chain := &nftables.Chain{
		Table: &nftables.Table{Family: nftables.TableFamilyINet, Name: "lab_nat"},
		Name:  "postrouting", Type: nftables.ChainTypeNAT,
		Hooknum: nftables.ChainHookPostrouting, Priority: nftables.ChainPriorityNATSource,
	}
	name := make([]byte, unix.IFNAMSIZ)
	copy(name, p.Name)
	return p.NS.addRule(chain,
		&expr.Meta{Key: expr.MetaKeyOIFNAME, Register: 1},
		&expr.Cmp{Op: expr.CmpOpEq, Register: 1, Data: name},
		&expr.Masq{})
}
