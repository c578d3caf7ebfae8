package agent

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"time"

	"github.com/mdlayher/netlink"
	rtnetlink "github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"acns/config"
	"acns/endhost"
)

// port is a network interface.
type port struct {
	index    int
	name     string
	kind     string          // the link layer, as ip link names it
	framing  endhost.Framing // zero if the shim cannot read it
	loopback bool
	// The indexes of the bridge or bond above it, and of the device that it is a
	// VLAN or the like of. Zero is none.
	master, parent int
}

func framingOf(kind string) endhost.Framing {
	switch kind {
	case "ether", "loopback":
		return endhost.Ethernet
	case "none", "void", "ppp", "ipip", "tunnel6", "sit", "gre", "unknown519": // 519 is ARPHRD_RAWIP
		return endhost.RawIP
	}
	return 0
}

func listPorts() ([]port, error) {
	const attempts = 5
	links, err := rtnetlink.LinkList()
	for i := 1; i < attempts && errors.Is(err, rtnetlink.ErrDumpInterrupted); i++ {
		links, err = rtnetlink.LinkList()
	}
	if err != nil {
		return nil, fmt.Errorf("list the interfaces: %w", err)
	}
	all := make([]port, len(links))
	for i, l := range links {
		a := l.Attrs()
		all[i] = port{a.Index, a.Name, a.EncapType, framingOf(a.EncapType), a.RawFlags&unix.IFF_LOOPBACK != 0, a.MasterIndex, 0}
		if a.NetNsID < 0 && slices.Contains([]string{"vlan", "macvlan", "ipvlan", "macsec", "dsa"}, l.Type()) {
			all[i].parent = a.ParentIndex
		}
	}
	return all, nil
}

// choosePorts returns those of all that cfg wants the shim on, and an error for
// any that it names and cannot have.
func choosePorts(cfg config.Host, all []port) (map[int]port, error) {
	chosen := map[int]port{}
	if !cfg.ACNS {
		return chosen, nil
	}
	var errs []error
	for _, p := range all {
		named := slices.Contains(cfg.Interfaces, p.name)
		switch {
		case named && p.framing == 0:
			errs = append(errs, fmt.Errorf("interface %s is of type %s, and ACNS needs Ethernet or raw IP", p.name, p.kind))
		case named, len(cfg.Interfaces) == 0 && !p.loopback && p.framing != 0:
			chosen[p.index] = p
		}
	}
	return chosen, errors.Join(errs...)
}

// leftOut returns the ports that no chosen one is stacked with, above or below.
// The others carry packets that also pass the shim.
func leftOut(all []port, chosen map[int]port) map[int]port {
	above, below := map[int][]int{}, map[int][]int{}
	out := map[int]port{}
	for _, p := range all {
		out[p.index] = p
		for _, pair := range [][2]int{{p.index, p.master}, {p.parent, p.index}} {
			if lower, upper := pair[0], pair[1]; lower != 0 && upper != 0 {
				above[lower], below[upper] = append(above[lower], upper), append(below[upper], lower)
			}
		}
	}
	var keep func(index int, next map[int][]int)
	keep = func(index int, next map[int][]int) {
		delete(out, index)
		further := next[index]
		delete(next, index) // Each is followed once.
		for _, i := range further {
			keep(i, next)
		}
	}
	for index := range chosen {
		keep(index, above)
		keep(index, below)
	}
	return out
}

// attacher is the part of endhost.Host that ports uses.
type attacher interface {
	Attach(index int, framing endhost.Framing) error
	Exclude(index int, framing endhost.Framing) error
	Detach(index int) error
}

// ports keeps the shim on the right interfaces.
type ports struct {
	shim       attacher
	log        *slog.Logger
	borrowsECN bool // so interfaces that are left out need a program too
	attached   map[int]port
	excluded   map[int]port
	absent     []string // named, and not there yet
	failure    string   // of the latest sync
}

func (p *ports) sync(cfg config.Host) error {
	all, err := listPorts()
	if err == nil {
		err = p.follow(cfg, all)
	}
	p.failure = ""
	if err != nil {
		p.failure = err.Error()
	}
	return err
}

// follow attaches before it detaches: with no interface left, the shim would
// forget its connections.
func (p *ports) follow(cfg config.Host, all []port) error {
	chosen, err := choosePorts(cfg, all)
	errs := []error{err}
	var excluded map[int]port
	if cfg.ACNS {
		excluded = leftOut(all, chosen)
	}
	for index, port := range chosen {
		if err := p.shim.Attach(index, port.framing); err != nil {
			delete(chosen, index)
			if !errors.Is(err, unix.ENODEV) { // else it has just gone
				errs = append(errs, fmt.Errorf("interface %s: %w", port.name, err))
			}
		}
	}
	for index, port := range excluded {
		p.exclude(index, port)
	}
	for _, old := range []map[int]port{p.attached, p.excluded} {
		for index, port := range old {
			if chosen[index].index == 0 && excluded[index].index == 0 {
				if err := p.shim.Detach(index); err != nil {
					errs = append(errs, fmt.Errorf("interface %s: %w", port.name, err))
				}
			}
		}
	}
	p.attached, p.excluded = chosen, excluded

	var absent []string
	for _, name := range cfg.Interfaces {
		if cfg.ACNS && !slices.ContainsFunc(all, func(p port) bool { return p.name == name }) {
			absent = append(absent, name)
			if !slices.Contains(p.absent, name) {
				p.log.Warn("waiting for an interface to appear", "interface", name)
			}
		}
	}
	p.absent = absent
	return errors.Join(errs...)
}

// exclude only warns, since an interface may be left out because it takes no program.
func (p *ports) exclude(index int, port port) {
	var err error
	if p.borrowsECN {
		if err = p.shim.Exclude(index, port.framing); err == nil {
			return
		}
	}
	err = errors.Join(err, p.shim.Exclude(index, 0))
	if _, known := p.excluded[index]; err != nil && !known && !errors.Is(err, unix.ENODEV) {
		p.log.Warn("an interface that is left out may carry ECN", "interface", port.name, "error", err)
	}
}

func (p *ports) names() []string {
	names := []string{}
	for port := range maps.Values(p.attached) {
		names = append(names, port.name)
	}
	slices.Sort(names)
	return names
}

// linkNotices hears from the kernel when an interface comes, goes or changes.
type linkNotices struct{ conn *netlink.Conn }

func listenForLinks() (*linkNotices, error) {
	conn, err := netlink.Dial(unix.NETLINK_ROUTE, &netlink.Config{Groups: unix.RTMGRP_LINK})
	if err != nil {
		return nil, fmt.Errorf("watch the interfaces: %w", err)
	}
	return &linkNotices{conn}, nil
}

// forward signals on changed until ctx ends and interrupt is called. What a
// notice says does not matter, so neither does losing some to an overrun.
func (n *linkNotices) forward(ctx context.Context, changed chan<- struct{}) {
	for ctx.Err() == nil {
		_, err := n.conn.Receive()
		select {
		case changed <- struct{}{}:
		default:
		}
		if err != nil {
			select {
			case <-ctx.Done():
			case <-time.After(checkEvery):
			}
		}
	}
}

func (n *linkNotices) interrupt() error { return n.conn.SetReadDeadline(time.Unix(1, 0)) }

func (n *linkNotices) close() error { return n.conn.Close() }
