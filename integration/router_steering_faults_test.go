package integration

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"acns/internal/lab/daemon"
	"acns/internal/lab/network"
	"acns/internal/lab/traffic"
	"acns/internal/status"
)

// startSteered starts acnsd and an upload, and checks that this is steered.
func (r *rig) startSteered(yaml string) {
	r.Helper()
	r.start(yaml)
	r.load(upload(r.path))
	r.steered(r.bulk, false)
}

// unbounded waits until the transfer fills the queue, which shows that its window
// is well above what the link needs.
func (r *rig) unbounded(when string) {
	r.Helper()
	r.await("the window opens "+when, func() string {
		delay := medianRTTOver(r.bulk, 400*time.Millisecond) - rigRTT
		info := r.bulk.Info()
		return unless(delay > 45*time.Millisecond && info.Window*1448 > steeredWindow, "%v of queue; %+v", delay, info)
	})
}

// fills checks that a transfer has the link, of so many Mbit/s, for a whole run.
func (r *rig) fills(tr *traffic.Transfer, mbps float64, when string) {
	r.Helper()
	holds(r, "the link is full "+when, fullLink, use(r, mbps, tr))
}

func (r *rig) notSteered(reason string) {
	r.Helper()
	r.await("flows says why", func() string {
		f := r.flowOf(false, r.bulk.Port())
		return unless(f.Mode != "steered" && strings.Contains(f.NotSteered, reason), "%+v", f)
	})
}

// steersAnother ends the transfer, and checks that the next is steered.
func (r *rig) steersAnother() {
	r.Helper()
	r.finish()
	r.load(upload(r.path))
	r.steered(r.bulk, false)
	r.finish()
}

func TestSteeredTransfersOutliveAKill(t *testing.T) {
	eachRig(t, network.PathConfig{NAT: true, Firewall: true}, func(r *rig) {
		r.startSteered(rigSteered)
		r.acnsd.Kill()
		r.unbounded("after the kill")
		startDaemon(r, r.acnsd)
		r.steered(r.bulk, false)
		r.steersAnother()
	})
}

func TestSteeredTransfersOutliveAHang(t *testing.T) {
	eachRig(t, network.PathConfig{NAT: true, Firewall: true}, func(r *rig) {
		r.startSteered(rigSteered)
		must(r, r.acnsd.Signal(syscall.SIGSTOP))
		r.Cleanup(func() { _ = r.acnsd.Signal(syscall.SIGCONT) })
		r.unbounded("while acnsd is stopped")
		must(r, r.acnsd.Signal(syscall.SIGCONT))
		r.steered(r.bulk, false)
		r.finish()
	})
}

func TestSteeredTransfersOutliveReloads(t *testing.T) {
	eachRig(t, network.PathConfig{NAT: true, Firewall: true}, func(r *rig) {
		r.start(shapeWAN("2mbit"))
		r.load(upload(r.path))
		r.await("the window is small", func() string {
			f := r.flowOf(false, r.bulk.Port())
			return unless(f.Mode == "steered" && f.WindowBytes < 10_000, "%+v", f)
		})
		must(r, r.acnsd.Reload(r.config(rigSteered)))
		r.steered(r.bulk, false)

		must(r, r.acnsd.Reload(r.config(rigBothWays+"steer: false\n")))
		dropped := r.bottleneck(false).Dropped
		holds(r, "drops take over", byAnyMeans, append(r.governance(), r.counters(false, func(before, b status.Bottleneck) string {
			f := r.flowOf(false, r.bulk.Port())
			return unless(!b.Steering && f.Mode == "plain" && b.WindowsLowered == before.WindowsLowered && b.Dropped > dropped, "%+v; %+v", f, b)
		}))...)
		must(r, r.acnsd.Reload(r.config(rigSteered)))
		r.steered(r.bulk, false)

		// With neither steering nor lanes, the programs go.
		must(r, r.acnsd.Reload(r.config(shapeWAN("20mbit")+"steer: false\nexpress: false\n")))
		r.fills(r.bulk, 20, "without the programs")
		must(r, r.acnsd.Reload(r.config(rigSteered)))
		r.steered(r.bulk, false)
		r.steersAnother()
	})
}

func TestSteeredTransfersOutliveTheirInterface(t *testing.T) {
	eachRig(t, network.PathConfig{}, func(r *rig) {
		r.startSteered(rigSteered)
		r.ip("link delete wan")
		r.replaceWAN()
		r.governed("on the new interface")
		r.steersAnother()
	})
}

func TestSteeringGoesOnWithAFullTable(t *testing.T) {
	eachRig(t, network.PathConfig{}, func(r *rig) {
		r.fineWindows() // its quarter of the link is less than two of the lab's units
		r.startSteered(rigSteered + "max_flows: 16\n")
		r.await("the table is full", func() string {
			before := r.bottleneck(false).Untracked
			for range 16 {
				ends, _ := r.connect(nil)
				_, err := ends[0].Write([]byte{0})
				must(r, err)
			}
			untracked := r.bottleneck(false).Untracked - before
			return unless(untracked >= 2*16, "%d packets found no room", untracked)
		})
		// One set of the table may still have a place, or a guest that yields its own.
		var late *traffic.Transfer
		r.await("a transfer finds no room", func() string {
			late = startTCP(r, traffic.TCP{Ends: upload(r.path), Congestion: "cubic"})
			time.Sleep(400 * time.Millisecond)
			before := r.bottleneck(false).Untracked
			if time.Sleep(200 * time.Millisecond); r.bottleneck(false).Untracked > before {
				return ""
			}
			must(r, late.Finish())
			return "it has a place"
		})
		both := []*traffic.Transfer{r.bulk, late}
		holds(r, "the first is still steered, beside the late one", fullLink, use(r, rigRate, both...), partOfFirst(both, 0.15, 0.85),
			r.counters(false, func(before, b status.Bottleneck) string {
				return unless(b.WindowsLowered > before.WindowsLowered && b.Untracked > before.Untracked, "%+v", b)
			}))
		r.finish()
		r.fills(late, rigRate, "for the late transfer")
		must(r, late.Finish())
	})
}

// Only NFQUEUE runs without the right to load BPF programs.
func TestRouterSaysWhyItCannotSteerAndGoesOn(t *testing.T) {
	t.Parallel()
	r := &rig{T: t, path: newPath(t, network.PathConfig{RTT: rigRTT}), dataplane: "nfqueue"}
	r.acnsd = newDaemon(r, r.path.Router.Namespace, daemon.Router, r.config(rigSteered))
	script := filepath.Join(t.TempDir(), daemon.Router)
	syscall.ForkLock.RLock() // a child that inherited the open file would make it busy
	err := os.WriteFile(script, []byte("#!/bin/sh\nexec setpriv --bounding-set -all,+net_admin '"+r.acnsd.Binary+"' \"$@\"\n"), 0o700)
	syscall.ForkLock.RUnlock()
	must(r, err)
	r.acnsd.Binary = script
	says := func(command string) {
		if out, err := runByShell(r, r.acnsd, `exec "$@"`, command); err != nil || !strings.Contains(out, "no steering") || !strings.Contains(out, "CAP_BPF") {
			r.Errorf("%s ended with %v:\n%s", command, err, out)
		}
	}
	says("check")
	startDaemon(r, r.acnsd)
	r.load(upload(r.path))
	r.governed("without steering")
	says("status")
	if b := r.bottleneck(false); b.Steering || b.Problem != "" {
		r.Errorf("%+v", b)
	}
	r.finish()
}
