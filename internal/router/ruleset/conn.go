// Package ruleset is the router's way into nftables: a socket, the pieces that
// rules are made of, and what the user's own ruleset means for acnsd.
package ruleset

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/google/nftables"
	"github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"acns/internal/sys/nlsock"
	"acns/internal/sys/shortage"
)

const (
	sizeofNfgenmsg = 4
	// attrTable names the table in messages about tables, chains and rules.
	attrTable = 1
)

// MsgDestroyElements is NFT_MSG_DESTROYSETELEM, which came with Linux 6.3. Unlike deleting an
// element, destroying one that is gone is no error.
const MsgDestroyElements = 30

// TrialPrefix begins the name of a table that is meant to last for a moment.
const TrialPrefix = "acns_trial_"

// Conn is a socket that opens when it is needed. The zero Conn is ready for
// use, by one goroutine at a time. The methods of the embedded connection, and
// those that ask the kernel, work only within With.
type Conn struct {
	*nftables.Conn
	raw *netlink.Conn // the same socket, for what the library cannot ask
}

// With runs f with an open socket. A failure may leave replies unread, so the
// socket is not used again after one.
func (c *Conn) With(f func() error) error {
	if c.Conn == nil {
		nft, err := nftables.New(nftables.AsLasting(), nftables.WithSockOptions(func(raw *netlink.Conn) error {
			c.raw = raw
			// Every message of a transaction is acknowledged at once.
			const room = 1 << 20
			return errors.Join(raw.SetReadBuffer(room), raw.SetWriteBuffer(room))
		}))
		if err != nil {
			return err
		}
		c.Conn = nft
	}
	if err := f(); err != nil {
		return errors.Join(err, c.Close())
	}
	return nil
}

// Once runs f with a socket of its own.
func Once(f func(*Conn) error) error {
	var c Conn
	err := c.With(func() error { return f(&c) })
	return errors.Join(err, c.Close())
}

// Close releases the socket and leaves the ruleset as it is.
func (c *Conn) Close() error {
	if c.Conn == nil {
		return nil
	}
	err := c.CloseLasting()
	c.Conn, c.raw = nil, nil
	return err
}

// Generation returns a number that every change to the ruleset increases.
func (c *Conn) Generation() (uint32, error) {
	replies, err := c.ask(nftables.TableFamilyINet, unix.NFT_MSG_GETGEN, 0, nil)
	if err != nil {
		return 0, err
	}
	for _, body := range replies {
		if id := nlsock.Attribute(body, unix.NFTA_GEN_ID); len(id) == 4 {
			return binary.BigEndian.Uint32(id), nil
		}
	}
	return 0, errors.New("the kernel named no ruleset generation")
}

// Dump returns the attributes of each object of one type in a table.
func (c *Conn) Dump(table *nftables.Table, typ uint16) ([][]byte, error) {
	replies, err := c.ask(table.Family, typ, netlink.Dump, NewAttribute(attrTable, nl.ZeroTerminated(table.Name)))
	var objects [][]byte
	for _, body := range replies {
		if text(body, attrTable) == table.Name {
			objects = append(objects, body)
		}
	}
	return objects, err
}

// Remove deletes a table if it exists. The kernel drops the packets that are
// in an NFQUEUE at that moment.
func (c *Conn) Remove(table *nftables.Table) error {
	if tables, err := c.Dump(table, unix.NFT_MSG_GETTABLE); err != nil || len(tables) == 0 {
		return err
	}
	c.AddTable(table) // so that losing a race to delete it is no error
	c.DelTable(table)
	return c.Flush()
}

// RemoveTrials deletes the tables that a trial left when it was killed.
func (c *Conn) RemoveTrials() error {
	tables, err := c.ListTables()
	for _, table := range tables {
		if strings.HasPrefix(table.Name, TrialPrefix) {
			err = errors.Join(err, c.Remove(table))
		}
	}
	return err
}

// ask returns the attributes of each reply.
func (c *Conn) ask(family nftables.TableFamily, typ uint16, flags netlink.HeaderFlags, attrs []byte) ([][]byte, error) {
	replies, err := c.raw.Execute(request(family, typ, flags, attrs))
	var bodies [][]byte
	for _, m := range replies {
		if len(m.Data) >= sizeofNfgenmsg {
			bodies = append(bodies, m.Data[sizeofNfgenmsg:])
		}
	}
	return bodies, err
}

func request(family nftables.TableFamily, typ uint16, flags netlink.HeaderFlags, attrs []byte) netlink.Message {
	return netlink.Message{
		Header: netlink.Header{Type: netlink.HeaderType(unix.NFNL_SUBSYS_NFTABLES<<8 | typ), Flags: netlink.Request | flags},
		Data:   append([]byte{byte(family), unix.NFNETLINK_V0, 0, 0}, attrs...),
	}
}

// NewAttribute encodes a netlink attribute whose value is the parts, one after another.
func NewAttribute(typ uint16, parts ...[]byte) []byte {
	return nlsock.AppendAttribute(nil, typ, slices.Concat(parts...))
}

// attributes returns the values of all attributes of a type.
func attributes(body []byte, typ uint16) (values [][]byte) {
	for t, value := range nlsock.Attributes(body) {
		if t == typ {
			values = append(values, value)
		}
	}
	return values
}

func text(body []byte, typ uint16) string {
	return string(bytes.TrimRight(nlsock.Attribute(body, typ), "\x00"))
}

func number(body []byte, typ uint16) uint32 {
	if value := nlsock.Attribute(body, typ); len(value) == 4 {
		return binary.BigEndian.Uint32(value)
	}
	return 0
}

// Subscribe calls changed after changes to the ruleset, other than to the elements of sets.
func Subscribe(changed func()) (*nlsock.Subscription, error) {
	return nlsock.Subscribe(unix.NETLINK_NETFILTER, []uint32{unix.NFNLGRP_NFTABLES}, func(typ uint16) bool {
		kind := typ & 0xff
		return kind != unix.NFT_MSG_NEWSETELEM && kind != unix.NFT_MSG_DELSETELEM && kind != MsgDestroyElements && kind != unix.NFT_MSG_NEWGEN
	}, changed)
}

// Probe reports whether this process may use nftables, and the kernel has it.
// It changes nothing.
func Probe() error {
	err := Once(func(c *Conn) error {
		_, err := c.Generation()
		return err
	})
	if err != nil && !errors.Is(err, unix.EPERM) && !shortage.Is(err) {
		return fmt.Errorf("the kernel lacks nftables (CONFIG_NF_TABLES): %w", errors.Join(errors.ErrUnsupported, err))
	}
	return err
}
