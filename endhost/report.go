package endhost

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"acns/config"
	"acns/endhost/internal/cc"
	"acns/endhost/internal/shim"
)

// Mode is how a connection learns of congestion.
type Mode string

// The modes.
const (
	ACNS  Mode = "acns"
	ECN   Mode = "ecn"
	Plain Mode = "plain"
)

// Connection describes one TCP connection of the host.
type Connection struct {
	Local, Remote netip.AddrPort
	Mode          Mode
	Reason        string         // why Mode is not ACNS
	Algorithm     string         // the socket's congestion control
	Variant       config.Variant // empty unless Algorithm is one of this Host's
	Window        uint32         // segments
	RTT, MinRTT   time.Duration
	// Answers to this end's requests.
	Normal, Freeze, Fallback uint32
	Trend                    float64
}

const unseen = "opened before the agent, on an interface without it, or with the table full"

// Events returns counts since Load, by name. docs/protocol.md lists the names.
func (h *Host) Events() (map[string]uint64, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	counts, err := h.controls.Events()
	if err != nil {
		return nil, err
	}
	return counts, h.shim.AddEvents(counts)
}

// Tracked returns the number of entries in the connection table.
func (h *Host) Tracked() (int, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.shim.Len()
}

// Connections describes the namespace's TCP connections, ordered by address.
// Those over loopback are left out unless the shim has seen them.
func (h *Host) Connections() ([]Connection, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	sockets, err := listSockets()
	if err != nil {
		return nil, err
	}
	index := indexSockets(sockets)
	all := make([]Connection, len(sockets))
	for i := range sockets {
		all[i] = h.describe(&sockets[i])
	}
	err = h.shim.Each(func(e shim.Entry) {
		if i, ok := index.find(e); ok {
			all[i].addShim(e)
		}
	})
	if err != nil {
		return nil, err
	}
	all = slices.DeleteFunc(all, func(c Connection) bool { return c.Reason == unseen && c.Remote.Addr().IsLoopback() })
	slices.SortFunc(all, func(a, b Connection) int { return cmp.Or(a.Local.Compare(b.Local), a.Remote.Compare(b.Remote)) })
	return all, nil
}

func (h *Host) describe(s *socket) Connection {
	c := Connection{
		Local: s.local, Remote: s.remote, Mode: Plain, Reason: unseen,
		Algorithm: s.algorithm, Window: s.window, RTT: s.rtt, MinRTT: s.minRTT,
	}
	if s.ecn {
		c.Mode = ECN
	}
	if !h.shim.Attached() {
		c.Reason = "ACNS is on for no interface"
	} else if remote := s.remote.Addr(); !remote.IsLoopback() && !h.shim.IsPeer(remote) {
		c.Reason = "the address is not among peers"
	}
	for variant, name := range h.names {
		if name == s.algorithm {
			c.Variant = variant
		}
	}
	return c
}

func (c *Connection) addShim(e shim.Entry) {
	c.Normal, c.Freeze, c.Fallback, c.Trend = e.Normal, e.Freeze, e.Fallback, float64(e.Trend)/cc.RatioOne
	if e.Reason == shim.NoReason && c.Variant == "" && e.Delivered {
		e.Reason = shim.OtherAlgorithm // it sends, and only echoes
	}
	c.Reason = e.Reason.String()
	switch {
	case e.Opening:
		c.Mode, c.Reason = Plain, "the handshake is not complete"
	case e.Bleached:
		c.Mode = Plain
	case c.Reason == "":
		c.Mode = ACNS
	}
}

// socketIndex finds the socket of an entry. With NAT on the host the addresses
// differ, and the cookie is known only once the socket has sent.
type socketIndex struct {
	byCookie  map[uint64]int
	byAddress map[[2]netip.AddrPort]int
}

func indexSockets(sockets []socket) socketIndex {
	index := socketIndex{make(map[uint64]int, len(sockets)), make(map[[2]netip.AddrPort]int, len(sockets))}
	for i, s := range sockets {
		index.byCookie[s.cookie] = i
		index.byAddress[[2]netip.AddrPort{s.local, s.remote}] = i
	}
	return index
}

func (x socketIndex) find(e shim.Entry) (int, bool) {
	if e.Cookie != 0 {
		i, ok := x.byCookie[e.Cookie]
		return i, ok
	}
	i, ok := x.byAddress[[2]netip.AddrPort{e.Local, e.Remote}]
	return i, ok
}
