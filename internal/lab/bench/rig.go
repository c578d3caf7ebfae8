package bench

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"

	"acns/config"
	"acns/internal/lab/daemon"
	"acns/internal/lab/network"
	"acns/marker"
)

// The shaper is there to be paid for, and never to be the limit.
const (
	shaperRate   marker.Rate = 400e9 / 8
	shaperBuffer             = 64 << 20
)

// spareFlows is the room in acnsd's table beyond a case's own flows.
const spareFlows = 1024

var (
	senderAddr   = netip.MustParseAddr("10.0.0.2")
	receiverAddr = netip.MustParseAddr("10.0.1.2")
)

// rig is the shortest path through a router, since every further hop would
// slow the baseline and flatter the ratios:
//
//	sender ── lan[router]wan ── receiver
//
// The shaper on wan is the rig's own, and acnsd watches it, so that all
// contenders pass through the very same one.
type rig struct {
	sender, router, receiver *network.Namespace
	ports                    []network.Port
	agents                   []*daemon.Daemon
	closers                  []io.Closer
}

func newRig() (*rig, error) {
	r := &rig{}
	if err := r.build(); err != nil {
		return nil, errors.Join(err, r.close())
	}
	return r, nil
}

func (r *rig) build() error {
	for name, ns := range map[string]**network.Namespace{"sender": &r.sender, "router": &r.router, "receiver": &r.receiver} {
		var err error
		if *ns, err = network.NewNamespace(name); err != nil {
			return err
		}
		r.closers = append(r.closers, *ns)
	}
	return errors.Join(
		r.join(r.sender, senderAddr, network.LAN),
		r.join(r.receiver, receiverAddr, network.WAN),
		r.router.SetSysctl("net.ipv4.ip_forward", "1"),
		network.Port{NS: r.router, Name: network.WAN}.Shape(network.Queue{Rate: shaperRate, Buffer: shaperBuffer}))
}

func (r *rig) join(ns *network.Namespace, addr netip.Addr, side string) error {
	host, router := network.Port{NS: ns, Name: network.HostInterface}, network.Port{NS: r.router, Name: side}
	if err := network.Veth(host, router); err != nil {
		return err
	}
	r.ports = append(r.ports, host, router)
	gateway := addr.Prev()
	return errors.Join(
		host.AddAddress(netip.PrefixFrom(addr, 24)), router.AddAddress(netip.PrefixFrom(gateway, 24)),
		host.AddNeighbor(gateway, router), router.AddNeighbor(addr, host),
		host.AddRoute(netip.PrefixFrom(netip.IPv4Unspecified(), 0), gateway))
}

func (r *rig) setOffloads(on bool) error {
	var errs []error
	for _, p := range r.ports {
		errs = append(errs, p.SetOffloads(on))
	}
	return errors.Join(errs...)
}

func (r *rig) startAgents(ctx context.Context, yaml string) error {
	binary, err := daemon.Find(daemon.Agent)
	if err != nil {
		return err
	}
	for _, ns := range []*network.Namespace{r.sender, r.receiver} {
		agent, err := daemon.Start(ctx, ns, binary, yaml)
		if err != nil {
			return err
		}
		r.agents, r.closers = append(r.agents, agent), append(r.closers, agent)
	}
	return nil
}

// startRouter starts acnsd. Unless flows is zero its table is cut to fit them,
// so that memory reserved in advance counts towards the flows that need it.
func (r *rig) startRouter(ctx context.Context, dataplane config.Dataplane, flows int, extra string) (*daemon.Daemon, error) {
	binary, err := daemon.Find(daemon.Router)
	if err != nil {
		return nil, err
	}
	yaml := fmt.Sprintf("bottlenecks:\n  - interface: %s\ndataplane: %s\n", network.WAN, dataplane)
	if flows > 0 {
		yaml += fmt.Sprintf("max_flows: %d\n", flows+spareFlows)
	}
	return daemon.Start(ctx, r.router, binary, yaml+extra)
}

// forwarded returns the packets that have left through the shaper.
func (r *rig) forwarded() (packets uint64, err error) {
	err = r.router.WithLink(network.WAN, func(l netlink.Link) error {
		packets = l.Attrs().Statistics.TxPackets
		return nil
	})
	return packets, err
}

func (r *rig) close() error {
	var errs []error
	for _, c := range slices.Backward(r.closers) {
		errs = append(errs, c.Close())
	}
	return errors.Join(errs...)
}
