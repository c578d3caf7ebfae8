// Package ebpf is the in-kernel dataplane: a BPF program on the egress of a
// bottleneck's device that does what package engine does. This side loads
// it, hands it the queue's readings, tidies its tables and reports.
//
// The program is attached through a descriptor, so it goes when acnsd dies.
// If acnsd hangs, its last reading goes stale and every packet passes.
package ebpf

import (
	"log/slog"

	"acns/config"
	"acns/internal/router/dataplane"
	"acns/internal/router/dataplane/nfqueue/nft"
	"acns/internal/status"
	"acns/internal/sys/shortage"
)

// Driver is the dataplane.Driver for eBPF.
type Driver struct{}

// Check implements dataplane.Driver.
func (Driver) Check(config.Router) []status.Finding {
	f := status.Finding{Level: status.OK, Subject: "dataplane", Text: "the kernel accepts the eBPF dataplane"}
	if err := probe(); err != nil {
		f.Level, f.Text, f.Remedy = status.Fault, err.Error(), shortage.Remedy(err, "set dataplane: nfqueue")
	}
	return append([]status.Finding{f}, nft.CheckOffload(false)...)
}

// Start implements dataplane.Driver.
func (Driver) Start(_ config.Router, log *slog.Logger) (dataplane.Dataplane, error) {
	return plane{log}, nil
}

// Clean implements dataplane.Driver. Nothing outlives the process.
func (Driver) Clean() error { return nil }

// plane has little to do, since each filter stands alone.
type plane struct{ log *slog.Logger }

func (d plane) Govern(cfg config.Router, b config.Bottleneck) (dataplane.Governor, error) {
	f, err := start(cfg, b, d.log)
	if err != nil {
		return nil, err
	}
	return f, nil
}

func (plane) Sync() (repaired bool, err error) { return false, nil }
func (plane) Bypass() error                    { return nil }
func (plane) Close() error                     { return nil }
