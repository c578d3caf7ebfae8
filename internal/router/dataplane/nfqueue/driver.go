// Package nfqueue is the NFQUEUE dataplane. Its workers read packets' headers from
// the kernel in batches, ask the engine, and answer with verdicts whose marks
// package writer turns into header bits. A flow that needs no verdicts gets a waiver,
// with which its packets go past the queue (grant.go, books.go).
package nfqueue

import (
	"errors"
	"log/slog"

	"acns/config"
	"acns/internal/router/dataplane"
	"acns/internal/router/dataplane/nfqueue/nft"
	"acns/internal/router/dataplane/writer"
	"acns/internal/router/qdisc"
	"acns/internal/router/ruleset"
	"acns/internal/status"
	"acns/internal/sys/shortage"
	"acns/internal/sys/tcx"
)

// Driver is the dataplane.Driver for NFQUEUE.
type Driver struct {
	// ForPorts governs a bridge's ports on a kernel that cannot queue their frames.
	ForPorts dataplane.Driver
}

// Check implements dataplane.Driver.
func (d Driver) Check(cfg config.Router) []status.Finding {
	f := status.Finding{Level: status.OK, Subject: "dataplane", Text: "the kernel has nftables and NFQUEUE"}
	queuesErr, err := tryQueues(cfg), ruleset.Probe()
	if errors.Is(queuesErr, errors.ErrUnsupported) {
		err = errors.Join(err, queuesErr)
	} else if err == nil {
		err = tryTable(cfg, cfg.Bottlenecks, false)
	}
	if err != nil {
		f.Level, f.Text, f.Remedy = status.Fault, err.Error(), shortage.Remedy(err, "install the modules nf_tables, nfnetlink_queue and nft_queue, or set dataplane: ebpf")
		return []status.Finding{f}
	}
	if queuesErr != nil {
		f.Level, f.Text, f.Remedy = status.Fault, queuesErr.Error(), shortage.Remedy(queuesErr, "set queue_base to numbers that are free")
	}
	findings := []status.Finding{f, writer.Check(writer.Marks(cfg.MarkMask))}
	if tryTable(cfg, cfg.Bottlenecks, true) != nil {
		f = d.ForPorts.Check(cfg)[0]
		f.Subject, f.Text = "bridge port", cannotQueuePorts+": "+f.Text
		if f.Level != status.OK {
			f.Remedy = "install the module nft_queue, or give acnsd what the ebpf dataplane needs"
		}
		findings = append(findings, f)
	}
	return findings
}

// tryQueues binds each queue for a moment, unless an acnsd may be using them.
func tryQueues(cfg config.Router) error {
	if nft.Installed() {
		return nil
	}
	for i := range len(cfg.Bottlenecks) * queuesEach(cfg) {
		s, err := bind(cfg.QueueBase + uint16(i))
		if err == nil {
			err = s.close()
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// tryTable offers the kernel a table as large as the bottlenecks call for.
func tryTable(cfg config.Router, bottlenecks []config.Bottleneck, ports bool) error {
	spec := nft.Spec{Ports: ports, Marks: writer.Marks(cfg.MarkMask), HandOver: true, Waivers: keepsWaivers()}
	for i, b := range bottlenecks {
		link, _ := qdisc.LinkByName(b.Interface) // one that is absent is taken for a plain one
		if link.BridgePort == ports {
			spec.Taps = append(spec.Taps, nft.Tap{
				Interface: b.Interface, Ingress: b.Ingress, Bridged: link.Bridge && nft.SeesBridgedFrames(),
				FirstQueue: uint16(i * queuesEach(cfg)), Queues: uint16(queuesEach(cfg)),
			})
		}
	}
	if ports && len(spec.Taps) == 0 {
		return nil
	}
	return nft.Try(spec)
}

const cannotQueuePorts = "this kernel cannot queue the frames of a bridge's port (CONFIG_NF_TABLES_BRIDGE and CONFIG_NFT_QUEUE), so the ebpf dataplane must govern it"

// keepsWaivers reports whether flows may come to have any. That takes the conditioner, and
// a kernel that can run it has all that their rules need.
func keepsWaivers() bool { return tcx.Probe() == nil }

// NeedsNetfilter implements dataplane.Driver.
func (Driver) NeedsNetfilter() bool { return true }

// Start implements dataplane.Driver.
func (d Driver) Start(cfg config.Router, log *slog.Logger) (dataplane.Dataplane, error) {
	marks := writer.Marks(cfg.MarkMask)
	w, err := writer.Choose(marks)
	if err != nil {
		return nil, err
	}
	watch, err := nft.OpenLedger(cfg.QueueBase)
	if err != nil {
		return nil, errors.Join(err, w.Close())
	}
	return &plane{watch: watch, shared: shared{log: log, marks: marks, waivers: keepsWaivers(), writes: w.At}, writer: w, forPorts: d.ForPorts}, nil
}

// Clean implements dataplane.Driver.
func (Driver) Clean() error { return errors.Join(nft.Remove(), writer.Clean()) }
