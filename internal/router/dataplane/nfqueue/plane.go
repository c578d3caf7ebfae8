package nfqueue

import (
	"errors"
	"fmt"
	"log/slog"
	"math"
	"runtime"
	"slices"
	"sync/atomic"

	"acns/config"
	"acns/internal/router/dataplane"
	"acns/internal/router/dataplane/nfqueue/nft"
	"acns/internal/router/dataplane/writer"
	"acns/internal/status"
)

// shared is what all pools use.
type shared struct {
	log   *slog.Logger
	marks writer.Marks
	// waivers is set if the kernel can keep them.
	waivers bool
	// writes says what can be done to packets that leave by a device.
	writes func(index int) writer.Abilities
	// downloads holds the interfaces whose arrivals may come with a command
	// that is yet to be written.
	downloads atomic.Pointer[[]int]
}

// plane is the nftables tables, the pools that they feed, and the writer.
type plane struct {
	shared
	writer        *writer.Writer
	routed, ports nft.Table
	watch         *nft.Ledger // for the tables as a whole
	pools         []*pool
	forPorts      dataplane.Driver
	portsPlane    dataplane.Dataplane // started by forPorts, or nil
}

// Govern starts a pool on queues that no other has.
func (d *plane) Govern(cfg config.Router, b config.Bottleneck) (dataplane.Governor, error) {
	if tryTable(cfg, []config.Bottleneck{b}, true) != nil {
		return d.governPort(cfg, b)
	}
	d.pools = slices.DeleteFunc(d.pools, func(p *pool) bool { return p.closed })
	count, first := queuesEach(cfg), int(cfg.QueueBase)
	for slices.ContainsFunc(d.pools, func(p *pool) bool { return int(p.tap.FirstQueue) == first }) {
		first += count
	}
	if first+count-1 > math.MaxUint16 {
		return nil, fmt.Errorf("queue_base %d leaves no queue numbers for %s", cfg.QueueBase, b.Name())
	}
	p, err := startPool(cfg, b, nft.Tap{Ingress: b.Ingress, FirstQueue: uint16(first), Queues: uint16(count)}, &d.shared)
	if err != nil {
		return nil, err
	}
	d.pools = append(d.pools, p)
	return p, nil
}

func (d *plane) governPort(cfg config.Router, b config.Bottleneck) (g dataplane.Governor, err error) {
	d.log.Info(cannotQueuePorts, "bottleneck", b.Name())
	if d.portsPlane == nil {
		d.portsPlane, err = d.forPorts.Start(cfg, d.log)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %s: %w", b.Interface, cannotQueuePorts, err)
	}
	return d.portsPlane.Govern(cfg, b)
}

// queuesEach returns how many workers a bottleneck gets. By default half of
// the cores stay free for the kernel's share of the work. A machine with two
// gets two, since most of that work is done on the workers' threads.
func queuesEach(cfg config.Router) int {
	const most = 4
	if cfg.Queues > 0 {
		return cfg.Queues
	}
	cores := runtime.NumCPU()
	return min(max(cores/2, 2), cores, most)
}

func (d *plane) Sync() (repaired bool, err error) {
	d.pools = slices.DeleteFunc(d.pools, func(p *pool) bool { return p.closed })
	routed := nft.Spec{Marks: d.marks, Writes: d.writer.ByRules(), HandOver: d.writer.OnDevices(), Waivers: d.waivers}
	ports := routed
	ports.Ports = true
	var uploads, downloads []int
	for _, p := range d.pools {
		switch {
		case p.tap.Interface == "":
			continue
		case p.device.Interface.BridgePort:
			ports.Taps = append(ports.Taps, p.tap)
		default:
			routed.Taps = append(routed.Taps, p.tap)
		}
		switch {
		case p.cfg.WatchOnly || !d.writer.OnDevices():
		case p.tap.Ingress:
			downloads = append(downloads, p.device.Interface.Index)
		default:
			uploads = append(uploads, p.device.Interface.Index)
		}
	}
	d.downloads.Store(&downloads)
	rewriting, writerErr := d.writer.Keep(uploads, len(downloads) > 0)
	rerouted, routedErr := d.routed.Ensure(routed)
	rebridged, portsErr := d.ports.Ensure(ports)
	if errors.Is(portsErr, errors.ErrUnsupported) {
		portsErr = errors.New(cannotQueuePorts + "; restart acnsd now that the interface is a port, or set dataplane: ebpf")
	}
	return rewriting || rerouted || rebridged, errors.Join(writerErr, routedErr, portsErr)
}

// Stalled looks at the watchdogs, which wait in vain if the packet that they let in was dropped.
func (d *plane) Stalled() bool {
	if d.watch.Ports = false; d.watch.Asked() {
		return true
	}
	d.watch.Ports = true
	return slices.ContainsFunc(d.pools, func(p *pool) bool { return p.books.ports.Load() }) && d.watch.Asked()
}

func (d *plane) Writer() (name, warning string) {
	if f := d.writer.Finding(); f.Level != status.OK {
		warning = f.Text + "; " + f.Remedy
	}
	return d.writer.Name(), warning
}

func (d *plane) Bypass() error { return errors.Join(d.routed.StopQueueing(), d.ports.StopQueueing()) }

func (d *plane) Close() (err error) {
	if d.portsPlane != nil {
		err = d.portsPlane.Close()
	}
	return errors.Join(err, d.routed.Close(), d.ports.Close(), d.watch.Close(), d.writer.Close())
}
