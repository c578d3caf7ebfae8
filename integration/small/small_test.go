//go:build guest

// Package small tries acnsd in a virtual machine that is as poor as a small
// router: 128 MB of memory, and no BTF to read. The test boots that machine with
// its own binary inside, where the test network shares the memory with acnsd.
package small

import (
	"cmp"
	"flag"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"testing"
	"time"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"

	"acns/internal/lab/capacity"
	"acns/internal/lab/daemon"
	"acns/internal/lab/network"
	"acns/internal/lab/traffic"
	"acns/internal/lab/vm"
	"acns/internal/status"
	"acns/internal/status/control"
)

var kernel = flag.String("kernel", "", "as for acnslab vm")

// modules are those that OpenWrt's package asks for, and those of the network.
var modules = []string{
	"ifb", "nf_conntrack_netlink", "nft_fib_inet", "nfnetlink_queue", "nft_queue",
	"sch_htb", "sch_tbf", "sch_ingress", "cls_bpf", "cls_u32", "act_mirred",
	"veth", "bridge", "tun", "sch_netem", "nft_chain_nat", "nft_masq", "nft_ct",
}

func TestMain(m *testing.M) {
	vm.Init()
	os.Exit(m.Run())
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestASmallRouter(t *testing.T) {
	for _, dataplane := range []string{"nfqueue", "ebpf"} {
		t.Run(dataplane, func(t *testing.T) {
			if vm.Inside() {
				must(t, unix.Mount("tmpfs", "/sys/kernel/btf", "tmpfs", 0, ""))
				route(t, dataplane)
				return
			}
			k, err := vm.Find(t.Context(), *kernel, t.Output())
			must(t, err)
			acnsd, err := daemon.Find(daemon.Router)
			must(t, err)
			must(t, vm.Run(t.Context(), k, vm.Job{
				Args: []string{vm.Self, "-test.v", "-test.run=" + t.Name()}, Programs: []string{acnsd}, Modules: modules,
				MemoryMB: 128, Timeout: 5 * time.Minute, Stdout: t.Output(), Stderr: t.Output(),
			}))
		})
	}
}

const (
	rtt                  = 30 * time.Millisecond
	downBPS, upBPS       = 8e6, 4e6
	downloads, manyFlows = 3, 10_000
)

// route runs downloads and a call through masquerade and a bloated modem, whose
// rates acnsd is not told. The configuration is the one that init prints there.
func route(t *testing.T, dataplane string) {
	const halfSecond = 16 // bits a second to the bytes of half a second
	path, err := network.NewPath(network.PathConfig{
		RTT: rtt, NAT: true, Firewall: true,
		DownModem: &network.Modem{Capacity: capacity.Steady(downBPS / 8), Buffer: downBPS / halfSecond},
		UpModem:   &network.Modem{Capacity: capacity.Steady(upBPS / 8), Buffer: upBPS / halfSecond},
	})
	must(t, err)
	defer path.Close()
	// The kernel sizes this table by its memory, too small for manyFlows.
	must(t, os.WriteFile("/proc/sys/net/netfilter/nf_conntrack_max", []byte("16384"), 0))
	const binary = vm.BinDir + "/" + daemon.Router
	draft, err := path.Router.Run(exec.CommandContext(t.Context(), binary, "init"))
	must(t, err)
	acnsd, err := daemon.Start(t.Context(), path.Router.Namespace, binary, draft+"web: 127.0.0.1:8080\ndataplane: "+dataplane)
	must(t, err)
	defer func() {
		if t.Failed() {
			t.Log(acnsd.Log())
		}
		must(t, acnsd.Close())
	}()

	ends := traffic.Ends{Client: path.Client, Server: path.Server, Download: true}
	var transfers []*traffic.Transfer
	for range downloads {
		transfer, err := traffic.StartTCP(t.Context(), traffic.TCP{Ends: ends, Congestion: "cubic"})
		must(t, err)
		defer transfer.Close()
		transfers = append(transfers, transfer)
	}
	call, err := traffic.StartUDP(t.Context(), traffic.UDP{Ends: ends, Size: 200, Interval: 20 * time.Millisecond})
	must(t, err)
	defer call.Close()

	received := func() (bytes int64) {
		for _, transfer := range transfers {
			bytes += transfer.Received()
		}
		return bytes
	}
	time.Sleep(5 * time.Second)
	began, before := time.Now(), received()
	time.Sleep(5 * time.Second)
	use := float64(received()-before) * 8 / time.Since(began).Seconds() / (downBPS * 1448 / 1514)
	arrivals := call.Arrivals(began)
	if len(arrivals) == 0 {
		t.Fatal("nothing of the call arrived")
	}
	slices.SortFunc(arrivals, func(a, b traffic.Arrival) int { return cmp.Compare(a.Delay, b.Delay) })
	added := arrivals[len(arrivals)*95/100].Delay - rtt/2
	t.Logf("the downloads use %.0f%% of the link, and the call's p95 is %v", 100*use, added.Round(100*time.Microsecond))
	if use < 0.85 || added > 40*time.Millisecond {
		t.Error("the link is not both full and quick")
	}

	client := control.Client{Path: acnsd.Control}
	wantMeans(t, client, path.Client.IPv4)
	wantLittleMemory(t, path, acnsd, client)
}

// wantMeans checks by which means the downloads and the call are served, and
// that they are seen to go to host.
func wantMeans(t *testing.T, client control.Client, host netip.Addr) {
	t.Helper()
	state, err := client.Router(t.Context())
	must(t, err)
	down := state.Bottlenecks[1]
	t.Logf("the estimate is %.2f of %.0f Mbit/s", float64(down.EstimateBPS)/1e6, downBPS/1e6)
	if down.Problem+down.NoSteering+down.NoExpress+down.NoAuto != "" || down.EstimateBPS < 0.8*downBPS || down.EstimateBPS > 1.2*downBPS {
		t.Errorf("got %+v", down)
	}
	flows, err := client.Flows(t.Context(), 0)
	must(t, err)
	var steered, express int
	for _, f := range flows {
		switch {
		case f.Bottleneck != down.Name || f.Destination.Addr() != host:
		case f.Mode == "steered":
			steered++
		case f.Protocol == "udp" && f.Lane == status.ExpressLane:
			express++
		}
	}
	if steered != downloads || express != 1 {
		t.Errorf("to %v, %d flows are steered and %d calls express, in %+v", host, steered, express, flows)
	}
}

// wantLittleMemory opens many flows, and weighs acnsd.
func wantLittleMemory(t *testing.T, path *network.Path, acnsd *daemon.Daemon, client control.Client) {
	t.Helper()
	must(t, path.Client.Do(func() error {
		conn, err := net.ListenUDP("udp", nil)
		if err != nil {
			return err
		}
		defer conn.Close()
		for i := range uint16(manyFlows) {
			if _, err := conn.WriteToUDPAddrPort([]byte{0}, netip.AddrPortFrom(path.Server.IPv4, 1000+i)); err != nil {
				return err
			}
			if i%10 == 0 {
				time.Sleep(4 * time.Millisecond)
			}
		}
		return nil
	}))
	state, err := client.Router(t.Context())
	must(t, err)
	process, err := procfs.NewProc(acnsd.PID())
	must(t, err)
	memory, err := process.NewStatus()
	must(t, err)
	t.Logf("with %d flows acnsd has %.1f MB, of which %.1f are its binary and the tables that it shares with the kernel", state.Bottlenecks[0].Flows,
		float64(memory.VmRSS)/1e6, float64(memory.VmRSS-memory.RssAnon)/1e6)
	if state.Bottlenecks[0].Flows < manyFlows*9/10 || memory.VmRSS > 25e6 {
		t.Error("want 10,000 flows in 25 MB")
	}
}
