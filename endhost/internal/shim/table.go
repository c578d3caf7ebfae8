package shim

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/cilium/ebpf"

	"acns/protocol"
)

// Entry is a connection in the table.
type Entry struct {
	Local, Remote netip.AddrPort // as on the wire, so after any NAT on the host
	Cookie        uint64         // of the socket; zero until it has sent
	SentAt        time.Duration  // on the monotonic clock
	Opening       bool           // the handshake is not complete
	Bleached      bool           // it sends no ECT, whatever TCP believes
	Delivered     bool           // the peer has acknowledged data
	Reason        Reason
	// Answers to this end's requests.
	Normal, Freeze, Fallback uint32
	Trend                    uint32 // in the congestion control's fixed point
}

func newEntry(key *bpfWireKey, c *bpfConnection) Entry {
	answers := c.Feedback.Answers.Count
	return Entry{
		Local: wireAddress(key.Local, key.LocalPort), Remote: wireAddress(key.Remote, key.RemotePort),
		Cookie: c.Cookie, SentAt: time.Duration(c.SentAt),
		Opening: bpfMode(c.Mode) == bpfModeMODE_OPENING, Bleached: c.Bleach, Delivered: c.Asker.Reach != c.Isn+1,
		Reason: Reason(cmp.Or(c.Reason, c.Echoer.Withdrawn)),
		Normal: answers[protocol.Normal], Freeze: answers[protocol.Freeze], Fallback: answers[protocol.Fallback],
		Trend: c.Feedback.Sender.Trend,
	}
}

// wireAddress converts fields that hold network byte order.
func wireAddress(words [4]uint32, port uint16) netip.AddrPort {
	var b [18]byte
	for i, word := range words {
		binary.NativeEndian.PutUint32(b[4*i:], word)
	}
	binary.NativeEndian.PutUint16(b[16:], port)
	return netip.AddrPortFrom(netip.AddrFrom16([16]byte(b[:])).Unmap(), binary.BigEndian.Uint16(b[16:]))
}

// Each visits every connection once.
func (s *Shim) Each(visit func(Entry)) error {
	return s.walk(func(key *bpfWireKey, c *bpfConnection) { visit(newEntry(key, c)) })
}

// Len returns the number of connections.
func (s *Shim) Len() (n int, err error) {
	err = s.walk(func(*bpfWireKey, *bpfConnection) { n++ })
	return n, err
}

// walk visits every entry once. Batches follow the hash buckets, so unlike a
// walk from key to key they do not start over after a deletion.
func (s *Shim) walk(visit func(*bpfWireKey, *bpfConnection)) error {
	const batch = 256
	keys, states := make([]bpfWireKey, batch), make([]bpfConnection, batch)
	var cursor ebpf.MapBatchCursor
	for {
		n, err := s.objects.Connections.BatchLookup(&cursor, keys, states, nil)
		for i := range n {
			visit(&keys[i], &states[i])
		}
		if errors.Is(err, ebpf.ErrKeyNotExist) {
			return nil
		} else if err != nil {
			return fmt.Errorf("read the connection table: %w", err)
		}
	}
}

// ForgetIf removes the connections that gone selects.
func (s *Shim) ForgetIf(gone func(Entry) bool) error {
	var failure error
	err := s.walk(func(key *bpfWireKey, c *bpfConnection) {
		if failure != nil || !gone(newEntry(key, c)) {
			return
		}
		if err := s.objects.Connections.Delete(key); err != nil && !errors.Is(err, ebpf.ErrKeyNotExist) {
			failure = fmt.Errorf("remove a connection from the table: %w", err)
		}
	})
	return errors.Join(err, failure)
}

func (s *Shim) forgetAll() error { return s.ForgetIf(func(Entry) bool { return true }) }
