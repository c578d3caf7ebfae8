package shim

import "fmt"

// Reason is why a connection does not use ACNS.
type Reason uint8

// NoReason belongs to a connection that uses ACNS.
const NoReason = 0

// The reasons.
const (
	NotOffered Reason = iota + 1
	NotAccepted
	OtherAlgorithm
	NoECN
	Signed
	HandshakeLost
	PathAvoided
	RequestsLost
	ECTLost
	ECNCleared
	RequestsMissing
	PeerWithdrew
	PeerStopped
	OfferReset
	DataReset
	reasons = iota + 1
)

// reasonWords gives each reason the name of its counter, and its explanation.
var reasonWords = [reasons]struct{ event, text string }{
	NotOffered:      {"peer_did_not_offer", "the peer did not offer ACNS"},
	NotAccepted:     {"peer_did_not_accept", "the peer did not accept ACNS"},
	OtherAlgorithm:  {"other_algorithm", "the socket uses another congestion control"},
	NoECN:           {"ecn_off", "net.ipv4.tcp_ecn is off"},
	Signed:          {"signed", "TCP-MD5 or TCP-AO protects the header"},
	HandshakeLost:   {"handshake_lost", "the handshake got through only without ACNS"},
	PathAvoided:     {"path_avoided", "ACNS or ECN failed on this path in an earlier connection"},
	RequestsLost:    {"requests_lost", "the path drops requests"},
	ECTLost:         {"ect_lost", "the path drops ECN-capable packets"},
	ECNCleared:      {"ecn_cleared", "the path clears ECN"},
	RequestsMissing: {"requests_missing", "the peer does not ask, or the path clears IP-CMT"},
	PeerWithdrew:    {"peer_withdrew", "requests do not reach the peer intact"},
	PeerStopped:     {"peer_stopped", "the peer answers as plain ECN does"},
	OfferReset:      {"offer_reset", "the path answers an offer with a reset"},
	DataReset:       {"data_reset", "the path answers ECN-capable packets or requests with a reset"},
}

// String explains the reason to an operator. It is empty for NoReason.
func (r Reason) String() string { return reasonWords[r].text }

// event indexes the shim's counters. Those of the reasons follow.
type event uint32

const (
	negotiatedACNS event = iota
	negotiatedECN
	negotiatedPlain
	tableFull
	requestSent
	freezeEchoed
	fallbackEchoed
	markOverflow
	normalReceived
	freezeReceived
	fallbackReceived
	plainMark
	outOfWindow
	resumed
	pathFailed
	probeSent
	peerECTMissing
	firstReasonEvent = iota
)

var eventNames = [firstReasonEvent]string{
	negotiatedACNS:   "negotiated_acns",
	negotiatedECN:    "negotiated_ecn",
	negotiatedPlain:  "negotiated_plain",
	tableFull:        "table_full",
	requestSent:      "requests_sent",
	freezeEchoed:     "freeze_echoed",
	fallbackEchoed:   "fallback_echoed",
	markOverflow:     "echo_overflow",
	normalReceived:   "normal_received",
	freezeReceived:   "freeze_received",
	fallbackReceived: "fallback_received",
	plainMark:        "plain_marks",
	outOfWindow:      "out_of_window",
	resumed:          "resumed",
	pathFailed:       "path_failed",
	probeSent:        "probes_sent",
	peerECTMissing:   "peer_ect_missing",
}

// AddEvents adds the counts since Load, by name.
func (s *Shim) AddEvents(counts map[string]uint64) error {
	names := eventNames[:]
	for _, words := range reasonWords {
		names = append(names, words.event)
	}
	for index, name := range names {
		if index == firstReasonEvent+NoReason {
			continue
		}
		var perCPU []uint64
		if err := s.objects.Events.Lookup(uint32(index), &perCPU); err != nil {
			return fmt.Errorf("read the count of %s: %w", name, err)
		}
		for _, n := range perCPU {
			counts[name] += n
		}
	}
	return nil
}
