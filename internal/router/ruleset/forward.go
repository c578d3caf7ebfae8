package ruleset

import (
	"encoding/binary"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"acns/internal/sys/nlsock"
)

// AddForward adds the rule "fwd to DEVICE" to a chain, in a transaction of its
// own. The library lacks that statement. With skipDecrypted, the rule spares
// packets that IPsec has decrypted.
func (c *Conn) AddForward(chain *nftables.Chain, index int, skipDecrypted bool) error {
	var known Rule
	if skipDecrypted {
		known = Rule{Meta(MetaDecrypted), Compare(expr.CmpOpEq, 0)}
	}
	var list []byte
	for _, e := range append(known, &expr.Immediate{Register: Register, Data: Word(uint32(index))}) {
		encoded, err := expr.Marshal(byte(chain.Table.Family), e)
		if err != nil {
			return err
		}
		list = append(list, NewAttribute(unix.NFTA_LIST_ELEM|netlink.Nested, encoded)...)
	}
	forward := NewAttribute(unix.NFTA_LIST_ELEM|netlink.Nested,
		NewAttribute(unix.NFTA_EXPR_NAME, nl.ZeroTerminated("fwd")),
		NewAttribute(unix.NFTA_EXPR_DATA|netlink.Nested, NewAttribute(unix.NFTA_FWD_SREG_DEV, nl.BEUint32Attr(Register))))
	rule := slices.Concat(
		NewAttribute(unix.NFTA_RULE_TABLE, nl.ZeroTerminated(chain.Table.Name)),
		NewAttribute(unix.NFTA_RULE_CHAIN, nl.ZeroTerminated(chain.Name)),
		NewAttribute(unix.NFTA_RULE_EXPRESSIONS|netlink.Nested, list, forward))
	bound := func(typ netlink.HeaderType) netlink.Message {
		return netlink.Message{Header: netlink.Header{Type: typ, Flags: netlink.Request}, Data: []byte{0, unix.NFNETLINK_V0, 0, unix.NFNL_SUBSYS_NFTABLES}}
	}
	add := request(chain.Table.Family, unix.NFT_MSG_NEWRULE, netlink.Create|netlink.Acknowledge, rule)
	if _, err := c.raw.SendMessages([]netlink.Message{bound(unix.NFNL_MSG_BATCH_BEGIN), add, bound(unix.NFNL_MSG_BATCH_END)}); err != nil {
		return err
	}
	_, err := c.raw.Receive()
	return err
}

// ForwardsTo returns what AddForward was given. The index is zero unless its
// rule is the only one in the table.
func (c *Conn) ForwardsTo(chain *nftables.Chain) (index int, skipDecrypted bool, err error) {
	rules, err := c.Dump(chain.Table, unix.NFT_MSG_GETRULE)
	if err != nil || len(rules) != 1 {
		return 0, false, err
	}
	for _, e := range attributes(nlsock.Attribute(rules[0], unix.NFTA_RULE_EXPRESSIONS), unix.NFTA_LIST_ELEM) {
		switch text(e, unix.NFTA_EXPR_NAME) {
		case "meta":
			skipDecrypted = true
		case "immediate":
			if value := nlsock.Attribute(nlsock.Attribute(nlsock.Attribute(e, unix.NFTA_EXPR_DATA), unix.NFTA_IMMEDIATE_DATA), unix.NFTA_DATA_VALUE); len(value) == 4 {
				index = int(binary.NativeEndian.Uint32(value))
			}
		}
	}
	return index, skipDecrypted, nil
}
