// Package dataplane is the contract between acnsd and the code that does its
// per-packet work.
package dataplane

import (
	"time"

	"acns/config"
	"acns/internal/status"
	"acns/marker"
)

// StaleAfter is how long a Reading may be carried forward. Past it, every
// packet passes. An idle queue is read several times within it.
const StaleAfter = 200 * time.Millisecond

// LargestDecay makes the largest packet fade from the estimate of a backlog
// over some tens of readings.
const LargestDecay = 32

// Governor does the per-packet work of one bottleneck.
//
// Configure, Attach and Close are called from one goroutine at a time, Observe
// from another and never after Close, and Traffic and Flows from any.
type Governor interface {
	// Configure applies new settings and keeps the flows and their ages.
	Configure(cfg config.Router, b config.Bottleneck) error
	// Attach puts the governor in the path of a link's packets. It is called
	// a few times a second, mostly with the same Link, and reports whether it
	// had to mend an attachment that something else had removed. The zero Link
	// means that the interface is gone.
	Attach(link Link) (repaired bool, err error)
	// Observe calls read once, which may block, and adopts the result. Packets
	// that pass meanwhile may or may not be part of the backlog read.
	Observe(read func() Reading)
	Traffic() status.Traffic
	Flows() []status.Flow
	Close() error
}

// Link is the device whose egress holds a bottleneck's queue. For a download
// that is the IFB device.
type Link struct {
	Index int
	MTU   int
	// HeaderLen is the length of the link-layer header in front of the IP
	// header: 14 on Ethernet and 0 on a raw-IP link. An IFB device carries
	// the frames of the interface that feeds it.
	HeaderLen int
	// Class picks the packets that enter the queue, when that is one HTB class
	// among others. The rest pass unseen. Nil picks all. The pointer changes
	// only when the Selector does.
	Class *Selector
}

// Reading is the state of a queue at one moment. The zero Reading means that
// there is none to trust.
type Reading struct {
	marker.Queue
	// Burst is how many bytes an idle shaper lets through without queueing.
	Burst uint32
	// Overhead is what the shaper charges for each packet beyond its frame,
	// in bytes.
	Overhead int
}
