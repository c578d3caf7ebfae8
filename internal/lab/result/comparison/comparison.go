// Package comparison defines what a comparison measured. The JSON names are a
// stored format.
package comparison

// Version is the version of the stored format.
const Version = 1

// Comparison is the outcome of the same scenarios under several contenders.
type Comparison struct {
	Version   int        `json:"version"`
	Machine   string     `json:"machine"` // the kernel, and whether it ran in a virtual machine
	Repeats   int        `json:"repeats"`
	Scenarios []Scenario `json:"scenarios"`
}

// Scenario is one path and its traffic.
type Scenario struct {
	Name        string  `json:"name"`
	Description string  `json:"description"`
	Seconds     float64 `json:"duration_s"`
	// PayloadMbps is the most goodput that the link can carry.
	PayloadMbps float64     `json:"payload_mbps"`
	Contenders  []Contender `json:"contenders"`
}

// Contender is how one way of running the bottleneck did in a scenario. Delays
// are those of the bottleneck's queue. Rates, delays and drops count after the
// warm-up.
type Contender struct {
	Name string `json:"name"`
	// Failures says why runs are missing from the figures.
	Failures []string `json:"failures,omitempty"`
	Runs     int      `json:"runs"` // that the figures come from; with none they are zero
	// Notes name what makes the figures less trustworthy.
	Notes       []string `json:"notes,omitempty"`
	GoodputMbps Spread   `json:"goodput_mbps"`
	Delay       Delay    `json:"delay"` // of the flows' own packets
	Ping        Delay    `json:"ping"`
	Drops       Spread   `json:"drops"`
	// Jain is the fairness index of the bulk flows, and FlowMbps their goodputs.
	Jain     Spread   `json:"jain"`
	FlowMbps []Spread `json:"flow_mbps"`
	// CompletionSeconds is the mean completion time of the short transfers, if
	// the scenario has any, and Transfers holds those of all runs.
	CompletionSeconds *Spread    `json:"completion_s,omitempty"`
	Transfers         []Transfer `json:"transfers,omitempty"`
	// JoinSeconds is how long a late flow took to come within a fifth of an
	// equal share, if the scenario has one.
	JoinSeconds *Spread `json:"join_s,omitempty"`
	// Line is set for a scenario with a modem, which has no Ping.
	Line *Line `json:"line,omitempty"`
}

// Line holds the further figures of a scenario on a subscriber's line.
type Line struct {
	// OwnDelay is the senders' smoothed RTT above the path's.
	OwnDelay    Delay  `json:"own_delay"`
	Retransmits Spread `json:"retransmits"` // in the whole run
	// ResentPercent is the part of the segments that had been sent before.
	ResentPercent Spread `json:"resent_percent"`
	// These are of the worst of the streams whose name starts with "call", if any.
	CallP99MS       *Spread `json:"call_p99_ms,omitempty"`
	CallLossPercent *Spread `json:"call_loss_percent,omitempty"`
	// Entries has each of the scenario's flows and other streams.
	Entries []Entry `json:"entries"`
	// Felt has what each entry's user notices, if there is a video call, a player or a page.
	Felt []Felt `json:"felt,omitempty"`
}

// Entry is how the flows of one entry of a scenario did.
type Entry struct {
	Name        string `json:"name"`
	GoodputMbps Spread `json:"goodput_mbps"`
	// CompletionMS is the mean of its sized transfers, if it has any.
	CompletionMS *Spread `json:"completion_ms,omitempty"`
}

// Spread is a figure over the repeated runs.
type Spread struct {
	Median float64 `json:"median"`
	Min    float64 `json:"min"`
	Max    float64 `json:"max"`
}

// Delay describes a distribution of queueing delays.
type Delay struct {
	MeanMS   Spread `json:"mean_ms"`
	MedianMS Spread `json:"median_ms"`
	P99MS    Spread `json:"p99_ms"`
	MaxMS    Spread `json:"max_ms"`
	// CDF is the distribution of all runs together, in rising order.
	CDF []Point `json:"cdf"`
}

// Point says what fraction of the packets waited MS at most.
type Point struct {
	MS       float64 `json:"ms"`
	Fraction float64 `json:"fraction"`
}

// Transfer is one short transfer, from its connect to its last byte's arrival.
type Transfer struct {
	Bytes   int64   `json:"bytes"`
	Seconds float64 `json:"seconds"`
}
