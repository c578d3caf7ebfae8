package sim

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"time"

	"acns/flowtable"
	"acns/internal/router/conditioner"
	headers "acns/internal/router/dataplane/packet"
	"acns/internal/router/loop"
	"acns/internal/status"
)

// Simulator runs households, one at a time.
type Simulator struct {
	script *conditioner.Script
}

// New loads the conditioner's programs.
func New() (*Simulator, error) {
	script, err := conditioner.NewScript(maxFlows, ethernet)
	if err != nil {
		return nil, err
	}
	return &Simulator{script: script}, nil
}

// Close unloads them.
func (s *Simulator) Close() error { return s.script.Close() }

// Run simulates a household for whole seconds.
func (s *Simulator) Run(h Household) (*Run, error) { return s.Watch(context.Background(), h, nil) }

// Watch is Run for a caller that may give up. Unless trace is nil it gets the router's
// debug log, with the times of the run.
func (s *Simulator) Watch(ctx context.Context, h Household, trace io.Writer) (*Run, error) {
	var n *network
	handler := slog.DiscardHandler
	if trace != nil {
		handler = slog.NewTextHandler(trace, &slog.HandlerOptions{Level: slog.LevelDebug, ReplaceAttr: func(_ []string, a slog.Attr) slog.Attr {
			switch {
			case a.Key == slog.LevelKey, a.Key == slog.TimeKey && n == nil:
				return slog.Attr{}
			case a.Key == slog.TimeKey:
				return slog.String(a.Key, fmt.Sprintf("%.3fs", n.now.Seconds()))
			}
			return a
		}})
	}
	n = newNetwork(&h, s.script, slog.New(handler))
	for end := time.Second; end <= h.Duration && n.router.err == nil; end += time.Second {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		n.run.beginSecond()
		n.runUntil(end)
		for dir := range n.run.Lines {
			var b status.Bottleneck
			n.router.loop.Status(loop.Direction(dir), &b)
			n.run.Lines[dir][end/time.Second-1].Target = seconds(b.TargetMS / 1000)
			n.run.Remotes[dir] = b.Remote
		}
	}
	return n.run, n.router.err
}

// network is all that lies between the ends of flows.
type network struct {
	clock
	household *Household
	router    *router
	// fromHosts and fromServers are where the ends' packets join the shared path.
	fromHosts, fromServers stage
	// far is the Far line, and fromNear joins the path behind the modem.
	far      [2]stage
	fromNear stage
	wifis    map[uint8]*[2]wifi
	heldAt   [2]time.Duration // when the router last held back a flow that could fill the link
	ports    uint16           // used so far
	run      *Run
}

// stageFunc is a stage that needs no state of its own.
type stageFunc func(*packet)

func (f stageFunc) take(p *packet) { f(p) }

func newNetwork(h *Household, script *conditioner.Script, log *slog.Logger) *network {
	n := &network{clock: clock{random: rand.New(rand.NewPCG(h.Seed, 1))}, household: h, wifis: map[uint8]*[2]wifi{}, run: newRun(h)}
	c, path := &n.clock, &stall{clock: &n.clock}
	arrive := stageFunc(func(p *packet) { c.deliver(c.now+p.source.RTT/2, p.to, p) })
	n.far[loop.Upload] = newModem(c, h.Far, 0, arrive)
	n.far[loop.Download] = newModem(c, h.Far, 0, stageFunc(func(p *packet) {
		p.waited = 0 // only the household's own queues count
		c.deliver(c.now+p.source.RTT/2, n.fromServers, p)
	}))
	toServer := stageFunc(func(p *packet) {
		if n.run.carry(p); p.source.Place == Far {
			n.far[loop.Upload].take(p)
		} else {
			arrive(p)
		}
	})
	upModem := newModem(c, h.Lines[loop.Upload], h.Loss, &gate{path, toServer})
	toLine := stageFunc(func(p *packet) {
		if p.source.Place == Near {
			toServer(p)
		} else {
			upModem.take(p)
		}
	})
	toHost := stageFunc(func(p *packet) {
		n.run.carry(p)
		c.deliver(p.source.wifi[loop.Download].delivery(), p.to, p)
	})
	n.router = newRouter(c, script, h, log, [2]stage{loop.Upload: toLine, loop.Download: toHost})
	if h.HopRTT > 0 {
		n.router.prober = n.newProber()
	}
	n.fromHosts = &gate{&n.router.stall, n.router.ports[loop.Upload]}
	n.fromNear = &gate{&n.router.stall, n.router.ports[loop.Download]}
	n.fromServers = &gate{path, newModem(c, h.Lines[loop.Download], h.Loss, n.fromNear)}
	c.repeat(rateEvery, func() time.Duration {
		for dir, p := range n.router.ports {
			held := n.heldAt[dir] > 0 && n.now-n.heldAt[dir] < heldLife
			n.run.Rates[dir] = append(n.run.Rates[dir], ShaperRate{cmp.Or(p.orders.Rate, p.conf.Rate), held})
		}
		return rateEvery
	})
	if s := h.Stalls; s.Every > 0 && s.OfPath {
		path.begin(s.Every, s.For)
	} else if s.Every > 0 {
		n.router.stall.begin(s.Every, s.For)
	}
	for i := range h.Flows {
		n.addSource(&h.Flows[i], &n.run.Flows[i])
	}
	return n
}

// source is a Flow under way.
type source struct {
	*Flow
	*network
	record     *FlowRecord
	wifi       *[2]wifi
	unfinished int   // connections
	datagrams  int64 // sent so far
}

func (n *network) addSource(f *Flow, record *FlowRecord) {
	if n.wifis[f.Host] == nil {
		n.wifis[f.Host] = &[2]wifi{{clock: &n.clock, jitter: f.WiFi}, {clock: &n.clock, jitter: f.WiFi}}
	}
	s, begin := &source{Flow: f, network: n, record: record, wifi: n.wifis[f.Host]}, (*source).sendDatagrams
	switch {
	case f.Kind.isReliable():
		begin = (*source).transfer
	case f.Kind == Video:
		begin = (*source).sendVideo
	}
	// The router has had its first turn by then.
	const settle = 60 * time.Millisecond
	n.timer(func() { begin(s) }).set(max(f.Start, settle) + n.within(time.Millisecond))
}

// newKey returns the key of a new flow of the source's data.
func (s *source) newKey() flowtable.Key {
	const firstPort, serverPort = 1024, 443
	s.ports++
	k := flowtable.Key{
		Src: netip.AddrFrom4([4]byte{10, 0, 0, s.Host}).As16(), SrcPort: firstPort + s.ports,
		Dst: netip.AddrFrom4([4]byte{192, 0, 2, s.Server}).As16(), DstPort: serverPort, Protocol: headers.UDP,
	}
	if s.Kind.isTCP() {
		k.Protocol = headers.TCP
	}
	if s.Direction == loop.Download {
		return reversed(k)
	}
	return k
}

// hold notes that the router has made the source wait.
func (s *source) hold() {
	if s.isBulk() && s.Place == Beyond {
		s.heldAt[s.Direction] = s.now
	}
}

func (s *source) stopped() bool { return s.Stop != 0 && s.now >= s.Stop }

// send puts a packet on its way.
func (s *source) send(p *packet) {
	p.source, p.DSCP = s, s.DSCP
	switch {
	case p.direction == loop.Upload:
		s.deliver(s.wifi[loop.Upload].delivery(), s.fromHosts, p)
	case s.Place == Far:
		s.far[loop.Download].take(p)
	case s.Place == Near:
		s.deliver(s.now+s.RTT/2, s.fromNear, p)
	default:
		s.deliver(s.now+s.RTT/2, s.fromServers, p)
	}
}
