// Package status defines what the daemons report over their control sockets.
// The JSON names are a public interface.
package status

import "net/netip"

// Router is acnsd's state.
type Router struct {
	Version       string       `json:"version"`
	UptimeSeconds float64      `json:"uptime_s"`
	Law           string       `json:"law"`
	Dataplane     string       `json:"dataplane"`
	Writer        string       `json:"writer"` // of commands: bpf, nftables, tc or none
	WatchOnly     bool         `json:"watch_only"`
	Repairs       uint64       `json:"repairs"` // times that rules or qdiscs had to be put back
	Bottlenecks   []Bottleneck `json:"bottlenecks"`
	// Warning says what acnsd has to do without, and the remedy.
	Warning string `json:"warning,omitempty"`
	// ReloadError says why the latest reload was refused, if it was.
	ReloadError string `json:"reload_error,omitempty"`
}

// Bottleneck is the state of one governed queue.
type Bottleneck struct {
	Name string `json:"name"`
	// Problem says why the queue is not being governed. Empty is healthy.
	Problem      string  `json:"problem,omitempty"`
	Shaped       bool    `json:"shaped"`
	RateBPS      uint64  `json:"rate_bps"` // bits a second that the link can carry
	SentBytes    uint64  `json:"sent_bytes"`
	BacklogBytes uint32  `json:"backlog_bytes"`
	LimitBytes   uint32  `json:"limit_bytes"`
	DelayMS      float64 `json:"delay_ms"`
	TargetMS     float64 `json:"target_ms"`
	QueueDrops   uint64  `json:"queue_drops"` // by the qdisc, when it was full
	Overruns     uint64  `json:"overruns"`    // times that packets passed unseen
	// Express and Bulk are the shaper's lanes, if it has any. NoExpress says why
	// it has not, if the configuration asks for them.
	Express   *Lane  `json:"express,omitempty"`
	Bulk      *Lane  `json:"bulk,omitempty"`
	NoExpress string `json:"no_express,omitempty"`
	// Own sums up the lanes of the flows that neither a window nor commands hold. Its
	// delay is that of the longest. OwnLanes is how many have a flow.
	Own      *Lane `json:"own,omitempty"`
	OwnLanes int   `json:"own_lanes,omitempty"`
	// Steering is set while TCP is steered by its receive window. NoSteering says
	// why it is not, if the configuration asks for it.
	Steering   bool   `json:"steering"`
	NoSteering string `json:"no_steering,omitempty"`
	Traffic
	Conditioning
	Remote
}

// Remote is what is known of the link beyond a bottleneck, such as a modem's.
type Remote struct {
	Auto bool `json:"auto"` // the rate follows the estimate
	// EstimateBPS is the link's capacity under Auto, or zero if it has never been full.
	EstimateBPS   uint64  `json:"estimate_bps"`
	RemoteDelayMS float64 `json:"remote_delay_ms"`
	// FewSamples says that the traffic has shown too little of that delay.
	FewSamples bool `json:"few_samples,omitempty"`
	// SuggestedRateBPS is set while the queue is beyond the router in spite of a
	// fixed rate, and is the rate that would bring it back.
	SuggestedRateBPS uint64 `json:"suggested_rate_bps,omitempty"`
	// UnsureRateBPS takes its place if that queue may as well be a far server's.
	UnsureRateBPS uint64 `json:"unsure_rate_bps,omitempty"`
	// AutoProbe is set under probe: auto. Witness is the hop that it pings, once it has found one.
	AutoProbe bool       `json:"auto_probe,omitempty"`
	Witness   netip.Addr `json:"witness,omitzero"`
	// NoAuto and NoProbe say why these do not work, if the configuration has them.
	NoAuto  string `json:"no_auto,omitempty"`
	NoProbe string `json:"no_probe,omitempty"`
}

// Conditioning is what has been done to a bottleneck's packets before its queue.
type Conditioning struct {
	SteeredFlows   int    `json:"steered_flows"`   // that are busy
	WindowsLowered uint64 `json:"windows_lowered"` // in the ACKs of its flows
	ACKsThinned    uint64 `json:"acks_thinned"`
	Policed        uint64 `json:"policed"` // packets of floods
	// LaneMarked and LaneDropped count the packets of flows whose lanes stayed long. They
	// are part of Traffic's Marked and Dropped.
	LaneMarked  uint64 `json:"lane_marked"`
	LaneDropped uint64 `json:"lane_dropped"`
	Untracked   uint64 `json:"untracked"`  // packets whose connection found no room
	Unfollowed  uint64 `json:"unfollowed"` // times that a busy flow found no room among those that can be steered at once
}

// Lane is one of a shaper's FIFOs.
type Lane struct {
	DelayMS      float64 `json:"delay_ms"` // what a packet that entered now would wait
	BacklogBytes uint32  `json:"backlog_bytes"`
	SentBytes    uint64  `json:"sent_bytes"`
	QueueDrops   uint64  `json:"queue_drops"`
}

// Traffic is what a dataplane has seen and done on one bottleneck.
type Traffic struct {
	Packets      uint64 `json:"packets"`
	Bytes        uint64 `json:"bytes"`
	Unparsed     uint64 `json:"unparsed"`
	Normal       uint64 `json:"normal"`
	Freeze       uint64 `json:"freeze"`
	Fallback     uint64 `json:"fallback"`
	Marked       uint64 `json:"marked"`
	Dropped      uint64 `json:"dropped"`
	Flows        int    `json:"flows"`
	FlowsEvicted uint64 `json:"flows_evicted"`
	FlowsRefused uint64 `json:"flows_refused"`
}

// Flow is one direction of a conversation through a bottleneck.
type Flow struct {
	Bottleneck  string         `json:"bottleneck"`
	Protocol    string         `json:"protocol"`
	Source      netip.AddrPort `json:"source"`
	Destination netip.AddrPort `json:"destination"`
	AgeSeconds  float64        `json:"age_s"`
	Priority    int            `json:"priority"` // -1 is background
	Mode        string         `json:"mode"`     // acns, steered, ecn or plain
	Held        bool           `json:"held"`     // ignores signals, so drops hold it
	RateBPS     uint64         `json:"rate_bps"`
	ShareBPS    uint64         `json:"share_bps"`
	Weight      float64        `json:"weight"`
	LastCommand string         `json:"last_command"`
	// A steered flow has a window and a round-trip time. For other TCP without
	// ACNS, NotSteered says why, where steering is on.
	WindowBytes uint32   `json:"window_bytes,omitempty"`
	RTTMS       float64  `json:"rtt_ms,omitempty"`
	NotSteered  string   `json:"not_steered,omitempty"`
	Lane        LaneName `json:"lane,omitempty"` // of its latest packet
}

// LaneName names a kind of lane.
type LaneName string

// The lanes.
const (
	ExpressLane LaneName = "express"
	BulkLane    LaneName = "bulk"
	OwnLane     LaneName = "own"
)
