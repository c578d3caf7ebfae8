package integration

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"os"
	"regexp"
	"strconv"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"acns/config"
	"acns/internal/lab/network"
	"acns/internal/lab/timed"
	"acns/internal/lab/traffic"
)

// The flood takes up to a ninth of the link and most of a core, so this test
// runs alone.
func TestRouterWithstandsAMillionFlows(t *testing.T) {
	timed.Mark(t)
	for _, dataplane := range []string{"nfqueue", "ebpf"} {
		t.Run(dataplane, func(t *testing.T) {
			const flows, perSecond = 1_000_000, 125_000
			r := &rig{T: t, path: newPath(t, network.PathConfig{}), dataplane: dataplane}
			must(t, r.path.Router.SetSysctl("net.ipv4.conf.all.rp_filter", "0"))
			must(t, r.path.Router.SetSysctl("net.ipv4.conf.lan.rp_filter", "0"))
			feedTool(t, r.path.ISP.Namespace, "ip route add blackhole 192.0.2.0/24")
			r.start(shapeWAN("500mbit"))
			r.bulk = startTCP(t, traffic.TCP{Ends: upload(r.path), Congestion: "cubic"})
			r.flowing("at first")
			calm := goodputOver(r.bulk, time.Second)

			start, received := time.Now(), r.bulk.Received()
			floodSYNs(t, r.path.Client.Namespace, netip.MustParseAddr("192.0.2.1"), flows, perSecond)
			elapsed := time.Since(start).Seconds()
			flooded := float64(r.bulk.Received()-received) * 8 / 1e6 / elapsed

			b, peak := r.status().Bottlenecks[0], peakMemory(t, r.acnsd.PID())
			t.Logf("%.0f Mbit/s before and %.0f during %.1f s of flood; peak memory %d MB; %d overruns; %+v", calm, flooded, elapsed, peak>>20, b.Overruns, b.Traffic)
			if limit := config.DefaultRouter().MaxFlows; b.Flows > limit || b.FlowsEvicted+b.FlowsRefused == 0 {
				t.Errorf("the table of at most %d flows: %+v", limit, b.Traffic)
			}
			if peak > 128<<20 {
				t.Errorf("acnsd took %d MB", peak>>20)
			}
			// The sender of the flood competes for the same cores, so this is
			// a test for starvation and not for speed.
			if flooded < calm/4 {
				t.Errorf("the established flow fell from %.0f to %.0f Mbit/s", calm, flooded)
			}
			if f, _ := r.flowAt(r.bulk.Port()); f.AgeSeconds < elapsed {
				t.Errorf("the established flow lost its state: %+v", f)
			}
			r.finish()
		})
	}
}

// floodSYNs sends SYNs that each begin another flow, from the addresses that
// RFC 2544 sets aside for benchmarks.
func floodSYNs(t *testing.T, ns *network.Namespace, to netip.Addr, count, perSecond int) {
	t.Helper()
	var fd int
	must(t, ns.Do(func() (err error) {
		fd, err = unix.Socket(unix.AF_INET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.IPPROTO_RAW)
		return err
	}))
	defer unix.Close(fd)
	syn := make([]byte, 40) // the kernel fills in IP's length and checksum
	syn[0], syn[8], syn[9], syn[12], syn[13] = 0x45, 64, unix.IPPROTO_TCP, 198, 18
	copy(syn[16:], to.AsSlice())
	syn[23], syn[32], syn[33] = 80, 5<<4, 0x02
	dst, start := &unix.SockaddrInet4{Addr: to.As4()}, time.Now()
	for i := range count {
		binary.BigEndian.PutUint16(syn[14:], uint16(i))
		binary.BigEndian.PutUint16(syn[20:], uint16(1024+i>>16))
		if err := unix.Sendto(fd, syn, 0, dst); err != nil {
			t.Fatal(err)
		}
		// A starved machine would need minutes, and the table is long since full.
		if i > 2*config.DefaultRouter().MaxFlows && time.Since(start) > 20*time.Second {
			return
		}
		if i%128 == 0 {
			time.Sleep(time.Until(start.Add(time.Duration(i) * time.Second / time.Duration(perSecond))))
		}
	}
}

// peakMemory returns the most bytes that a process has had resident.
func peakMemory(t *testing.T, pid int) int {
	t.Helper()
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	must(t, err)
	kB, err := strconv.Atoi(string(regexp.MustCompile(`VmHWM:\s*(\d+)`).FindSubmatch(text)[1]))
	must(t, err)
	return kB << 10
}
