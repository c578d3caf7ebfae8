package lab

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"acns/internal/lab/daemon"
	"acns/internal/lab/network"
	"acns/internal/lab/scenario"
	"acns/marker"
)

// headroom is how much faster the router is than a bottleneck beyond it.
const headroom = 10

// testbed is a case's network with its daemons running.
type testbed struct {
	scenario.Case
	path            *network.Path
	hosts           []scenario.Host // in the order of path.Clients
	routers, agents []*daemon.Daemon
	servers         map[scenario.Via]*network.Host
	meanRates       map[scenario.Direction]marker.Rate // of the modem, if any
	find            func(string) (string, error)
	bygoneDrops     uint64 // of shapers that a restart has removed
}

func newTestbed(ctx context.Context, c scenario.Case, find func(string) (string, error)) (*testbed, error) {
	if c.Link.IPv6 && !network.HasIPv6() {
		return nil, fmt.Errorf("this kernel lacks IPv6: %w", errors.ErrUnsupported)
	}
	b := &testbed{Case: c, hosts: c.Hosts(), find: find}
	if c.HasModem() {
		b.meanRates = map[scenario.Direction]marker.Rate{scenario.Upload: c.MeanRate(scenario.Upload), scenario.Download: c.MeanRate(scenario.Download)}
	}
	var err error
	if b.path, err = network.NewPath(b.pathConfig()); err != nil {
		return nil, err
	}
	if err = b.addServers(); err == nil {
		err = b.startRouters(ctx)
	}
	if err == nil {
		err = b.startHosts(ctx)
	}
	if err != nil {
		return nil, errors.Join(err, b.close())
	}
	return b, nil
}

// addServers finds the server at the end of each way, and builds the tunnels.
func (b *testbed) addServers() (err error) {
	b.servers = map[scenario.Via]*network.Host{"": b.path.Server, scenario.ViaFarServer: b.path.FarServer, scenario.ViaNearServer: b.path.NearServer}
	for _, f := range b.Flows {
		if f.Addresses > 0 {
			if err := b.servers[f.Via].AddAliases(f.Addresses); err != nil {
				return err
			}
		}
	}
	for _, e := range b.Entries() {
		if e.Via.IsTunnel() && b.servers[e.Via] == nil {
			if b.servers[e.Via], err = b.path.AddTunnel(network.Tunnel(e.Via)); err != nil {
				return err
			}
		}
	}
	return nil
}

var meddlers = map[scenario.Meddle]func() network.Meddler{
	scenario.ClearECN:    network.ClearECN,
	scenario.ClearIPCMT:  network.ClearIPCMT,
	scenario.ClearTCPCMT: network.ClearTCPCMT,
	scenario.DropSYN:     network.DropSYN,
	scenario.DropData:    network.DropData,
}

func (b *testbed) pathConfig() network.PathConfig {
	l := b.Link
	cfg := network.PathConfig{NoOffloads: !l.Offloads, FraglistGRO: l.FraglistGRO, NAT: l.NAT, Firewall: l.Firewall}
	for _, h := range b.hosts {
		cfg.ClientRTTs = append(cfg.ClientRTTs, h.RTT)
		cfg.ClientJitters = append(cfg.ClientJitters, h.WiFi)
	}
	for _, c := range l.Changes {
		if c.RTT > 0 {
			cfg.RTTChanges = append(cfg.RTTChanges, network.DelayChange{At: c.At, Delay: c.RTT})
		}
	}
	if l.SecondRate > 0 {
		cfg.Routers = 2
	}
	switch {
	case b.HasModem():
		cfg.Loss, cfg.DownLoss, cfg.FarQueue = l.Loss, l.Loss, b.FarServer.Queue()
		cfg.Provider = b.Modem.Provider
		cfg.UpModem, cfg.DownModem = b.NetworkModem(scenario.Upload), b.NetworkModem(scenario.Download)
	case l.Download:
		cfg.DownLoss = l.Loss
	default:
		cfg.Loss, cfg.Pace = l.Loss, b.PeakRate()*5/4
	}
	switch meddler := meddlers[l.Meddle]; {
	case meddler != nil && l.MeddleOnLAN:
		cfg.LANHop = network.Hop{Up: meddler(), Down: meddler()}
	case meddler != nil:
		cfg.WANHop = network.Hop{Up: meddler(), Down: meddler()}
	case l.Beyond == scenario.BeyondPolicer:
		cfg.WANHop.Up, cfg.Pace = network.Police(l.Rate, l.Buffer), 0 // a policer lets bursts through
	case l.Beyond == scenario.BeyondECN:
		cfg.WANHop.Up = network.MarkCE(l.Rate, l.MarkFrom, l.Buffer)
	}
	return cfg
}

func (b *testbed) startRouters(ctx context.Context) error {
	l := b.Link
	rates := []marker.Rate{l.Rate, l.SecondRate}
	if l.Beyond != "" {
		rates[0] *= headroom
	}
	if l.Beyond == scenario.BeyondFIFO || l.Beyond == scenario.BeyondECN {
		if err := b.path.ISP.WAN().Shape(network.Queue{Rate: l.Rate, Buffer: l.Buffer}); err != nil {
			return err
		}
	}
	for i, r := range b.path.Routers {
		if !b.AcnsdShapes() {
			if err := b.shape(r, rates[i]); err != nil {
				return err
			}
		}
		if b.Queue == scenario.ACNS {
			if err := b.start(ctx, &b.routers, r.Namespace, daemon.Router, b.RouterConfig(rates[i])); err != nil {
				return err
			}
		}
	}
	return nil
}

// egress returns the port by which the case's data leaves a router.
func (b *testbed) egress(r network.Router) network.Port {
	if b.Link.Download && !b.HasModem() {
		return r.LAN()
	}
	return r.WAN()
}

func (b *testbed) shape(r network.Router, rate marker.Rate) error {
	if !b.HasModem() {
		return b.egress(r).Shape(b.queue(rate))
	}
	if up := b.Shaping(scenario.Upload); !up.Off {
		if err := r.WAN().ShapeUpload(b.queue(up.Rate), b.Modem.Framing); err != nil {
			return err
		}
	}
	if down := b.Shaping(scenario.Download); !down.Off {
		return r.WAN().ShapeDownload(b.queue(down.Rate), b.Modem.Framing)
	}
	return nil
}

func (b *testbed) queue(rate marker.Rate) network.Queue {
	q := network.Queue{Shaper: network.TBF, Rate: rate, Buffer: b.Link.Buffer}
	switch {
	case b.Queue == scenario.CAKE:
		q.Shaper = network.CAKE
	case b.Queue == scenario.FQCoDel:
		q.Shaper = network.FQCoDel
	case b.Link.Shaper == scenario.ShapeHTB:
		q.Shaper = network.HTB
	}
	return q
}

// setRate changes the first router's link.
func (b *testbed) setRate(rate marker.Rate) error {
	if b.AcnsdShapes() {
		return b.routers[0].Reload(b.RouterConfig(rate))
	}
	return b.shape(b.path.Router, rate)
}

// useStockBuffers gives a subscriber's hosts the largest receive buffer of a stock
// kernel, which decides the unit of their windows.
func (b *testbed) useStockBuffers() (err error) {
	for _, h := range append(slices.Clone(b.path.Clients), b.path.Server) {
		err = errors.Join(err, h.SetSysctl("net.ipv4.tcp_rmem", "4096 131072 33554432"))
	}
	return err
}

func (b *testbed) startHosts(ctx context.Context) error {
	if b.HasModem() {
		if err := b.useStockBuffers(); err != nil {
			return err
		}
	}
	for i, h := range b.hosts {
		ns := b.path.Clients[i].Namespace
		for _, s := range []struct {
			wanted     bool
			key, value string
		}{{h.ECN, "tcp_ecn", "1"}, {h.NoTimestamps, "tcp_timestamps", "0"}, {h.NoWindowScaling, "tcp_window_scaling", "0"}} {
			if !s.wanted {
				continue
			}
			if err := ns.SetSysctl("net.ipv4."+s.key, s.value); err != nil {
				return err
			}
		}
		if err := b.start(ctx, &b.agents, ns, daemon.Agent, h.Agent); err != nil {
			return err
		}
	}
	return b.start(ctx, &b.agents, b.path.Server.Namespace, daemon.Agent, b.ServerAgent())
}

// start adds a daemon to a list, unless its config is empty.
func (b *testbed) start(ctx context.Context, list *[]*daemon.Daemon, ns *network.Namespace, name, config string) error {
	if config == "" {
		return nil
	}
	binary, err := b.find(name)
	if err != nil {
		return err
	}
	d, err := daemon.Start(ctx, ns, binary, config)
	if err == nil {
		*list = append(*list, d)
	}
	return err
}

func (b *testbed) client(h scenario.Host) *network.Host {
	return b.path.Clients[slices.Index(b.hosts, h)]
}

// pathDelay returns the one-way delay of the empty path, to or from a host, at a
// time of the run.
func (b *testbed) pathDelay(h scenario.Host, d scenario.Direction, at time.Duration) time.Duration {
	if d == scenario.Upload {
		return b.path.Up.DelayAt(at)
	}
	return b.path.Down.DelayAt(at) + h.RTT - b.path.Up.Delay - b.path.Down.Delay
}

// queueDrops counts the drops of every qdisc on the way.
func (b *testbed) queueDrops() (uint64, error) {
	sum := b.bygoneDrops
	for _, r := range append([]network.Router{b.path.ISP}, b.path.Routers...) {
		drops, err := r.QueueDrops()
		if err != nil {
			return 0, err
		}
		sum += drops
	}
	return sum, nil
}

func (b *testbed) close() error {
	var errs []error
	for _, d := range slices.Concat(b.agents, b.routers) {
		errs = append(errs, d.Close())
	}
	return errors.Join(append(errs, b.path.Close())...)
}
