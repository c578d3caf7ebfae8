// Package scenario reads experiments from YAML and judges their results.
// docs/lab.md describes the format.
package scenario

import (
	"slices"
	"time"

	"acns/internal/lab/network"
	"acns/marker"
)

// Version is the version of the file format.
const Version = 1

// Scenario is a set of cases, and targets for their results.
type Scenario struct {
	Name        string
	Description string
	Cases       []Case
	Targets     []Target
}

// Queue names what manages the bottleneck.
type Queue string

// The queues.
const (
	FIFO    Queue = "fifo"
	ACNS    Queue = "acns" // a FIFO that acnsd governs
	CAKE    Queue = "cake"
	FQCoDel Queue = "fq_codel"
)

// Settings are further keys for a daemon's config, as YAML in block style.
type Settings string

// Case is one network with its traffic.
type Case struct {
	Name             string
	Duration, Warmup time.Duration
	Link             Link
	Modem            Modem
	FarServer        FarServer
	Queue            Queue
	Law, Dataplane   string
	Router           Settings // for the top level of router.yaml
	Bottleneck       Settings // for its entry of the bottleneck
	Flows            []Flow
	UDP              []Stream
	Restart          time.Duration // when acnsd is stopped and started; zero is never
	Pauses           Stalls        // in which acnsd gets no processor
}

// Stalls recur: one that lasts For comes in each Every. The zero Stalls are none.
type Stalls struct{ Every, For time.Duration }

// Shaper says who builds the bottleneck.
type Shaper string

// The shapers. Without acnsd, the first two mean ShapeTBF.
const (
	ShapeAcnsd Shaper = "acnsd" // acnsd, on the egress
	ShapeIFB   Shaper = "ifb"   // acnsd, on the WAN's ingress
	ShapeTBF   Shaper = "tbf"   // the lab; acnsd watches
	ShapeHTB   Shaper = "htb"   // the lab; acnsd watches the class
)

// Beyond names a bottleneck past the router, where acnsd does not see it.
type Beyond string

// The bottlenecks beyond the router.
const (
	BeyondFIFO    Beyond = "fifo"
	BeyondPolicer Beyond = "policer" // whose bucket is Link.Buffer deep
	BeyondECN     Beyond = "ecn"     // a FIFO that sets CE from Link.MarkFrom
)

// Meddle names what a middlebox does, in both directions.
type Meddle string

// The middleboxes.
const (
	ClearECN    Meddle = "clear-ecn"
	ClearIPCMT  Meddle = "clear-ip-cmt"
	ClearTCPCMT Meddle = "clear-tcp-cmt"
	DropSYN     Meddle = "drop-syn"
	DropData    Meddle = "drop-data"
)

// Link describes the path.
type Link struct {
	Rate   marker.Rate
	RTT    time.Duration
	Buffer uint32  // bytes
	Loss   float64 // of data packets, 0 to 1
	Shaper Shaper
	// Download makes the server the sender of the traffic that does not say.
	Download            bool
	IPv6, NAT, Offloads bool
	Firewall            bool // the router drops invalid packets
	FraglistGRO         bool // the router merges what it receives as OpenWrt does
	// SecondRate, if not zero, adds a second router after the first.
	SecondRate  marker.Rate
	Beyond      Beyond
	MarkFrom    time.Duration
	Meddle      Meddle
	MeddleOnLAN bool
	Changes     []Change // in order of time
}

// Change is a new Link.Rate or Link.RTT in mid-run. A zero leaves it as it is.
type Change struct {
	At   time.Duration
	Rate marker.Rate
	RTT  time.Duration
}

// RateAt returns the speed of the path's slowest link at a time of the run.
func (l Link) RateAt(t time.Duration) marker.Rate {
	rate := l.Rate
	for _, c := range l.Changes {
		if c.At <= t && c.Rate > 0 {
			rate = c.Rate
		}
	}
	if l.SecondRate > 0 {
		return min(rate, l.SecondRate)
	}
	return rate
}

// PeakRate returns the most that the case's bottlenecks carry in a second.
func (c Case) PeakRate() marker.Rate {
	if c.HasModem() {
		return c.Modem.Down.peakRate(c.Duration) + c.Modem.Up.peakRate(c.Duration)
	}
	peak := c.Link.RateAt(0)
	for _, change := range c.Link.Changes {
		peak = max(peak, c.Link.RateAt(change.At))
	}
	return peak
}

// Direction is the way that data travels.
type Direction string

// The directions.
const (
	Upload   Direction = "upload"
	Download Direction = "download"
)

// Via names a server other than the usual one, or a way to it.
type Via string

// The ways.
const (
	ViaFarServer  Via = "far-server"
	ViaNearServer Via = "near-server"
	ViaVXLAN          = Via(network.VXLAN)
	ViaWireGuard      = Via(network.WireGuard)
)

// IsTunnel reports whether the way hides a flow from the router's WAN.
func (v Via) IsTunnel() bool { return v == ViaVXLAN || v == ViaWireGuard }

// Entry is what flows and streams have in common.
type Entry struct {
	Name      string
	Direction Direction // empty is the link's
	Via       Via
	Host      string        // entries with different labels never share a host
	RTT       time.Duration // zero is the link's
	WiFi      time.Duration // the jitter of the host's own link
	DSCP      uint8
	Start     time.Duration
	Stop      time.Duration // zero is the end of the run
}

// DirectionOf returns the way that an entry's data travels.
func (c Case) DirectionOf(e Entry) Direction {
	switch {
	case e.Direction != "":
		return e.Direction
	case c.Link.Download:
		return Download
	}
	return Upload
}

// Entries returns the case's flows, and then its streams.
func (c Case) Entries() []Entry {
	var entries []Entry
	for _, f := range c.Flows {
		entries = append(entries, f.Entry)
	}
	for _, s := range c.UDP {
		entries = append(entries, s.Entry)
	}
	return entries
}

// Sender says whose congestion control a flow uses.
type Sender string

// The senders.
const (
	SendACNS   Sender = "acns"   // the agent's variant under ACNS
	SendPlain  Sender = "plain"  // the agent's variant alone
	SendKernel Sender = "kernel" // the kernel's own, on a host without the agent
)

var (
	agentVariants  = []string{"cubic", "cdg", "htcp", "dstar"}
	kernelVariants = []string{"cubic", "reno", "bbr", "dctcp"} // those that most kernels have
)

// Flow is one entry of the traffic that heeds congestion: TCP, QUIC or a program.
type Flow struct {
	Entry
	Program Program // empty is a plain transfer
	QUIC    bool    // quic-go is the sender, with its own congestion control
	Variant string
	Sender  Sender // empty suits the case's queue
	ECN     *bool  // of a kernel sender; nil suits the case's queue
	ECT1    bool   // a kernel sender's ECT(0) leaves its host as ECT(1)
	Agent   Settings
	// NoTimestamps and NoWindowScaling switch those TCP options off on the client.
	NoTimestamps, NoWindowScaling bool
	// WindowScale, if not zero, is the receiver's, with the largest buffer that it allows.
	WindowScale int
	// Rate, if not zero, is the payload that each connection's program writes in a second.
	// For a video call it is the highest.
	Rate marker.Rate
	// Sizes are taken in turn by the entry's connections, or a page's objects. None means bulk.
	Sizes   []int64
	Objects int           // of a page
	Steps   []marker.Rate // at which a player's video is offered
	Peers   int           // of a torrent
	Count   int           // connections
	Every   time.Duration // between their starts
	// Addresses, if not zero, gives the server so many more, which the connections take in turn.
	Addresses int
	// Repeat makes each connection a client that opens the next Pause after it is done.
	Repeat bool
	Pause  time.Duration
	// RestFor, if not zero, makes the receiver read for ReadFor and then rest.
	ReadFor, RestFor time.Duration
}

// MaxAddresses is the most that a flow may have.
const MaxAddresses = 50

// Address returns the number of the server's address for one of the connections. Zero is its usual one.
func (f Flow) Address(connection int) int {
	if f.Addresses == 0 {
		return 0
	}
	return 1 + connection%f.Addresses
}

// Stream is an unresponsive UDP stream.
type Stream struct {
	Entry
	Size     int // bytes of payload
	Interval time.Duration
	Burst    int // datagrams at each interval
	// Scan, if not zero, is the number of ports that the datagrams go to in turn.
	// Each is a flow to the router, and only the first has a receiver.
	Scan int
}

// SenderOf returns the flow's sender, or the one that suits the case. Behind a
// modem that is the kernel, as on the Internet.
func (c Case) SenderOf(f Flow) Sender {
	switch {
	case f.QUIC || f.Program.overUDP():
		return SendKernel
	case f.Sender != "":
		return f.Sender
	case c.Queue == ACNS && !c.HasModem() && slices.Contains(agentVariants, f.Variant):
		return SendACNS
	case slices.Contains(kernelVariants, f.Variant):
		return SendKernel
	}
	return SendPlain
}
