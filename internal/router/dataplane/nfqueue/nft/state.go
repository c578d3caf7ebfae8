package nft

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

const (
	sizeofNfgenmsg = 4
	// attrTable names the table in messages about tables, chains and rules.
	attrTable = 1
)

// state is the kernel's own account of the table.
type state struct {
	generation  uint32 // of the whole ruleset, taken before the rest
	description []byte
	rules       int
}

func (t *Table) state() (state, error) {
	generation, err := t.generation()
	if err != nil {
		return state{}, err
	}
	s := state{generation: generation}
	for _, typ := range []uint16{unix.NFT_MSG_GETTABLE, unix.NFT_MSG_GETCHAIN, unix.NFT_MSG_GETRULE} {
		objects, err := t.dump(typ)
		if err != nil {
			return state{}, err
		}
		s.description = append(s.description, bytes.Join(objects, nil)...)
		s.rules = len(objects)
	}
	return s, nil
}

// generation returns a number that every change to the ruleset increases.
func (t *Table) generation() (uint32, error) {
	replies, err := t.ask(unix.NFPROTO_INET, unix.NFT_MSG_GETGEN, 0, nil)
	if err != nil {
		return 0, err
	}
	for _, m := range replies {
		if id := attribute(m.Data, unix.NFTA_GEN_ID); len(id) == 4 {
			return binary.BigEndian.Uint32(id), nil
		}
	}
	return 0, errors.New("the kernel named no ruleset generation")
}

// dump returns the attributes of each object of one type in acnsd's table.
func (t *Table) dump(typ uint16) ([][]byte, error) {
	name := []byte(TableName + "\x00")
	filter, err := netlink.MarshalAttributes([]netlink.Attribute{{Type: attrTable, Data: name}})
	if err != nil {
		return nil, err
	}
	replies, err := t.ask(unix.NFPROTO_INET, typ, netlink.Dump, filter)
	var objects [][]byte
	for _, m := range replies {
		if bytes.Equal(attribute(m.Data, attrTable), name) {
			objects = append(objects, m.Data[sizeofNfgenmsg:])
		}
	}
	return objects, err
}

func (t *Table) ask(family byte, typ uint16, flags netlink.HeaderFlags, attrs []byte) ([]netlink.Message, error) {
	return t.raw.Execute(netlink.Message{
		Header: netlink.Header{Type: netlink.HeaderType(unix.NFNL_SUBSYS_NFTABLES<<8 | typ), Flags: netlink.Request | flags},
		Data:   append([]byte{family, unix.NFNETLINK_V0, 0, 0}, attrs...),
	})
}

// attribute returns the first attribute of a type in a netfilter message's
// body, or nil.
func attribute(body []byte, typ uint16) []byte {
	if len(body) < sizeofNfgenmsg {
		return nil
	}
	ad, err := netlink.NewAttributeDecoder(body[sizeofNfgenmsg:])
	for err == nil && ad.Next() {
		if ad.Type() == typ {
			return ad.Bytes()
		}
	}
	return nil
}

// Probe reports whether this process may use nftables, and the kernel has it.
// It changes nothing.
func Probe() error {
	var t Table
	err := t.with(func() error {
		_, err := t.generation()
		return err
	})
	if err != nil && !errors.Is(err, unix.EPERM) {
		return fmt.Errorf("the kernel lacks nftables (CONFIG_NF_TABLES): %w", errors.Join(errors.ErrUnsupported, err))
	}
	return errors.Join(err, t.Close())
}
