package integration

import (
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"acns/internal/lab/daemon"
	"acns/internal/lab/network"
)

// The starts take both cores, so this test runs alone.
func TestRouterSurvivesKillsAndRestoresTheQdisc(t *testing.T) {
	eachRigAlone(t, network.PathConfig{}, func(r *rig) {
		r.tc("qdisc add dev wan root handle 5: tbf rate 20mbit burst 9000 limit 77000")
		before := r.kernel()
		// An eBPF program takes a while to load, so that dataplane gets only one.
		r.start(map[string]string{"nfqueue": rigBothWays, "ebpf": rigShaped}[r.dataplane])
		r.loadACNS()
		r.governed("at first")
		running := r.kernel()

		r.acnsd.Kill()
		r.flowing("while acnsd is dead")
		// On a starved machine all fifty would take minutes.
		for i, start := 0, time.Now(); i < 10 || i < 50 && time.Since(start) < 40*time.Second; i++ {
			must(r, r.acnsd.Start(r.Context()))
			r.acnsd.Kill()
			// A kill loses what waits in NFQUEUE. Kills at the pace of TCP's timer could take
			// every retransmission, and leave the sender to back off for half a minute.
			received := r.bulk.Received()
			eventually(r, rigRecovery, "traffic flows after a kill", func() bool { return r.bulk.Received() > received })
		}
		startDaemon(r, r.acnsd)
		r.governed("after the restarts")
		if now := r.kernel(); now != running {
			r.Errorf("after one start:\n%s\nafter many:\n%s", running, now)
		}
		r.stopRestores(before)
		if left, err := filepath.Glob(filepath.Join(filepath.Dir(r.acnsd.Control), "qdisc-*")); err != nil || len(left) > 0 {
			r.Errorf("left behind: %v, %v", left, err)
		}
		r.finish()
	})
}

func TestRouterCleansUpAfterACrashedRunWithAnotherConfig(t *testing.T) {
	eachRig(t, network.PathConfig{}, func(r *rig) {
		r.tc(rigUserTBF)
		before := r.kernel()
		r.start(rigBothWays)
		r.acnsd.Kill()
		other := map[string]string{"nfqueue": "ebpf", "ebpf": "nfqueue"}[r.dataplane]
		must(r, r.acnsd.WriteConfig(rigWatched+"dataplane: "+other))
		startDaemon(r, r.acnsd)
		if b := r.status().Bottlenecks[0]; b.Problem != "" || b.Shaped || b.LimitBytes != 125_000 {
			r.Errorf("not watching the user's qdisc: %+v", b)
		}
		r.stopRestores(before)
	})
}

func TestRouterStoppedBySignalStallsNothing(t *testing.T) {
	eachRig(t, network.PathConfig{}, func(r *rig) {
		r.start(rigBothWays)
		r.loadACNS()
		r.governed("at first")

		must(r, r.acnsd.Signal(syscall.SIGSTOP))
		r.Cleanup(func() { _ = r.acnsd.Signal(syscall.SIGCONT) })
		var longest time.Duration
		start, first := time.Now(), r.bulk.Received()
		for moved, seen := start, first; time.Since(start) < 6*time.Second; time.Sleep(10 * time.Millisecond) {
			if n := r.bulk.Received(); n != seen {
				moved, seen = time.Now(), n
			}
			longest = max(longest, time.Since(moved))
		}
		if r.Logf("longest stall %v", longest); longest > time.Second {
			r.Errorf("while acnsd was stopped: a stall of %v", longest)
		}
		r.fills(r.bulk, rigRate, "while acnsd is stopped")

		must(r, r.acnsd.Signal(syscall.SIGCONT))
		r.governed("after SIGCONT")
		r.finish()
	})
}

// The packets that are held for a stopped daemon are what revives the rules'
// watchdog, and removing a base chain drops them.
func TestRouterRecoversFromAStopWhoseHeldPacketsWereDropped(t *testing.T) {
	eachRig(t, network.PathConfig{}, func(r *rig) {
		r.start(rigShaped)
		r.load(upload(r.path))
		r.flowing("at first")
		must(r, r.acnsd.Signal(syscall.SIGSTOP))
		r.Cleanup(func() { _ = r.acnsd.Signal(syscall.SIGCONT) })
		r.flowing("while acnsd is stopped")
		r.nft("table inet other { chain c { type filter hook output priority 0; }; }")
		r.nft("delete table inet other")
		must(r, r.acnsd.Signal(syscall.SIGCONT))
		r.flowing("after SIGCONT")
		r.governed("after SIGCONT")
		r.finish()
	})
}

// Only NFQUEUE has such a socket. The burst needs a core, so this test runs alone.
func TestRouterSurvivesAnOverrunSocket(t *testing.T) {
	r := &rig{T: t, path: newPath(t, network.PathConfig{RTT: rigRTT}), dataplane: "nfqueue"}
	r.start(rigShaped)
	r.load(upload(r.path))
	r.flowing("at first")
	var burst *net.UDPConn
	must(r, r.path.Client.Do(func() (err error) {
		burst, err = net.ListenUDP("udp4", nil)
		return err
	}))
	closeAtEnd(r, burst.Close)
	r.Cleanup(func() { _ = r.acnsd.Signal(syscall.SIGCONT) })

	// The burst must fit in before the watchdog lets packets bypass the queue.
	eventually(r, 20*time.Second, "an overrun is counted", func() bool {
		must(r, r.acnsd.Signal(syscall.SIGSTOP))
		for range 8000 {
			_, _ = burst.WriteToUDPAddrPort(nil, netip.AddrPortFrom(r.path.Server.IPv4, 9))
		}
		must(r, r.acnsd.Signal(syscall.SIGCONT))
		time.Sleep(300 * time.Millisecond)
		return r.status().Bottlenecks[0].Overruns > 0
	})
	r.governed("after the overrun")
	r.finish()
}

func TestRouterSecondInstanceLeavesTheFirstAlone(t *testing.T) {
	eachRig(t, network.PathConfig{}, func(r *rig) {
		r.start(rigBothWays)
		r.load(upload(r.path))
		running := r.kernel()
		r.refused(shapeWAN("1mbit")+"queue_base: 9000\n", "another acnsd is already running")
		if now := r.kernel(); now != running || r.status().Repairs != 0 {
			r.Errorf("with one instance:\n%s\nafter the second, and %d repairs:\n%s", running, r.status().Repairs, now)
		}
		r.governed("after the second instance")
		r.finish()
	})
}

func TestRouterStartsAlthoughAnotherProgramHasBoundItsName(t *testing.T) {
	t.Parallel()
	ns, _, _ := loneWAN(t)
	must(t, ns.Do(func() error {
		fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		closeAtEnd(t, func() error { return unix.Close(fd) })
		return unix.Bind(fd, &unix.SockaddrUnix{Name: "@acnsd"})
	}))
	if log := startRouter(t, ns, rigShaped).Log(); !strings.Contains(log, "another program holds") {
		t.Errorf("no warning in:\n%s", log)
	}
}

func TestRouterOnEBPFNamesAShortageOfDescriptors(t *testing.T) {
	t.Parallel()
	r := &rig{T: t, path: newPath(t, network.PathConfig{}), dataplane: "ebpf"}
	before := r.kernel()
	d := newDaemon(r, r.path.Router.Namespace, daemon.Router, r.config(rigShaped))
	// Whatever is too few to check is too few to start.
	limit := 16
	for ; !r.Failed(); limit++ {
		findings, err := runByShell(r, d, withDescriptors(limit), "check")
		if err == nil {
			break
		}
		out, err := runByShell(r, d, withDescriptors(limit))
		if all := findings + out; err == nil || !strings.Contains(out, "too many open files") ||
			!strings.Contains(findings, "ulimit -n") || strings.Contains(all, "Linux 6") {
			r.Errorf("with %d descriptors it ended with %v:\n%s", limit, err, all)
		}
	}
	if after := r.kernel(); after != before || limit == 16 {
		r.Errorf("%d descriptors were enough; before:\n%s\nafter:\n%s", limit, before, after)
	}
}

// refused starts an acnsd that must fail with the given words.
func (r *rig) refused(yaml, words string) {
	r.Helper()
	d, err := daemon.New(r.path.Router.Namespace, binaryPath(r, daemon.Router), r.config(yaml))
	must(r, err)
	defer d.Close()
	if err := d.Start(r.Context()); err == nil || !strings.Contains(d.Log(), words) {
		r.Errorf("want a refusal with %q; got %v and:\n%s", words, err, d.Log())
	}
	if _, err := os.Stat(d.Control); err == nil {
		r.Error("the control socket is left behind")
	}
}

func TestRouterReloadKeepsFlows(t *testing.T) {
	eachRig(t, network.PathConfig{}, func(r *rig) {
		r.tc(rigUserTBF)
		before := r.kernel()
		r.start(rigShaped)
		r.load(upload(r.path))
		r.governed("at first")
		was, _ := r.flowAt(r.bulk.Port())

		must(r, r.acnsd.Reload(r.config(shapeWAN("8mbit")+"    download: {rate: 20mbit}\nrules:\n  - {prefix: 10.0.0.0/24, priority: 30}\n")))
		eventually(r, rigRecovery, "the new config is in force", func() bool {
			b := r.status().Bottlenecks
			f, _ := r.flowAt(r.bulk.Port())
			return len(b) == 2 && b[0].RateBPS == 8e6 && b[1].RateBPS == 20e6 && b[1].Packets > 0 && f.Priority == 30
		})
		if now, _ := r.flowAt(r.bulk.Port()); was.AgeSeconds == 0 || now.AgeSeconds <= was.AgeSeconds {
			r.Errorf("the flow was %.2f s old, and is %.2f s old", was.AgeSeconds, now.AgeSeconds)
		}

		// A config that the kernel's state rules out changes nothing.
		r.tc("qdisc add dev lan root handle 1: htb", "filter add dev lan parent 1: u32 match u32 0 0 flowid 1:1")
		must(r, r.acnsd.Reload(r.config(shapeWAN("1mbit")+"  - interface: lan\n    rate: 5mbit\n")))
		eventually(r, rigRecovery, "the refusal is logged", func() bool { return strings.Contains(r.acnsd.Log(), "with filters") })
		if b := r.status().Bottlenecks; len(b) != 2 || b[0].RateBPS != 8e6 || b[1].Name != "wan:download" {
			r.Errorf("after a refused reload: %+v", b)
		}
		r.tc("qdisc del dev lan root")

		must(r, r.acnsd.Reload(r.config(rigWatched)))
		eventually(r, rigRecovery, "the user's qdisc is watched", func() bool {
			b := r.status().Bottlenecks
			return len(b) == 1 && b[0].RateBPS == 10e6 && !b[0].Shaped
		})
		r.governed("after the reloads")
		if n := r.status().Repairs; n != 0 {
			r.Errorf("reloads counted as %d repairs", n)
		}
		r.stopRestores(before)
		r.finish()
	})
}

func TestRouterWatchOnlyReportsAndChangesNothing(t *testing.T) {
	eachRig(t, network.PathConfig{}, func(r *rig) {
		// The queue is in the next box, as it would be in a modem.
		must(r, r.path.ISP.WAN().Shape(network.Queue{Rate: 10 * mbit, Buffer: 2_000_000}))
		before := describeQdiscs(r, r.path.Router.Namespace)
		r.start(shapeWAN("9mbit") + "    download: {rate: 9mbit}\nwatch_only: true\n")
		r.load(upload(r.path))
		eventually(r, 2*rigRecovery, "a long queue, and what acnsd would do about it", func() bool {
			b := r.status().Bottlenecks
			return b[0].DelayMS > 30 && b[0].Dropped > 3 && b[1].Packets > 0
		})
		if now := describeQdiscs(r, r.path.Router.Namespace); now != before {
			r.Errorf("the qdiscs were:\n%s\nand are:\n%s", before, now)
		}
		// A noisy machine may cause a needless retransmission or two.
		if n := r.bulk.Info().Retransmits; n > 2 {
			r.Errorf("%d segments were lost", n)
		}
		r.finish()
	})
}
