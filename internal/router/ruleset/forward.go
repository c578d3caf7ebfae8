package ruleset

import (
	"encoding/binary"

	"github.com/google/nftables"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// AddForward adds the rule "fwd to DEVICE" to a chain, in a transaction of its
// own. The library lacks that statement.
func (c *Conn) AddForward(chain *nftables.Chain, index int) error {
	ae := netlink.NewAttributeEncoder()
	ae.ByteOrder = binary.BigEndian
	ae.String(unix.NFTA_RULE_TABLE, chain.Table.Name)
	ae.String(unix.NFTA_RULE_CHAIN, chain.Name)
	nest(ae, unix.NFTA_RULE_EXPRESSIONS, func(ae *netlink.AttributeEncoder) {
		expression(ae, "immediate", func(ae *netlink.AttributeEncoder) {
			ae.Uint32(unix.NFTA_IMMEDIATE_DREG, Register)
			nest(ae, unix.NFTA_IMMEDIATE_DATA, func(ae *netlink.AttributeEncoder) { ae.Bytes(unix.NFTA_DATA_VALUE, Word(uint32(index))) })
		})
		expression(ae, "fwd", func(ae *netlink.AttributeEncoder) { ae.Uint32(unix.NFTA_FWD_SREG_DEV, Register) })
	})
	rule, err := ae.Encode()
	if err != nil {
		return err
	}
	bound := func(typ netlink.HeaderType) netlink.Message {
		return netlink.Message{Header: netlink.Header{Type: typ, Flags: netlink.Request}, Data: []byte{0, unix.NFNETLINK_V0, 0, unix.NFNL_SUBSYS_NFTABLES}}
	}
	add := request(chain.Table.Family, unix.NFT_MSG_NEWRULE, netlink.Create|netlink.Acknowledge, rule)
	if _, err := c.raw.SendMessages([]netlink.Message{bound(unix.NFNL_MSG_BATCH_BEGIN), add, bound(unix.NFNL_MSG_BATCH_END)}); err != nil {
		return err
	}
	_, err = c.raw.Receive()
	return err
}

func nest(ae *netlink.AttributeEncoder, typ uint16, fill func(*netlink.AttributeEncoder)) {
	ae.Nested(typ, func(ae *netlink.AttributeEncoder) error {
		fill(ae)
		return nil
	})
}

func expression(ae *netlink.AttributeEncoder, name string, fill func(*netlink.AttributeEncoder)) {
	nest(ae, unix.NFTA_LIST_ELEM, func(ae *netlink.AttributeEncoder) {
		ae.String(unix.NFTA_EXPR_NAME, name)
		nest(ae, unix.NFTA_EXPR_DATA, fill)
	})
}

// ForwardsTo returns the device of the rule that AddForward made, or zero
// unless that is the only one in its table.
func (c *Conn) ForwardsTo(chain *nftables.Chain) (int, error) {
	rules, err := c.Dump(chain.Table, unix.NFT_MSG_GETRULE)
	if err != nil || len(rules) != 1 {
		return 0, err
	}
	value := rules[0]
	for _, typ := range []uint16{unix.NFTA_RULE_EXPRESSIONS, unix.NFTA_LIST_ELEM, unix.NFTA_EXPR_DATA, unix.NFTA_IMMEDIATE_DATA, unix.NFTA_DATA_VALUE} {
		value = attribute(value, typ)
	}
	if len(value) != 4 {
		return 0, nil
	}
	return int(binary.NativeEndian.Uint32(value)), nil
}
