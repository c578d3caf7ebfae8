package network

import (
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"slices"
	"time"

	"acns/marker"
)

// The names of the interfaces on a Path.
const (
	HostInterface = "eth0"
	LAN           = "lan" // a router's side towards the clients
	WAN           = "wan" // a router's side towards the server
)

// MaxClients is how many clients the LAN's addresses allow.
const MaxClients = 200

// PathConfig describes a Path. Its zero value is one client, one router and no
// delay.
type PathConfig struct {
	// RTT is every client's base round-trip time, unless ClientRTTs is set.
	RTT time.Duration
	// Clients is the number of clients; zero is one.
	Clients int
	// ClientRTTs, if set, gives one client for each entry.
	ClientRTTs []time.Duration
	// Routers is the number of routers in a row; zero is one.
	Routers int
	// Loss and DownLoss are random losses on the way to and from the server.
	Loss, DownLoss float64
	// Pace is Direction.Pace for what leaves the ISP towards the server.
	Pace marker.Rate
	// NoOffloads switches offloads off on every interface.
	NoOffloads bool
	// FraglistGRO makes the first router merge what it receives as OpenWrt does. It
	// implies NoOffloads, so that the router gets single frames, as from a real wire.
	FraglistGRO bool
	// NAT masquerades the clients behind the first router.
	NAT bool
	// WANHop meddles between the last router and the ISP, and LANHop between
	// the clients and the first router.
	WANHop, LANHop Hop
	// Firewall makes the first router drop invalid packets.
	Firewall bool
	// RTTChanges replace the least of the clients' RTTs after Begin.
	RTTChanges []DelayChange
	// ClientJitters, if set, has Direction.Jitter for each client's own link.
	ClientJitters []time.Duration
	// UpModem and DownModem, if not nil, are at the near end of the delay.
	UpModem, DownModem *Modem
	// Provider adds Path.Provider.
	Provider bool
	// FarQueue, if not nil, adds Path.FarServer behind such a queue each way.
	FarQueue *Modem
}

// Hop is a middlebox. Up sees what travels towards the server.
type Hop struct{ Up, Down Meddler }

// Host is a client or the server. Its interface is HostInterface.
type Host struct {
	*Namespace
	IPv4, IPv6 netip.Addr
}

// Addr returns the host's address in one family.
func (h *Host) Addr(ipv6 bool) netip.Addr {
	if ipv6 {
		return h.IPv6
	}
	return h.IPv4
}

// Port returns the host's interface.
func (h *Host) Port() Port { return Port{h.Namespace, HostInterface} }

// Router is a namespace that forwards between LAN and WAN.
type Router struct{ *Namespace }

// LAN returns the interface towards the clients.
func (r Router) LAN() Port { return Port{r.Namespace, LAN} }

// WAN returns the interface towards the server.
func (r Router) WAN() Port { return Port{r.Namespace, WAN} }

// Path is a dual-stack network without a bottleneck, which Port.Shape or acnsd
// then adds on a router:
//
//	clients ── lan[router]wan ── … ── lan[ISP]wan ══ delay ══ server
//
// Link n, counted from the clients' as 0, is 10.0.n.0/24 and fd00:0:0:n::/64.
// A client with more than the least RTT has the rest on its own link.
type Path struct {
	Clients []*Host
	Client  *Host // Clients[0]
	Routers []Router
	Router  Router // Routers[0]
	ISP     Router // a router that never runs acnsd
	// Provider, if asked for, is three more such routers between the delay and Server. The
	// first answers nothing. The others answer pings, and limit ICMP errors as Linux does.
	Provider []Router
	Server   *Host
	// FarServer is reached through Server. It is nil unless asked for.
	FarServer *Host
	// NearServer is ISP as a host, which lies ahead of the delay and the modems.
	NearServer *Host
	// Up and Down are the directions of the wire beyond ISP.
	Up, Down Direction

	closers []io.Closer
	ports   []Port
	lines   []*DelayLine
	modem   *DelayLine // one of lines, or nil
}

// NewPath builds a path.
func NewPath(cfg PathConfig) (*Path, error) {
	rtts := cfg.ClientRTTs
	if len(rtts) == 0 {
		rtts = slices.Repeat([]time.Duration{cfg.RTT}, max(1, cfg.Clients))
	}
	if len(rtts) > MaxClients {
		return nil, fmt.Errorf("%d clients: a path holds %d at most", len(rtts), MaxClients)
	}
	p := &Path{}
	err := inOrder(
		func() error { return p.createNodes(len(rtts), max(1, cfg.Routers), cfg.Provider) },
		func() error { return p.wireClients(cfg, rtts) },
		func() error { return p.wireRouters(cfg, slices.Min(rtts)) },
		func() error { return p.addFarServer(cfg.FarQueue) },
		p.Configure,
		func() error { return p.applyOptions(cfg) },
	)
	if err != nil {
		return nil, errors.Join(err, p.Close())
	}
	return p, nil
}

func (p *Path) namespace(name string) (*Namespace, error) {
	ns, err := NewNamespace(name)
	if err == nil {
		p.closers = append(p.closers, ns)
	}
	return ns, err
}

func (p *Path) createNodes(clients, routers int, provider bool) error {
	for i := range clients {
		ns, err := p.namespace(fmt.Sprintf("client%d", i+1))
		if err != nil {
			return err
		}
		p.Clients = append(p.Clients, newHost(ns, 0, firstClient+i))
	}
	for i := range routers {
		ns, err := p.namespace(fmt.Sprintf("router%d", i+1))
		if err != nil {
			return err
		}
		p.Routers = append(p.Routers, Router{ns})
	}
	isp, err := p.namespace("isp")
	if err != nil {
		return err
	}
	if provider {
		if err := p.createProvider(); err != nil {
			return err
		}
	}
	server, err := p.namespace("server")
	if err != nil {
		return err
	}
	p.Client, p.Router, p.ISP, p.Server = p.Clients[0], p.Routers[0], Router{isp}, newHost(server, routers+1+len(p.Provider), upstream)
	p.NearServer = newHost(isp, routers, upstream)
	return nil
}

func (p *Path) wire(a, b Port, ab, ba Direction) error {
	w, err := Wire(a, b, ab, ba)
	if err != nil {
		return err
	}
	p.closers, p.ports = append(p.closers, w), append(p.ports, a, b)
	if line, ok := w.(*DelayLine); ok {
		p.lines = append(p.lines, line)
	}
	return nil
}

func (p *Path) wireClients(cfg PathConfig, rtts []time.Duration) error {
	up, down := Direction{Meddle: cfg.LANHop.Up}, Direction{Meddle: cfg.LANHop.Down}
	jitters := make([]time.Duration, len(rtts))
	copy(jitters, cfg.ClientJitters)
	if len(p.Clients) == 1 {
		up.Jitter, down.Jitter = jitters[0], jitters[0]
		return p.wire(p.Client.Port(), p.Router.LAN(), up, down)
	}
	sw, err := p.namespace("switch")
	if err != nil {
		return err
	}
	members := []string{"uplink"}
	if err := p.wire(Port{sw, members[0]}, p.Router.LAN(), up, down); err != nil {
		return err
	}
	for i, c := range p.Clients {
		members = append(members, c.name)
		toClient := Direction{Delay: rtts[i] - slices.Min(rtts), Jitter: jitters[i]}
		if err := p.wire(c.Port(), Port{sw, c.name}, Direction{Jitter: jitters[i]}, toClient); err != nil {
			return err
		}
	}
	return sw.Bridge("bridge", members...)
}

func (p *Path) wireRouters(cfg PathConfig, rtt time.Duration) error {
	last := p.Router
	for _, r := range p.Routers[1:] {
		if err := p.wire(last.WAN(), r.LAN(), Direction{}, Direction{}); err != nil {
			return err
		}
		last = r
	}
	if err := p.wire(last.WAN(), p.ISP.LAN(), Direction{Meddle: cfg.WANHop.Up}, Direction{Meddle: cfg.WANHop.Down}); err != nil {
		return err
	}
	p.Up = Direction{Delay: rtt / 2, Loss: cfg.Loss, Pace: cfg.Pace, Modem: cfg.UpModem}
	p.Down = Direction{Delay: rtt - rtt/2, Loss: cfg.DownLoss, Modem: cfg.DownModem}
	for _, c := range cfg.RTTChanges {
		p.Up.DelayChanges = append(p.Up.DelayChanges, DelayChange{c.At, c.Delay / 2})
		p.Down.DelayChanges = append(p.Down.DelayChanges, DelayChange{c.At, c.Delay - c.Delay/2})
	}
	beyond := p.linksBeyond()
	if err := p.wire(beyond[0][0], beyond[0][1], p.Up, p.Down); err != nil {
		return err
	}
	if cfg.UpModem != nil || cfg.DownModem != nil {
		p.modem = p.lines[len(p.lines)-1]
	}
	for _, ends := range beyond[1:] {
		if err := p.wire(ends[0], ends[1], Direction{}, Direction{}); err != nil {
			return err
		}
	}
	return nil
}

// farPort returns the server's interface towards the far server.
func (p *Path) farPort() Port { return Port{p.Server.Namespace, "far"} }

func (p *Path) addFarServer(queue *Modem) error {
	if queue == nil {
		return nil
	}
	ns, err := p.namespace("far-server")
	if err != nil {
		return err
	}
	p.FarServer = newHost(ns, len(p.Routers)+len(p.Provider)+2, upstream)
	return p.wire(p.farPort(), p.FarServer.Port(), Direction{Modem: queue}, Direction{Modem: queue})
}

// Begin makes now the time from which the modems' schedules and the changes of
// the RTT count.
func (p *Path) Begin() error {
	for _, l := range p.lines {
		if err := l.Begin(); err != nil {
			return err
		}
	}
	return nil
}

func (p *Path) applyOptions(cfg PathConfig) error {
	if cfg.NoOffloads || cfg.FraglistGRO {
		for _, port := range p.ports {
			if err := port.SetOffloads(false); err != nil {
				return err
			}
		}
	}
	if cfg.FraglistGRO {
		if err := errors.Join(p.Router.LAN().MergeIntoLists(), p.Router.WAN().MergeIntoLists()); err != nil {
			return err
		}
	}
	if cfg.Firewall {
		if err := p.Router.DropInvalid(); err != nil {
			return err
		}
	}
	if cfg.NAT {
		return p.Router.WAN().Masquerade()
	}
	return nil
}

// Close takes the path down. Processes and sockets in it should end first.
func (p *Path) Close() error {
	var errs []error
	for _, c := range slices.Backward(p.closers) {
		errs = append(errs, c.Close())
	}
	p.closers = nil
	return errors.Join(errs...)
}

// DelayLineStats reports on the path's user-space lines, after Close. Its Modems are
// the upload's and the download's.
func (p *Path) DelayLineStats() DelayLineStats {
	var all DelayLineStats
	for _, l := range p.lines {
		all = all.merge(l.Stats())
	}
	if p.modem != nil {
		all.Modems = p.modem.Stats().Modems
	}
	return all
}

// HasIPv6 reports whether the kernel has IPv6. Without it a path is IPv4 only.
func HasIPv6() bool {
	_, err := os.Stat("/proc/sys/net/ipv6")
	return err == nil
}
