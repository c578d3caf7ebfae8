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
	return Entry{
		Local: wireAddress(key.Local, key.LocalPort), Remote: wireAddress(key.Remote, key.RemotePort),
		Cookie: c.Cookie, SentAt: time.Duration(c.SentAt),
		Opening: bpfMode(c.Mode) == bpfModeMODE_OPENING, Bleached: c.Bleach, Delivered: c.Asker.Reach != c.Isn+1,
		Reason: Reason(cmp.Or(c.Reason, c.Echoer.Withdrawn)),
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
	return walk(s.objects.Connections, func(key *bpfWireKey, c *bpfConnection) {
		var feedback bpfFeedback
		if s.objects.Feedbacks.Lookup(key, &feedback) != nil {
			return // It has just closed.
		}
		e, n := newEntry(key, c), feedback.Answers.Count
		e.Normal, e.Freeze, e.Fallback, e.Trend = n[protocol.Normal], n[protocol.Freeze], n[protocol.Fallback], feedback.Sender.Trend
		visit(e)
	})
}

// Len returns the number of connections.
func (s *Shim) Len() (n int, err error) {
	err = walk(s.objects.Feedbacks, func(*bpfWireKey, *bpfFeedback) { n++ })
	return n, err
}

// walk visits every entry of a table once. Batches follow the hash buckets,
// so unlike a walk from key to key they do not start over after a deletion.
func walk[V bpfConnection | bpfFeedback](table *ebpf.Map, visit func(*bpfWireKey, *V)) error {
	const batch = 256
	keys, states := make([]bpfWireKey, batch), make([]V, batch)
	var cursor ebpf.MapBatchCursor
	for {
		n, err := table.BatchLookup(&cursor, keys, states, nil)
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

func (s *Shim) forget(key *bpfWireKey) error {
	for _, m := range []*ebpf.Map{s.objects.Feedbacks, s.objects.Connections} {
		if err := m.Delete(key); err != nil && !errors.Is(err, ebpf.ErrKeyNotExist) {
			return fmt.Errorf("remove a connection from the table: %w", err)
		}
	}
	return nil
}

// ForgetIf removes the connections that gone selects. It sees no answers and no trend.
func (s *Shim) ForgetIf(gone func(Entry) bool) error {
	var failure error
	err := walk(s.objects.Connections, func(key *bpfWireKey, c *bpfConnection) {
		if failure == nil && gone(newEntry(key, c)) {
			failure = s.forget(key)
		}
	})
	return errors.Join(err, failure)
}

func (s *Shim) forgetAll() error { return s.ForgetIf(func(Entry) bool { return true }) }
