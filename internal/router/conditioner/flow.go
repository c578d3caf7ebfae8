package conditioner

import (
	"sync/atomic"
	"time"

	"acns/flowtable"
	"acns/internal/router/conditioner/capacity"
	"acns/internal/router/conditioner/steer"
	"acns/internal/router/dataplane/engine"
	"acns/marker"
)

const (
	// restAfter is the silence after which a flow needs less attention.
	restAfter = 200 * time.Millisecond
	// forgetAfter is the silence after which the loop lets go of a flow.
	forgetAfter = 2 * time.Second
	// A flow's first packets may reach conntrack only after they have been queued.
	insideTries = 4
	retryAfter  = 50 * time.Millisecond
	never       = time.Duration(1<<63 - 1)
)

// flowID names a flow in the table: twice its place, plus its direction.
type flowID uint32

func (id flowID) place() uint32        { return uint32(id) / 2 }
func (id flowID) direction() direction { return direction(id % 2) }

// flow is one that the loop follows.
type flow struct {
	*steer.Flow
	entry  *bpfConnection
	serial uint32 // the entry is another connection's once this differs
	dir    direction
	born   time.Duration

	wire, inside flowtable.Key
	tries        int           // to find inside, that are left
	reviewAt     time.Duration // when to classify it again
	dscp         uint8
	priority     marker.Priority
	hostKey      [16]byte

	gauge      *capacity.Gauge // nil unless it is TCP
	timestamps bool
	edge       uint32 // as the gauge last saw it
	bytes      uint32 // as the remote link last counted them

	spared   bool // as the dataplane was last told
	sparedAt time.Duration
	sparedAs flowtable.Key
}

func newFlow(c *bpfConnection, dir direction, now time.Duration, e *capacity.Estimator) *flow {
	f := &flow{
		Flow: steer.NewFlow(c.path(dir)), entry: c, serial: c.Serial, dir: dir,
		born: now - since(c.Born, now), wire: c.wireKey(dir), inside: c.wireKey(dir), tries: insideTries,
	}
	f.bytes, f.timestamps = c.Flows[dir].Bytes, c.path(dir).Timestamps
	if state(c.State) != notTCP {
		var handshake time.Duration
		if f.age(now) < time.Second {
			handshake = time.Duration(c.SideRtt[ingress]) << tickShift
		}
		f.gauge = e.NewGauge(handshake)
	}
	if state(c.State) == midstream {
		f.born -= engine.HeadStart
	}
	return f
}

func (f *flow) age(now time.Duration) time.Duration { return now - f.born }

func (f *flow) lasts() bool {
	if f.entry.Closed {
		return f.serial == f.entry.Serial && f.Silence() < restAfter
	}
	return f.serial == f.entry.Serial && f.Silence() < forgetAfter+2*f.RTT()
}

// findInside looks behind NAT, unless that is done. It returns how many
// questions it asked.
func (f *flow) findInside(now time.Duration, ct *conntrack) int {
	if f.reviewAt = never; f.tries == 0 {
		return 0
	}
	inside, known := ct.inside(f.entry.wireKey(ingress))
	f.inside = withInside(f.wire, f.dir, inside)
	if f.tries--; known {
		f.tries = 0
	} else {
		f.reviewAt = now + retryAfter
	}
	return 1
}

func (f *flow) order(window, policeCost uint32) {
	entry := &f.entry.Flows[f.dir]
	atomic.StoreUint32(&entry.Window, window)
	atomic.StoreUint32(&entry.PoliceCost, policeCost)
}
