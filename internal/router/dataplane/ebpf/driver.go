// Package ebpf is the in-kernel dataplane: a BPF program on the egress of a
// bottleneck's device that does what package engine does. This side loads
// it, hands it the queue's readings, tidies its table and reports.
//
// The program is attached through a descriptor, so it goes when acnsd dies.
// If acnsd hangs, its last reading goes stale and every packet passes.
package ebpf

import (
	"errors"
	"log/slog"

	"acns/config"
	"acns/internal/router/dataplane"
	"acns/internal/router/dataplane/writer"
	"acns/internal/status"
	"acns/internal/sys/shortage"
)

// Driver is the dataplane.Driver for eBPF.
type Driver struct{}

// Check implements dataplane.Driver.
func (Driver) Check(config.Router) []status.Finding {
	f := status.Finding{Level: status.OK, Subject: "dataplane", Text: "the kernel accepts the eBPF dataplane"}
	g, err := start(config.Router{MaxFlows: 1}, config.Bottleneck{})
	if err == nil {
		err = errors.Join(g.Close(), explain(writer.ProveBPF()))
	}
	if err != nil {
		f.Level, f.Text, f.Remedy = status.Fault, err.Error(), shortage.Remedy(err, "set dataplane: nfqueue")
		return []status.Finding{f}
	}
	return []status.Finding{f, writer.Proven(writer.BPF)}
}

// NeedsNetfilter implements dataplane.Driver.
func (Driver) NeedsNetfilter() bool { return false }

// Start implements dataplane.Driver. It tries the writer, whose code and whose hook
// the program shares.
func (Driver) Start(config.Router, *slog.Logger) (dataplane.Dataplane, error) {
	if err := explain(writer.ProveBPF()); err != nil {
		return nil, err
	}
	return plane{}, nil
}

// Clean implements dataplane.Driver. Nothing outlives the process.
func (Driver) Clean() error { return nil }

// plane has little to do, since each filter stands alone.
type plane struct{}

func (plane) Govern(cfg config.Router, b config.Bottleneck) (dataplane.Governor, error) {
	return start(cfg, b)
}

func (plane) Writer() (name, warning string)   { return writer.BPF, "" }
func (plane) Sync() (repaired bool, err error) { return false, nil }
func (plane) Stalled() bool                    { return false }
func (plane) Bypass() error                    { return nil }
func (plane) Close() error                     { return nil }
