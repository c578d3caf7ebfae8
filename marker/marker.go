// Package marker is the router's control law. It weighs a packet's flow
// against the queue and says what to do with the packet.
//
// It is pure: time and the queue are arguments. All arithmetic is on integers,
// so that the in-kernel dataplane can reach the very same decisions.
package marker

//go:generate go run acns/bpf/constgen -o bpf/constants_gen.h -rest Action Law=LAW_ Mode=MODE_ Conduct=CONDUCT_

import (
	"time"

	"acns/protocol"
)

// Rate is a speed in bytes a second.
type Rate uint64

// Ratio is a non-negative fixed-point number in which One is 1.0.
type Ratio uint32

// One is the Ratio 1.0.
const One Ratio = 1 << 16

// RatioOf returns the Ratio nearest to f, which must lie in [0, 65535].
func RatioOf(f float64) Ratio { return Ratio(f*float64(One) + 0.5) }

// Float returns r as a floating-point number.
func (r Ratio) Float() float64 { return float64(r) / float64(One) }

// Priority is a flow's rank: 0 (the default) to MaxPriority, or Background.
type Priority int8

// The ends of the priority scale.
const (
	Background  Priority = -1
	MaxPriority Priority = 63
)

// PriorityOf returns the priority that a DSCP gives when no rule says
// otherwise: its own number, except for LE and CS1, which ask to come last.
func PriorityOf(dscp uint8) Priority {
	const le, cs1 = 1, 8
	if dscp == le || dscp == cs1 {
		return Background
	}
	return Priority(dscp & 63)
}

// Law selects how weights are computed.
type Law uint8

// The laws.
const (
	Share Law = iota // rates in proportion to stakes, at a target delay
	Paper            // the ACNS paper's equations 1 to 5
)

func (l Law) String() string {
	if l == Paper {
		return "paper"
	}
	return "share"
}

// Params are the settings of a law.
type Params struct {
	Law Law
	// PriorityFactor and AgeFactor are the paper's v_p and v_a. They add up
	// to One.
	PriorityFactor, AgeFactor Ratio
	// PriorityScale is the paper's p_max, at least 1.
	PriorityScale Priority
	// FreezeFrom and FallbackFrom are the paper's th_A1 and th_A2. Only the
	// Paper law reads them.
	FreezeFrom, FallbackFrom Ratio
	// Target is the queueing delay that the Share law holds. Zero picks one
	// that suits the link's rate.
	Target time.Duration
}

// DefaultParams returns the Share law, with the paper's values for the
// paper's parameters.
func DefaultParams() Params {
	return Params{
		PriorityFactor: RatioOf(0.8),
		AgeFactor:      RatioOf(0.2),
		PriorityScale:  MaxPriority,
		FreezeFrom:     RatioOf(0.95),
		FallbackFrom:   One,
	}
}

// Queue is the bottleneck's queue as a packet finds it.
type Queue struct {
	Backlog uint32 // bytes waiting ahead of the packet
	Limit   uint32 // bytes the queue can hold
	// Rate is how fast the queue drains. Zero means that there is no reading
	// to trust, and every packet then passes.
	Rate Rate
	// Level, unless zero, says that the caller divides the link, so the Share law
	// need not estimate shares. It is the rate that a stake of One is worth, for the
	// packets that name no Share. Target is then the delay to hold.
	Level  Rate
	Target time.Duration
	// Unshown is the rate of the arrivals that the caller keeps to their shares by
	// other means, and does not show to the law. They count as a cause of the queue.
	Unshown Rate
}

// Packet is what the law needs to know of one packet.
type Packet struct {
	Size uint32 // bytes that it takes of the link; an aggregate counts whole
	Bits protocol.Data
	// Control is set for TCP segments with SYN or RST, or without payload.
	// They count towards rates, but are never marked.
	Control  bool
	Priority Priority
	// Watched is set when the action will only be reported. The packet then
	// counts as sent whatever the action, and its flow is never held.
	Watched bool
	// Spared says that it must not be dropped. A drop that is due waits for a later packet.
	Spared bool
	// Steered is set when the flow is kept to its share by its receive window.
	// The packet counts towards rates and shares, and passes unless the buffer
	// is nearly full.
	Steered bool
	// Share and Conduct are the caller's word on the flow. They count only beside
	// the Queue's Level.
	Share   Rate
	Conduct Conduct
}

// Conduct says whether a flow must be held to its share by drops.
type Conduct uint8

// The kinds of conduct.
const (
	Unjudged     Conduct = iota // the law finds out
	Responsive                  // it is never held
	Unresponsive                // it is held
)

// Action is what the dataplane must do with a packet.
type Action uint8

// The actions.
const (
	Pass     Action = iota // leave it as it is; it asked for nothing
	Normal                 // leave it as it is, which answers its request
	Freeze                 // set CE
	Fallback               // set CE and clear IP-CMT
	Mark                   // set CE, for a flow without ACNS
	Drop
)

func (a Action) String() string {
	return [...]string{"pass", "normal", "freeze", "fallback", "mark", "drop"}[a]
}

// Mode is the language in which a flow can be told to slow down.
type Mode uint8

// The modes.
const (
	Plain   Mode = iota // drops
	ECN                 // CE marks
	ACNS                // commands
	Steered             // its receive window; the router reports this, and Flow never does
)

func (m Mode) String() string { return [...]string{"plain", "ecn", "acns", "steered"}[m] }
