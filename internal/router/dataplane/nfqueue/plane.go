// Package nfqueue is the NFQUEUE dataplane. Its workers read packets' headers from
// the kernel in batches, ask the engine, and answer with verdicts whose marks
// the table of package nft turns into header bits.
package nfqueue

import (
	"errors"
	"fmt"
	"log/slog"
	"math"
	"runtime"
	"slices"

	"acns/config"
	"acns/internal/router/dataplane"
	"acns/internal/router/dataplane/nfqueue/nft"
	"acns/internal/status"
	"acns/internal/sys/shortage"
)

// Driver is the dataplane.Driver for NFQUEUE.
type Driver struct{}

// Check implements dataplane.Driver.
func (Driver) Check(config.Router) []status.Finding {
	f := status.Finding{Level: status.OK, Subject: "dataplane", Text: "the kernel has nftables and NFQUEUE"}
	if err := errors.Join(nft.Probe(), probe()); err != nil {
		f.Level, f.Text, f.Remedy = status.Fault, err.Error(), shortage.Remedy(err, "install the modules nf_tables, nfnetlink_queue and nft_queue, or set dataplane: ebpf")
	}
	return append([]status.Finding{f}, nft.CheckOffload(true)...)
}

// Start implements dataplane.Driver.
func (Driver) Start(cfg config.Router, log *slog.Logger) (dataplane.Dataplane, error) {
	return &plane{log: log, marks: nft.Marks(cfg.MarkMask)}, nil
}

// Clean implements dataplane.Driver.
func (Driver) Clean() error {
	if nft.Probe() != nil {
		return nil //nolint:nilerr // a kernel without nftables has no table
	}
	var table nft.Table
	return errors.Join(table.Remove(), table.Close())
}

// plane is the nftables table, and the pools that it feeds.
type plane struct {
	log   *slog.Logger
	marks nft.Marks
	table nft.Table
	pools []*pool
}

// Govern starts a pool on queues that no other has.
func (d *plane) Govern(cfg config.Router, b config.Bottleneck) (dataplane.Governor, error) {
	d.pools = slices.DeleteFunc(d.pools, func(p *pool) bool { return p.closed })
	count, first := queuesEach(cfg), int(cfg.QueueBase)
	for slices.ContainsFunc(d.pools, func(p *pool) bool { return int(p.tap.FirstQueue) == first }) {
		first += count
	}
	if first+count-1 > math.MaxUint16 {
		return nil, fmt.Errorf("queue_base %d leaves no queue numbers for %s", cfg.QueueBase, b.Name())
	}
	p, err := startPool(cfg, b, nft.Tap{Ingress: b.Ingress, FirstQueue: uint16(first), Queues: uint16(count)}, d.log)
	if err != nil {
		return nil, err
	}
	d.pools = append(d.pools, p)
	return p, nil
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
	spec := nft.Spec{Marks: d.marks}
	for _, p := range d.pools {
		if p.tap.Interface != "" {
			spec.Taps = append(spec.Taps, p.tap)
		}
	}
	return d.table.Ensure(spec)
}

func (d *plane) Bypass() error { return d.table.StopQueueing() }

func (d *plane) Close() error { return d.table.Close() }
