// Package result defines what a run of a scenario yields. The JSON names are a
// stored format.
package result

import (
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"time"
)

// Version is the version of the JSON format.
const Version = 1

// Result is one run of one scenario.
type Result struct {
	Version     int       `json:"version"`
	Scenario    string    `json:"scenario"`
	Description string    `json:"description"`
	Started     time.Time `json:"started"`
	Machine     Machine   `json:"machine"`
	Cases       []Case    `json:"cases"`
	Targets     []Target  `json:"targets,omitempty"`
}

// Machine says where a result was measured.
type Machine struct {
	Kernel    string `json:"kernel"`
	CPU       string `json:"cpu"`
	Cores     int    `json:"cores"`
	DelayLine string `json:"delay_line"` // netem or user-space
}

// Case is the outcome of one setup.
type Case struct {
	Name    string  `json:"name"`
	Setup   Setup   `json:"setup"`
	Summary Summary `json:"summary"`
	Flows   []Flow  `json:"flows"`
	Series  Series  `json:"series"`
	// Groups has the figures of each entry of the scenario's flows and udp.
	Groups []Group `json:"groups,omitempty"`
	// Directions has the download and the upload of a case with a modem.
	Directions []Direction `json:"directions,omitempty"`
	// AgentEvents adds up the event counters of all agents.
	AgentEvents map[string]uint64 `json:"agent_events,omitempty"`
	// Warnings name what makes the figures less trustworthy.
	Warnings []string `json:"warnings,omitempty"`
}

// Group is the flows of one entry. Its summary has no counts of drops or commands.
type Group struct {
	Name    string  `json:"name"`
	Kind    string  `json:"kind,omitempty"` // that of its flows
	Summary Summary `json:"summary"`
	// Felt is set for video calls, players and pages.
	Felt *Felt `json:"felt,omitempty"`
}

// Direction is the traffic that goes one way through a modem.
type Direction struct {
	Name    string  `json:"name"` // download or upload
	Summary Summary `json:"summary"`
	Series  Series  `json:"series"`
	Modem   Modem   `json:"modem"`
}

// Modem holds the figures of one direction of a modem, after the warm-up.
type Modem struct {
	// Use is the part of its capacity that carried frames of any kind.
	Use float64 `json:"use"`
	// Queue is the longest wait in each 10 ms in which frames came.
	Queue Distribution `json:"queue_ms"`
	Drops uint64       `json:"drops"`
}

// Setup is the outline of what a case ran.
type Setup struct {
	Queue       string  `json:"queue"` // fifo, acns, cake or fq_codel
	Law         string  `json:"law,omitempty"`
	Dataplane   string  `json:"dataplane,omitempty"`
	RateMbps    float64 `json:"rate_mbps"`
	RTTMS       float64 `json:"rtt_ms"`
	BufferBytes uint32  `json:"buffer_bytes"`
	LossPercent float64 `json:"loss_percent"`
	// PayloadShare is the part of a full TCP segment's frame that is payload.
	PayloadShare float64 `json:"payload_share"`
	DurationS    float64 `json:"duration_s"`
	WarmupS      float64 `json:"warmup_s"`
}

// Summary holds a case's figures. Rates and delays leave out the warm-up;
// counts of packets cover the whole run.
type Summary struct {
	GoodputMbps float64 `json:"goodput_mbps"` // TCP and UDP payload
	// Utilization is goodput over the payload rate of full TCP segments.
	Utilization float64 `json:"utilization"`
	// Delay is the queueing delay of the flows' own data packets, without UDP
	// streams.
	Delay Distribution `json:"delay_ms"`
	// ProbeDelay is that of a sparse, ping-like stream.
	ProbeDelay  Distribution `json:"probe_delay_ms"`
	RTTMS       float64      `json:"rtt_ms"`       // mean of the bulk senders' smoothed RTTs
	QueueDrops  uint64       `json:"queue_drops"`  // by qdiscs and the modem
	RouterDrops uint64       `json:"router_drops"` // by acnsd
	LateDrops   uint64       `json:"late_drops"`   // those of both kinds after the warm-up
	Retransmits uint64       `json:"retransmits"`
	Commands    Commands     `json:"commands"`
	Jain        float64      `json:"jain"` // over the bulk TCP flows
	// Completion covers the sized transfers. One that the end of the run cut
	// off counts with the time it had had, and in Unfinished.
	Completion Distribution `json:"completion_ms"`
	Unfinished int          `json:"unfinished"`
	// StallMS is the longest that the user-space delay line overslept.
	StallMS float64 `json:"stall_ms"`

	// OwnDelay is the senders' smoothed RTT above the path's, read every 100 ms.
	OwnDelay Distribution `json:"own_delay_ms,omitzero"`
	// Resent is the part of the Segments, those sent after the warm-up, that had
	// been sent before.
	Segments uint64  `json:"segments,omitempty"`
	Resent   float64 `json:"resent,omitempty"`
	// SlowestMbps is the least goodput of a bulk flow or a client that repeats.
	SlowestMbps float64 `json:"slowest_mbps,omitempty"`
	// AddedDelay is the UDP streams' one-way delay above the path's.
	AddedDelay Distribution `json:"added_delay_ms,omitzero"`
	// Loss is the part of the Datagrams, those of streams and video calls after the
	// warm-up, that never arrived.
	Datagrams    int64   `json:"datagrams,omitempty"`
	Loss         float64 `json:"loss,omitempty"`
	InvalidDrops uint64  `json:"invalid_drops,omitempty"` // by the firewall
	// Unfollowed is the times that acnsd had no room for a flow's record, in the fuller direction.
	Unfollowed uint64 `json:"unfollowed,omitempty"`
}

// Distribution describes a set of times in milliseconds.
type Distribution struct {
	Count  int     `json:"count"`
	Mean   float64 `json:"mean"`
	Median float64 `json:"median"`
	P95    float64 `json:"p95,omitempty"`
	P99    float64 `json:"p99"`
	Max    float64 `json:"max"`
	// Percentiles has 101 entries, from the minimum to the maximum. Only the
	// distributions of a Case's own Summary have them.
	Percentiles []float64 `json:"percentiles,omitempty"`
}

// Commands counts what acnsd did.
type Commands struct {
	Normal   uint64 `json:"normal"`
	Freeze   uint64 `json:"freeze"`
	Fallback uint64 `json:"fallback"`
	Marked   uint64 `json:"marked"`
	Dropped  uint64 `json:"dropped"`
}

// The kinds of Flow.
const (
	Bulk     = "bulk"
	Sized    = "sized"
	Repeated = "repeated" // a client's sized transfers, one after another
	UDP      = "udp"
	// These are programs. A connection that echoes is Bulk.
	VideoCall = "video-call"
	Player    = "player"
	Page      = "page"
	Torrent   = "torrent"
)

// Flow is one connection, repeating client, program or UDP stream.
type Flow struct {
	Name string `json:"name"`
	// Group is the name of the scenario's entry, which a count multiplies.
	Group     string  `json:"group"`
	Kind      string  `json:"kind"`
	Direction string  `json:"direction,omitempty"` // download or upload
	Sender    string  `json:"sender,omitempty"`    // acns, plain, kernel, quic-go, pion or libtorrent
	Variant   string  `json:"variant,omitempty"`
	DSCP      uint8   `json:"dscp"`
	StartS    float64 `json:"start_s"`
	SizeBytes int64   `json:"size_bytes,omitempty"`

	Bytes        int64        `json:"bytes"`        // received and verified, in the whole run
	GoodputMbps  float64      `json:"goodput_mbps"` // while it ran, after the warm-up
	Share        float64      `json:"share"`        // of its direction's bytes after the warm-up
	Delay        Distribution `json:"delay_ms"`
	RTTMS        float64      `json:"rtt_ms,omitempty"`
	Retransmits  uint64       `json:"retransmits"`
	CompletionMS float64      `json:"completion_ms,omitempty"`
	Unfinished   bool         `json:"unfinished,omitempty"`
	Sent         int64        `json:"sent,omitempty"` // datagrams
	Lost         int64        `json:"lost,omitempty"` // datagrams

	Series FlowSeries `json:"series"`
}

// Series holds a case's figures over time. Every slice, a FlowSeries' too, is
// as long as TimeS or empty, and entry i covers the interval that ends at
// TimeS[i].
type Series struct {
	TimeS       []float64 `json:"time_s"`
	RateMbps    []float64 `json:"rate_mbps"` // of the link, or of the shaper where that is slower
	GoodputMbps []float64 `json:"goodput_mbps"`
	DelayMS     []float64 `json:"delay_ms"` // mean; zero without packets
	DelayMaxMS  []float64 `json:"delay_max_ms"`
	// Commands counts within each interval. It is empty without acnsd.
	Commands []Commands `json:"commands,omitempty"`

	// Only a Direction has these.
	CapacityMbps   []float64 `json:"capacity_mbps,omitempty"`    // of the modem
	RouterRateMbps []float64 `json:"router_rate_mbps,omitempty"` // as acnsd's status gives it
	ModemQueueMS   []float64 `json:"modem_queue_ms,omitempty"`   // the longest wait
}

// FlowSeries holds a flow's figures over time, zero while it does not run.
type FlowSeries struct {
	GoodputMbps []float64 `json:"goodput_mbps"`
	Window      []float64 `json:"window,omitempty"` // segments
	RTTMS       []float64 `json:"rtt_ms,omitempty"`
}

// Target is one of the scenario's targets beside what was measured.
type Target struct {
	Name     string  `json:"name"` // what is measured, in words
	Goal     string  `json:"goal"` // such as "≤ 5"; empty if the figure is only reported
	Measured float64 `json:"measured"`
	Met      bool    `json:"met"`
	// Problem says why there is no figure. The target then counts as missed.
	Problem string `json:"problem,omitempty"`
}

// Case returns the named case, or nil.
func (r *Result) Case(name string) *Case {
	for i := range r.Cases {
		if r.Cases[i].Name == name {
			return &r.Cases[i]
		}
	}
	return nil
}

// Direction returns the named direction, or nil.
func (c *Case) Direction(name string) *Direction {
	for i := range c.Directions {
		if c.Directions[i].Name == name {
			return &c.Directions[i]
		}
	}
	return nil
}

// Only returns the case as if it had no traffic but that of one direction.
func (c *Case) Only(d *Direction) *Case {
	only := *c
	only.Summary, only.Series, only.Directions = d.Summary, d.Series, nil
	only.Flows = slices.DeleteFunc(slices.Clone(c.Flows), func(f Flow) bool { return f.Direction != d.Name })
	return &only
}

// Write stores the result as JSON.
func (r *Result) Write(path string) error {
	data, err := json.Marshal(r)
	if err != nil {
		return err
	}
	return os.WriteFile(path, append(data, '\n'), 0o644)
}

// Read loads a stored result.
func Read(path string) (*Result, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	var r Result
	if err := json.Unmarshal(data, &r); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	if r.Version != Version {
		return nil, fmt.Errorf("%s: the result has format version %d, and this program reads version %d", path, r.Version, Version)
	}
	return &r, nil
}
