package nft

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"acns/flowtable"
	"acns/internal/router/dataplane/engine"
	"acns/internal/router/ruleset"
	"acns/internal/sys/nlsock"
)

const (
	netfilterHeaderLen = 4
	// keysPerMessage keeps an attribute's length within its 16 bits, and a request within
	// a socket's usual buffer.
	keysPerMessage = 1024
	maxKeyLen      = 2*ipv6Len + 3*registerLen
)

// Ledger reads and revokes the waivers of one tap, and allocates nothing. A table that is
// absent has none. It serves one goroutine at a time.
type Ledger struct {
	// Ports says which table has the tap, as in a Spec.
	Ports bool

	socket  *nlsock.Socket
	counter string
	sets    [len(versions)]string
}

// OpenLedger returns the Ledger of the tap with the given first queue.
func OpenLedger(queue uint16) (*Ledger, error) {
	socket, err := nlsock.Open(unix.NETLINK_NETFILTER)
	if err != nil {
		return nil, fmt.Errorf("open a netfilter netlink socket: %w", err)
	}
	return &Ledger{socket: socket, counter: waiverCounter(queue), sets: [...]string{waiverSet(queue, false), waiverSet(queue, true)}}, nil
}

// Close releases the socket.
func (l *Ledger) Close() error { return l.socket.Close() }

// about begins a message about an object of the table. Sets and counters name theirs alike.
func (l *Ledger) about(typ, flags uint16, name string) {
	header := [netfilterHeaderLen]byte{unix.NFPROTO_INET, unix.NFNETLINK_V0}
	if l.Ports {
		header[0] = unix.NFPROTO_BRIDGE
	}
	l.socket.Message(unix.NFNL_SUBSYS_NFTABLES<<8|typ, flags, header[:])
	l.socket.Text(unix.NFTA_SET_ELEM_LIST_TABLE, TableName)
	l.socket.Text(unix.NFTA_SET_ELEM_LIST_SET, name)
}

func unlessAbsent(err error) error {
	if errors.Is(err, unix.ENOENT) {
		return nil
	}
	return err
}

// Total returns what all waivers have let past since the table was made.
func (l *Ledger) Total() (total engine.Count, err error) {
	l.about(unix.NFT_MSG_GETOBJ, 0, l.counter)
	l.socket.Attribute(unix.NFTA_OBJ_TYPE, []byte{3: unix.NFT_OBJECT_COUNTER})
	err = l.socket.Exchange(func(_ uint16, body []byte) { total = countOf(attributeOf(body, unix.NFTA_OBJ_DATA)) })
	return total, unlessAbsent(err)
}

// Each calls take for every waiver. One that comes or goes meanwhile may make it miss
// another, or take one twice.
func (l *Ledger) Each(take func(key flowtable.Key, c engine.Count)) error {
	for _, set := range l.sets {
		l.about(unix.NFT_MSG_GETSETELEM, unix.NLM_F_DUMP, set)
		err := l.socket.Exchange(func(_ uint16, body []byte) {
			for _, element := range nlsock.Attributes(attributeOf(body, unix.NFTA_SET_ELEM_LIST_ELEMENTS)) {
				if key, ok := parseKey(nlsock.Attribute(nlsock.Attribute(element, unix.NFTA_SET_ELEM_KEY), unix.NFTA_DATA_VALUE)); ok {
					take(key, countOf(nlsock.Attribute(nlsock.Attribute(element, unix.NFTA_SET_ELEM_EXPR), unix.NFTA_EXPR_DATA)))
				}
			}
		})
		if unlessAbsent(err) != nil {
			return err
		}
	}
	return nil
}

// Asked reports whether the table's watchdog is waiting for a verdict.
func (l *Ledger) Asked() (asked bool) {
	l.about(unix.NFT_MSG_GETSETELEM, unix.NLM_F_DUMP, askedSet)
	_ = l.socket.Exchange(func(_ uint16, body []byte) { // one that cannot be read is for Ensure to mend
		asked = asked || len(attributeOf(body, unix.NFTA_SET_ELEM_LIST_ELEMENTS)) > 0
	})
	return asked
}

// Revoke ends the waivers of some flows.
func (l *Ledger) Revoke(keys []flowtable.Key) (err error) {
	for part := range slices.Chunk(keys, keysPerMessage) {
		err = errors.Join(err, l.destroy(func(ipv6 bool) {
			l.socket.Nest(unix.NFTA_SET_ELEM_LIST_ELEMENTS, func() {
				for i := range part {
					if part[i].Source().Addr().Is6() == ipv6 {
						l.addElement(&part[i])
					}
				}
			})
		}))
	}
	return err
}

// RevokeAll ends all waivers.
func (l *Ledger) RevokeAll() error { return l.destroy(func(bool) {}) }

// destroy runs a transaction on both sets. A message without a list of elements means all.
func (l *Ledger) destroy(list func(ipv6 bool)) error {
	subsystem := [netfilterHeaderLen]byte{3: unix.NFNL_SUBSYS_NFTABLES}
	l.socket.Message(unix.NFNL_MSG_BATCH_BEGIN, 0, subsystem[:])
	for i, ipv6 := range versions {
		l.about(ruleset.MsgDestroyElements, 0, l.sets[i])
		list(ipv6)
	}
	l.socket.Message(unix.NFNL_MSG_BATCH_END, 0, subsystem[:])
	return unlessAbsent(l.socket.Command())
}

func (l *Ledger) addElement(key *flowtable.Key) {
	var value [maxKeyLen]byte
	l.socket.Nest(unix.NFTA_LIST_ELEM, func() {
		l.socket.Nest(unix.NFTA_SET_ELEM_KEY, func() { l.socket.Attribute(unix.NFTA_DATA_VALUE, appendKey(value[:0], key)) })
	})
}

// appendKey encodes a key as onFlow loads it.
func appendKey(b []byte, k *flowtable.Key) []byte {
	from := 0
	if k.Source().Addr().Is4() {
		from = ipv6Len - ipv4Len
	}
	b = append(append(append(b, k.Src[from:]...), k.Dst[from:]...), k.Protocol, 0, 0, 0)
	return binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(b, uint32(k.SrcPort)<<16), uint32(k.DstPort)<<16)
}

func parseKey(b []byte) (flowtable.Key, bool) {
	n := (len(b) - 3*registerLen) / 2
	if n != ipv4Len && n != ipv6Len {
		return flowtable.Key{}, false
	}
	source, _ := netip.AddrFromSlice(b[:n])
	destination, _ := netip.AddrFromSlice(b[n : 2*n])
	rest := b[2*n:]
	return flowtable.Key{
		Src: source.As16(), Dst: destination.As16(), Protocol: rest[0],
		SrcPort: binary.BigEndian.Uint16(rest[registerLen:]), DstPort: binary.BigEndian.Uint16(rest[2*registerLen:]),
	}, true
}

func attributeOf(body []byte, typ uint16) []byte {
	return nlsock.Attribute(body[min(netfilterHeaderLen, len(body)):], typ)
}

func countOf(counter []byte) (c engine.Count) {
	for typ, value := range nlsock.Attributes(counter) {
		switch {
		case len(value) != 8:
		case typ == unix.NFTA_COUNTER_BYTES:
			c.Bytes = binary.BigEndian.Uint64(value)
		case typ == unix.NFTA_COUNTER_PACKETS:
			c.Packets = binary.BigEndian.Uint64(value)
		}
	}
	return c
}
