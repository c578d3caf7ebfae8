// Package engine judges each packet at one bottleneck: it finds the packet's flow
// and the control loop's order for it, asks the law, and keeps count. Where there
// is no loop, the law estimates shares itself, by the priority and the host that
// the engine finds. Package ebpf does the same in the kernel.
package engine

import (
	"sync"
	"time"

	"acns/flowtable"
	"acns/internal/router/dataplane"
	"acns/internal/router/dataplane/packet"
	"acns/internal/status"
	"acns/marker"
	"acns/protocol"
)

// HeadStart is added to the age of a TCP flow whose SYN was not seen. It is
// older than acnsd or back from a long silence, and gets no boost for youth.
const HeadStart = 2 * time.Second

// flow is what the engine keeps beside the table's own fields.
type flow struct {
	law marker.Flow
	// The entry's priority holds while these two stay the same.
	generation uint32
	dscp       uint8
	midstream  bool  // its SYN was not seen
	plain      uint8 // packets in a row that needed no verdict, up to waiveAfter
}

// Engine governs one bottleneck. It is safe for concurrent use. Times are
// read from one monotonic clock.
type Engine struct {
	mu         sync.Mutex
	cfg        Config
	generation uint32 // of cfg, from 1
	law        *marker.Bottleneck
	flows      *flowtable.Table[flow]
	hosts      *flowtable.Table[marker.Host] // nil when sharing by flow
	orders     map[flowtable.Key]dataplane.Order
	waivers    waivers
	overloaded bool
	paidAt     time.Duration // when the link will have paid for what has been dropped downstream
	// Those that find no room in a table are governed as one.
	otherFlows marker.Flow
	otherHosts marker.Host
	// traffic's table counters are those of earlier tables of hosts.
	traffic status.Traffic
	actions Actions
}

// New returns an Engine that knows no flows.
func New(cfg Config) *Engine {
	e := &Engine{law: marker.NewBottleneck(cfg.Law), flows: flowtable.New[flow](cfg.MaxFlows), orders: map[flowtable.Key]dataplane.Order{}}
	e.waivers.held = map[flowtable.Key]waiver{}
	e.Reconfigure(cfg)
	return e
}

// Reconfigure applies cfg, and keeps the flows and their ages.
func (e *Engine) Reconfigure(cfg Config) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.flows.Resize(cfg.MaxFlows)
	if cfg.maxHosts() != e.cfg.maxHosts() {
		if e.hosts != nil {
			addStats(&e.traffic, e.hosts.Stats())
			e.hosts = nil
		}
		if n := cfg.maxHosts(); n > 0 {
			e.hosts = flowtable.New[marker.Host](n)
		}
	}
	e.cfg = cfg
	e.generation++
	e.law.SetParams(cfg.Law)
}

// SetOverloaded says that the queue which Decide is shown is the processor's.
// Windows know nothing of that one, so steered flows are not spared meanwhile.
func (e *Engine) SetOverloaded(overloaded bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.overloaded = overloaded
}

// Decide returns what to do with a packet that finds the queue in state q. h
// is nil for one that could not be decoded, which passes. In watch-only mode
// the law's action is counted, and the packet passes.
func (e *Engine) Decide(now time.Duration, h *packet.Header, q marker.Queue) marker.Action {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.traffic.Packets++
	if h == nil {
		e.traffic.Unparsed++
		return marker.Pass
	}
	p := marker.Packet{Size: h.WireSize(e.cfg.Wire), Bits: h.Bits, Control: h.Control(), Watched: e.cfg.WatchOnly}
	e.traffic.Bytes += uint64(p.Size)

	order := e.orders[h.Key]
	p.Steered = order.Pass && !e.overloaded
	var host *marker.Host
	if q.Level == 0 {
		host = e.host(now, &h.Key)
	}

	var action marker.Action
	if entry, created := e.flows.Touch(now, &h.Key, h.Event()); entry == nil {
		action = e.ask(now, HeadStart, &e.otherFlows, host, p, q)
	} else {
		if created {
			entry.State.midstream = h.Segment && h.Flags&protocol.SYN == 0
		}
		age := entry.Age(now)
		if entry.State.midstream {
			age += HeadStart
		}
		p.Share, p.Conduct = order.Share, order.Conduct
		p.Priority = e.classify(entry, h.DSCP)
		action = e.ask(now, age, &entry.State.law, host, p, q)
		// The handshake speaks for a flow until its data does.
		if !p.Control {
			entry.ACNS = entry.State.law.Report(now).Mode == marker.ACNS
		} else if h.Flags.Accepts() {
			entry.ACNS = true
		}
		e.waivers.observe(entry, h, action)
	}
	e.actions[action]++
	if e.cfg.WatchOnly {
		return marker.Pass
	}
	return action
}

// Apart reports whether a flow's packets wait apart from the queue that Decide is shown.
func (e *Engine) Apart(key *flowtable.Key) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.orders[*key].Apart
}

// Order replaces a flow's order, and with the zero Order removes it.
func (e *Engine) Order(key flowtable.Key, o dataplane.Order) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.orders[key] = o; o == (dataplane.Order{}) {
		delete(e.orders, key)
	}
	if o.Judged {
		e.judge(key)
	}
}

// classify returns the flow's priority. The rules are consulted only when
// they or the flow's DSCP have changed.
func (e *Engine) classify(entry *flowtable.Entry[flow], dscp uint8) marker.Priority {
	if f := &entry.State; f.generation != e.generation || f.dscp != dscp {
		f.generation, f.dscp = e.generation, dscp
		entry.Priority = e.cfg.Priority(&entry.Key, dscp)
	}
	return entry.Priority
}

// host returns the flow's host, or nil when sharing by flow.
func (e *Engine) host(now time.Duration, key *flowtable.Key) *marker.Host {
	if e.hosts == nil {
		return nil
	}
	host := flowtable.Key{Src: e.cfg.Host(key)}
	if entry, _ := e.hosts.Touch(now, &host, flowtable.Data); entry != nil {
		return &entry.State
	}
	return &e.otherHosts
}
