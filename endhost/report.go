package endhost

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"acns/config"
	"acns/protocol"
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

// reasons gives each of the shim's reasons its event, if it is counted, and its
// words.
var reasons = map[bpfShimReason]struct{ event, text string }{
	bpfShimReasonREASON_NOT_OFFERED:      {"peer_did_not_offer", "the peer did not offer ACNS"},
	bpfShimReasonREASON_NOT_ACCEPTED:     {"peer_did_not_accept", "the peer did not accept ACNS"},
	bpfShimReasonREASON_OTHER_ALGORITHM:  {"other_algorithm", "the socket uses another congestion control"},
	bpfShimReasonREASON_NO_ECN:           {"ecn_off", "net.ipv4.tcp_ecn is off"},
	bpfShimReasonREASON_SIGNED:           {"signed", "TCP-MD5 or TCP-AO protects the header"},
	bpfShimReasonREASON_HANDSHAKE_LOST:   {"handshake_lost", "the handshake got through only without ACNS"},
	bpfShimReasonREASON_PATH_AVOIDED:     {"path_avoided", "the path dropped ACNS packets of earlier connections"},
	bpfShimReasonREASON_REQUESTS_LOST:    {"requests_lost", "the path drops requests"},
	bpfShimReasonREASON_ECT_LOST:         {"ect_lost", "the path drops ECN-capable packets"},
	bpfShimReasonREASON_ECN_CLEARED:      {"ecn_cleared", "the path clears ECN"},
	bpfShimReasonREASON_REQUESTS_MISSING: {"requests_missing", "the peer does not ask, or the path clears IP-CMT"},
	bpfShimReasonREASON_PEER_WITHDREW:    {"peer_withdrew", "requests do not reach the peer intact"},
	bpfShimReasonREASON_PEER_STOPPED:     {"peer_stopped", "the peer answers as plain ECN does"},
}

const unseen = "opened before the agent, on an interface without it, or with the table full"

var eventNames = map[bpfShimEvent]string{
	bpfShimEventEVENT_NEGOTIATED_ACNS:   "negotiated_acns",
	bpfShimEventEVENT_NEGOTIATED_ECN:    "negotiated_ecn",
	bpfShimEventEVENT_NEGOTIATED_PLAIN:  "negotiated_plain",
	bpfShimEventEVENT_TABLE_FULL:        "table_full",
	bpfShimEventEVENT_REQUEST_SENT:      "requests_sent",
	bpfShimEventEVENT_FREEZE_ECHOED:     "freeze_echoed",
	bpfShimEventEVENT_FALLBACK_ECHOED:   "fallback_echoed",
	bpfShimEventEVENT_MARK_OVERFLOW:     "echo_overflow",
	bpfShimEventEVENT_NORMAL_RECEIVED:   "normal_received",
	bpfShimEventEVENT_FREEZE_RECEIVED:   "freeze_received",
	bpfShimEventEVENT_FALLBACK_RECEIVED: "fallback_received",
	bpfShimEventEVENT_PLAIN_MARK:        "plain_marks",
	bpfShimEventEVENT_OUT_OF_WINDOW:     "out_of_window",
	bpfShimEventEVENT_RESUMED:           "resumed",
}

// Events returns counts since Load, by name. docs/protocol.md lists the names.
func (h *Host) Events() (map[string]uint64, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	counts, err := h.controls.events()
	if err != nil {
		return nil, err
	}
	return counts, h.shim.addEvents(counts)
}

func (s *shim) addEvents(counts map[string]uint64) error {
	for event := range bpfShimEventEVENTS {
		name := eventNames[event]
		if event >= bpfShimEventEVENT_RETREAT {
			name = reasons[bpfShimReason(event-bpfShimEventEVENT_RETREAT)].event
		}
		if name == "" {
			continue
		}
		var perCPU []uint64
		if err := s.Events.Lookup(uint32(event), &perCPU); err != nil {
			return fmt.Errorf("read the count of %s: %w", name, err)
		}
		for _, n := range perCPU {
			counts[name] += n
		}
	}
	return nil
}

// Tracked returns the number of entries in the connection table.
func (h *Host) Tracked() (int, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	n := 0
	err := eachEntry(h.shim.Links, func(*bpfShimWireKey, *bpfShimLink) { n++ })
	return n, err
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
	err = eachEntry(h.shim.Connections, func(key *bpfShimWireKey, state *bpfShimConnection) {
		var l bpfShimLink
		// A failed lookup is a connection that has just closed.
		if i, ok := index.find(key, state); ok && h.shim.Links.Lookup(key, &l) == nil {
			all[i].addShim(state, &l)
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
	if len(h.attached) == 0 {
		c.Reason = "ACNS is on for no interface"
	}
	for variant, name := range h.names {
		if name == s.algorithm {
			c.Variant = variant
		}
	}
	return c
}

func (c *Connection) addShim(state *bpfShimConnection, l *bpfShimLink) {
	const trendUnit = 1 << 16
	c.Normal, c.Freeze, c.Fallback = l.Answers.Count[protocol.Normal], l.Answers.Count[protocol.Freeze], l.Answers.Count[protocol.Fallback]
	c.Trend = float64(l.Sender.Trend) / trendUnit

	reason := bpfShimReason(state.Reason)
	if reason == bpfShimReasonREASON_NONE {
		reason = bpfShimReason(state.Echoer.Withdrawn)
	}
	if reason == bpfShimReasonREASON_NONE && c.Variant == "" && state.Asker.Reach != state.Isn+1 {
		reason = bpfShimReasonREASON_OTHER_ALGORITHM // it sends, and only echoes
	}
	c.Reason = reasons[reason].text
	switch {
	case bpfShimMode(state.Mode) == bpfShimModeMODE_OPENING:
		c.Mode, c.Reason = Plain, "the handshake is not complete"
	case state.Bleach:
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

func (x socketIndex) find(key *bpfShimWireKey, state *bpfShimConnection) (int, bool) {
	if state.Cookie != 0 {
		i, ok := x.byCookie[state.Cookie]
		return i, ok
	}
	i, ok := x.byAddress[[2]netip.AddrPort{wireAddress(key.Local, key.LocalPort), wireAddress(key.Remote, key.RemotePort)}]
	return i, ok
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
