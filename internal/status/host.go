package status

import "net/netip"

// Host is acns-agent's state.
type Host struct {
	Version       string   `json:"version"`
	UptimeSeconds float64  `json:"uptime_s"`
	Variant       string   `json:"variant"`
	ACNS          bool     `json:"acns"`
	Interfaces    []string `json:"interfaces"`
	// Algorithms maps each variant to its name for TCP_CONGESTION.
	Algorithms map[string]string `json:"algorithms"`
	// Problem says why new connections will not use ACNS. Empty is healthy.
	Problem     string `json:"problem,omitempty"`
	Connections int    `json:"connections"`
	// Events holds cumulative counts by name: negotiation outcomes, commands
	// echoed and obeyed, meddling noticed, and what the table turned away.
	Events map[string]uint64 `json:"events"`
	// ReloadError says why the latest reload was refused, if it was.
	ReloadError string `json:"reload_error,omitempty"`
}

// Connection is one TCP connection of the host.
type Connection struct {
	Local      netip.AddrPort `json:"local"`
	Remote     netip.AddrPort `json:"remote"`
	Negotiated string         `json:"negotiated"`       // acns, ecn or plain
	Reason     string         `json:"reason,omitempty"` // why not acns
	Variant    string         `json:"variant"`
	Window     uint32         `json:"window"` // segments
	RTTMS      float64        `json:"rtt_ms"`
	MinRTTMS   float64        `json:"min_rtt_ms"`
	Normal     uint64         `json:"normal"`
	Freeze     uint64         `json:"freeze"`
	Fallback   uint64         `json:"fallback"`
	Trend      float64        `json:"trend"`
}
