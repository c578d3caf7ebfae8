// Package sim simulates a household behind a router, much faster than real time and
// with the same result each time.
//
// The router is acnsd's own code: the control loop, the Go dataplane, and the
// conditioner's BPF programs, which the kernel runs on each packet's headers. That
// needs root. The shaper, the line, the senders and the receivers are models.
//
//	hosts ─ Wi-Fi ─ [ dataplane ─ conditioner ─ shaper ] ─ modem ─ path ─ servers
//	hosts ─ Wi-Fi ─ [ dataplane ─ shaper ─ conditioner ] ─ modem ─ path ─ servers
//	                   an upload above, and a download below
package sim

import (
	"time"

	"acns/config"
	"acns/internal/lab/capacity"
	"acns/internal/router/loop"
	"acns/marker"
)

// Household is a line, a router's settings, and the traffic that crosses them.
type Household struct {
	Name             string
	Seed             uint64 // of all that is left to chance in a run
	Duration, Warmup time.Duration
	Lines            [2]Line // by loop.Direction
	Far              Line    // each way, of the servers that are Far
	Loss             float64 // the part of all packets that the line loses at random
	// HopRTT, unless zero, is probe: auto, and the round trip to the provider's hops.
	HopRTT    time.Duration
	Stalls    Stalls
	Dataplane config.Dataplane
	// ByHost shares each direction among the inside hosts first.
	ByHost bool
	// NoSteering is steer: false.
	NoSteering bool
	Flows      []Flow
}

// Line is one direction of the link beyond the router, and how the router shapes it.
type Line struct {
	Capacity capacity.Schedule // without steps, there is no modem
	// Buffer is the bytes of the modem's FIFO. If Polices is set, it has none, and
	// they are those of a token bucket.
	Buffer  uint32
	Polices bool
	Bursts  time.Duration // between deliveries; zero is none
	// Shaped is the router's rate. Zero without Auto leaves the direction alone.
	Shaped marker.Rate
	Auto   bool
	// Queue is the bytes of the router's buffer. Zero suits the rate.
	Queue uint32
}

// Stalls are pauses in which nothing moves.
type Stalls struct {
	Every, For time.Duration // the means; zero is none
	OfPath     bool          // and not of the router
}

// Kind is what a sender acts like.
type Kind string

// The kinds.
const (
	CUBIC Kind = "cubic"
	BBR   Kind = "bbr"
	ACNS  Kind = "acns" // CUBIC, with agents at both ends
	QUIC  Kind = "quic" // paced, and goes by loss
	// Video is a call that goes by delay, up to its Rate.
	Video Kind = "video"
	// Datagrams heed nothing: a voice call, a game or a flood.
	Datagrams Kind = "datagrams"
)

func (k Kind) isTCP() bool      { return k == CUBIC || k == BBR || k == ACNS }
func (k Kind) isReliable() bool { return k.isTCP() || k == QUIC }

// Place is where a server lies.
type Place uint8

// The places.
const (
	Beyond Place = iota // the modem
	Far                 // beyond the household's Far line too
	Near                // ahead of the modem
)

// Flow is one program's traffic.
type Flow struct {
	Name         string
	Kind         Kind
	Direction    loop.Direction
	RTT          time.Duration
	Host, Server uint8 // they number the addresses
	Place        Place // of its server
	DSCP         uint8
	Start, Stop  time.Duration // a Stop of zero is the end
	WiFi         time.Duration // the longest wait for the host's own link, each way
	// Rate is the payload that the program has to send in a second. Zero is any.
	Rate marker.Rate

	// Payload is the bytes of each of the Datagrams, and Burst how many go together.
	Payload, Burst int

	// Size, unless zero, ends a connection after so many bytes. With Repeat, another
	// begins after Pause. With Objects, so many begin together, and the last to end counts.
	Size    int64
	Objects int
	Repeat  bool
	Pause   time.Duration
	ECN     bool
	// AckDelay is how long the receiver lets a lone segment wait for its ACK.
	AckDelay time.Duration
	// Scale is the receiver's window scale. It has the largest buffer that this allows.
	Scale        uint8
	NoTimestamps bool
	// RestFor, unless zero, makes the receiver read for ReadFor and then rest.
	ReadFor, RestFor time.Duration
}

func (f *Flow) objects() int { return max(f.Objects, 1) }

// isBulk reports whether the flow sends all that it can, all the time.
func (f *Flow) isBulk() bool {
	return f.Kind.isReliable() && f.Rate == 0 && f.Size == 0 && f.RestFor == 0
}
