//go:build guest

// Package small tries acnsd in a virtual machine that is as poor as a small
// router: 128 MB of memory, no BTF to read, and with -kernel arm or mips a 32-bit
// processor. Each test boots that machine with its own binary inside, where the
// test network shares the memory with acnsd. ACNS_BIN_DIR must hold an acnsd for
// that processor.
package small

import (
	"flag"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"

	"acns/internal/lab/daemon"
	"acns/internal/lab/network"
	"acns/internal/lab/vm"
	"acns/internal/status/control"
)

var (
	kernel   = flag.String("kernel", "", "as for acnslab vm")
	memoryMB = flag.Int("memory", 128, "the guest's memory in MiB")
)

var dataplanes = []string{"nfqueue", "ebpf"}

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

// inGuest boots a guest, in which the same test runs again and calls test.
func inGuest(t *testing.T, test func(), flags ...string) {
	if vm.Inside() {
		if _, err := os.Stat("/sys/kernel/btf"); err == nil {
			must(t, unix.Mount("tmpfs", "/sys/kernel/btf", "tmpfs", 0, ""))
		}
		test()
		return
	}
	k, err := vm.Find(t.Context(), *kernel, t.Output())
	must(t, err)
	acnsd, err := daemon.Find(daemon.Router)
	must(t, err)
	self := filepath.Join(t.TempDir(), "small.test")
	must(t, k.Arch.Compile(t.Context(), "", "test", "-c", "-vet=off", "-tags=guest", "-o", self))
	t.Logf("Linux %s on %s, with %d MiB", k.Release, k.Arch, *memoryMB)
	must(t, vm.Run(t.Context(), k, vm.Job{
		Self: self, Args: append([]string{vm.Self, "-test.v", "-test.run=" + t.Name()}, flags...),
		Programs: []string{acnsd}, Modules: vm.RouterModules,
		MemoryMB: *memoryMB, Timeout: 30 * time.Minute, Stdout: t.Output(), Stderr: t.Output(),
	}))
}

const manyFlows = 10_000

// TestASmallRouter does not tell acnsd the modem's rates.
func TestASmallRouter(t *testing.T) {
	for _, dataplane := range dataplanes {
		t.Run(dataplane, func(t *testing.T) {
			inGuest(t, func() {
				h := newHome(t, 8e6, 1)
				// The kernel sizes this table by its memory, too small for manyFlows.
				must(t, os.WriteFile("/proc/sys/net/netfilter/nf_conntrack_max", []byte("16384"), 0))
				h.startDaemon(t, setup{dataplane: dataplane, auto: true}, "web: 127.0.0.1:8080")
				h.startTraffic(t)
				h.wantGoverned(t, h.watch(t, 5*time.Second))
				wantLittleMemory(t, h.Path, h.acnsd, h.control())
			})
		})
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
