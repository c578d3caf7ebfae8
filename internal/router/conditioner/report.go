package conditioner

import (
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"acns/flowtable"
	"acns/internal/router/conditioner/steer"
	"acns/internal/router/dataplane/engine"
	"acns/internal/status"
)

// counter extends one of the program's, which wraps.
type counter struct {
	total uint64
	last  uint32
}

func (c *counter) update(from *uint32) {
	n := atomic.LoadUint32(from)
	// Two CPUs that count at once may take it a step back.
	if int32(n-c.last) > 0 {
		c.total, c.last = c.total+uint64(n-c.last), n
	}
}

type counts struct {
	untracked, lowered, thinned, policed counter
	unfollowed                           uint64
}

func (c *counts) update(from *bpfSide) {
	c.untracked.update(&from.Untracked)
	c.lowered.update(&from.Lowered)
	c.thinned.update(&from.Thinned)
	c.policed.update(&from.Policed)
}

func directionOf(download bool) direction {
	if download {
		return ingress
	}
	return egress
}

// Status returns what has been done for one direction's bottleneck.
func (c *Conditioner) Status(download bool) status.Conditioning {
	c.mu.Lock()
	defer c.mu.Unlock()
	s, back := &c.sides[directionOf(download)], &c.sides[directionOf(!download)]
	return status.Conditioning{
		SteeredFlows: s.steered, WindowsLowered: back.counts.lowered.total, ACKsThinned: s.counts.thinned.total,
		Policed: s.counts.policed.total, Untracked: s.counts.untracked.total, Unfollowed: s.counts.unfollowed,
	}
}

// reporter serves Describe, which may take long and must not hold up the loop.
type reporter struct {
	mu        sync.Mutex
	conntrack conntrack
	insides   map[connectionID]netip.AddrPort // of the latest report
}

type connectionID struct {
	place  int
	serial uint32
}

// ends is a flow as a report names it.
type ends struct {
	source, destination netip.AddrPort
	protocol            string
}

// glance is the loop's view of a followed flow.
type glance struct {
	rtt      time.Duration
	disobeys bool
	policed  bool
}

// Describe adds to the flows of one direction's bottleneck how each is steered,
// and its lane.
func (c *Conditioner) Describe(download bool, flows []status.Flow) {
	c.reporter.mu.Lock()
	defer c.reporter.mu.Unlock()
	dir := directionOf(download)
	b, glances := c.glance(dir)
	if b == nil {
		return
	}
	entries := c.reporter.entries(c.program.table, dir)
	for i := range flows {
		f := &flows[i]
		entry := entries[ends{f.Source, f.Destination, f.Protocol}]
		if b.Express {
			if f.Lane = status.BulkLane; entry != nil && entry.Flows[dir].Express {
				f.Lane = status.ExpressLane
			}
		}
		g := glances[entry]
		f.Held = f.Held || g.policed
		switch {
		case f.Protocol != "tcp" || f.Mode == "acns" || !b.Steer:
		case entry == nil:
			f.NotSteered = "the table of connections had no room for it"
		case state(entry.State) == acns:
			f.NotSteered = "it began as ACNS"
		case entry.whyNotSteered(dir) != "":
			f.NotSteered = entry.whyNotSteered(dir)
		case g.rtt == 0 && entry.Flows[dir].Window == openWindow:
			f.NotSteered = "too many flows are busy"
		case g.disobeys:
			f.NotSteered = "its window is too wide to shrink yet"
		default:
			if p := entry.path(dir); g.rtt == 0 {
				g.rtt = p.SenderSide + p.ReceiverSide
			}
			f.Mode, f.WindowBytes, f.RTTMS = "steered", entry.Flows[dir].Given, 1000*g.rtt.Seconds()
		}
	}
}

func (c *Conditioner) glance(dir direction) (*Bottleneck, map[*bpfConnection]glance) {
	c.mu.Lock()
	defer c.mu.Unlock()
	s := &c.sides[dir]
	glances := make(map[*bpfConnection]glance, len(s.flows))
	for _, f := range s.flows {
		glances[f.entry] = glance{rtt: f.RTT(), disobeys: f.Kind == steer.Steered && !f.Obeys(), policed: f.Limit != 0}
	}
	return s.bottleneck, glances
}

// entries returns the live connections by the ends of one of their flows, both as
// on the interface and as behind NAT, since a dataplane may know either.
func (r *reporter) entries(table []bpfConnection, dir direction) map[ends]*bpfConnection {
	entries, insides, now := map[ends]*bpfConnection{}, map[connectionID]netip.AddrPort{}, Now()
	for place := range table {
		c := &table[place]
		if c.Hash == 0 || since(c.Seen, now) > flowtable.IdleTimeout {
			continue
		}
		id := connectionID{place, c.Serial}
		inside, known := r.insides[id]
		if !known {
			inside, known = r.conntrack.inside(c.wireKey(ingress))
		}
		if known {
			insides[id] = inside
		}
		for _, key := range []flowtable.Key{c.wireKey(dir), withInside(c.wireKey(dir), dir, inside)} {
			// NAT may have given an earlier connection of the same ends another port.
			e := ends{key.Source(), key.Destination(), engine.ProtocolName(key.Protocol)}
			if other := entries[e]; other == nil || since(c.Seen, now) < since(other.Seen, now) {
				entries[e] = c
			}
		}
	}
	r.insides = insides
	return entries
}
