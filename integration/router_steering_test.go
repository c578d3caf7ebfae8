package integration

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"acns/internal/lab/network"
	"acns/internal/lab/traffic"
	"acns/internal/status"
	"acns/internal/status/control"
)

const (
	rigSteered = rigBothWays
	// steeringPatience covers a wide window, which must be used up before it shrinks,
	// and an estimate, which must first fill the link.
	steeringPatience = 20 * time.Second
	// steeredWindow is three times what the rig's link holds.
	steeredWindow = 75_000
)

// bottleneck returns the state of the upload, or of the download.
func (r *rig) bottleneck(download bool) status.Bottleneck {
	r.Helper()
	if download {
		return r.status().Bottlenecks[1]
	}
	return r.status().Bottlenecks[0]
}

// flowOf returns the flow to or from a port on one bottleneck, or the zero Flow.
func (r *rig) flowOf(download bool, port uint16) status.Flow {
	r.Helper()
	name := r.bottleneck(download).Name
	for _, f := range r.flows() {
		if f.Bottleneck == name && (f.Destination.Port() == port || f.Source.Port() == port) {
			return f
		}
	}
	return status.Flow{}
}

// await is eventually for a check that says what is amiss, or "" if nothing is. It
// is for reaching a state. How well a controller keeps one is for holds to judge.
func (r *rig) await(what string, amiss func() string) {
	r.Helper()
	for expired := expiry(steeringPatience); ; time.Sleep(20 * time.Millisecond) {
		problem := amiss()
		if problem == "" {
			return
		}
		if expired() {
			r.Fatalf("not within %v: %s: %s", steeringPatience, what, problem)
		}
	}
}

// fineWindows gives the hosts Linux's stock receive buffers, and so windows in units of 128 bytes.
func (r *rig) fineWindows() {
	r.Helper()
	for _, h := range append([]*network.Host{r.path.Server}, r.path.Clients...) {
		must(r, h.SetSysctl("net.ipv4.tcp_rmem", "4096 131072 6291456"))
	}
}

func hasWindow(f status.Flow) bool { return f.Mode == "steered" && f.WindowBytes > 0 }

// isSteered reports whether a flow has the window and the round trip of a short queue.
func isSteered(f status.Flow) bool {
	return hasWindow(f) && f.WindowBytes < steeredWindow && f.RTTMS > 18 && f.RTTMS < 60
}

// steered checks that its window alone keeps a transfer's queue short and the link
// full, for a whole run.
func (r *rig) steered(tr *traffic.Transfer, download bool) {
	r.Helper()
	holds(r, "the transfer is steered", byWindow,
		use(r, rigRate, tr), senderDelay(tr), resent(tr), r.dataplaneSees(tr), r.windowAlone(download, tr.Port(), isSteered))
}

// windowAlone gauges whether a flow is steered, and nothing beside it is marked or dropped.
func (r *rig) windowAlone(download bool, port uint16, steered func(status.Flow) bool) gauge {
	return r.counters(download, func(before, b status.Bottleneck) string {
		f, lowered := r.flowOf(download, port), b.WindowsLowered-before.WindowsLowered
		signals := b.Dropped + b.Marked + b.QueueDrops - (before.Dropped + before.Marked + before.QueueDrops)
		return unless(steered(f) && b.Steering && lowered > 0 && signals == 0,
			"not by its window alone: mode %q %s, window %d, RTT %.1f ms; steering %v, %d windows lowered, %d marks and drops",
			f.Mode, f.NotSteered, f.WindowBytes, f.RTTMS, b.Steering, lowered, signals)
	})
}

// counters is change for the state of the upload, or of the download.
func (r *rig) counters(download bool, amiss func(before, after status.Bottleneck) string) gauge {
	return change(func() status.Bottleneck { return r.bottleneck(download) }, amiss)
}

func TestSteeringGovernsUploadsAndDownloads(t *testing.T) {
	t.Parallel()
	home := network.PathConfig{NAT: true, Firewall: true}
	for name, c := range map[string]struct {
		path      network.PathConfig
		ipv6, own bool
		without   string // a sysctl of the client's
	}{
		"IPv4 behind NAT":          {path: home},
		"IPv6 behind NAT":          {path: home, ipv6: true},
		"no offloads":              {path: network.PathConfig{NoOffloads: true, Firewall: true}},
		"no timestamps":            {ipv6: true, path: network.PathConfig{NoOffloads: true}, without: "net.ipv4.tcp_timestamps"},
		"no window scaling":        {path: home, without: "net.ipv4.tcp_window_scaling"},
		"the router's connections": {path: home, own: true},
	} {
		t.Run(name, func(t *testing.T) {
			eachRig(t, c.path, func(r *rig) {
				ends := upload(r.path)
				if ends.IPv6 = c.ipv6; c.own {
					ends.Client = &network.Host{Namespace: r.path.Router.Namespace}
				}
				if c.without != "" {
					must(r, r.path.Client.SetSysctl(c.without, "0"))
				}
				r.start(rigSteered)
				for _, ends.Download = range []bool{false, true} {
					r.load(ends)
					r.steered(r.bulk, ends.Download)
					r.finish()
					// A noisy machine causes a few needless ones.
					if info := r.bulk.Info(); info.Retransmits > 3+info.Sent/200 {
						r.Errorf("download %v: %d of %d segments were sent again", ends.Download, info.Retransmits, info.Sent)
					}
				}
				if c.path.Firewall {
					if n, err := r.path.Router.InvalidDrops(); err != nil || n > 0 {
						r.Errorf("the firewall found %d packets invalid (error %v)", n, err)
					}
				}
			})
		})
	}
}

func TestSteeringSeesHostsBehindNAT(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		yaml        string  // with the favoured host's address
		rivals      int     // flows of the other host
		least, most float64 // of the link. Its due is 0.8 or a half, and by equal flows a half or a fifth.
	}{
		"rules":    {rigSteered + "rules:\n  - {prefix: %v/32, priority: 46}\n", 1, 0.68, 0.9},
		"share_by": {rigBothWays + "    share_by: source # %v\n", 4, 0.4, 0.6},
	} {
		t.Run(name, func(t *testing.T) {
			eachRig(t, network.PathConfig{NAT: true, Firewall: true, Clients: 2}, func(r *rig) {
				// With the lab's unit of 4 kB, four least windows are more than half of the link.
				r.fineWindows()
				r.start(fmt.Sprintf(c.yaml, r.path.Client.IPv4))
				for _, download := range []bool{false, true} {
					var all []*traffic.Transfer
					for i := range 1 + c.rivals {
						ends := traffic.Ends{Client: r.path.Clients[min(i, 1)], Server: r.path.Server, Download: download}
						all = append(all, startTCP(r, traffic.TCP{Ends: ends, Congestion: "cubic"}))
					}
					holds(r, "the first host gets its part", byWindow,
						use(r, rigRate, all...), senderDelay(all[0]), partOfFirst(all, c.least, c.most), r.windowAlone(download, all[0].Port(), isSteered))
					for _, tr := range all {
						must(r, tr.Close())
					}
				}
			})
		})
	}
}

// connect returns the client's and the server's end of a connection over IPv4.
// prepare, if not nil, gets each socket and its peer's address beforehand.
func (r *rig) connect(prepare func(fd int, peer netip.Addr) error) (ends [2]net.Conn, port uint16) {
	r.Helper()
	control := func(peer netip.Addr) func(string, string, syscall.RawConn) error {
		return func(_, _ string, raw syscall.RawConn) (err error) {
			if prepare != nil {
				must(r, raw.Control(func(fd uintptr) { err = prepare(int(fd), peer) }))
			}
			return err
		}
	}
	ctx, cancel := context.WithTimeout(r.Context(), steeringPatience)
	defer cancel()
	var listener net.Listener
	must(r, r.path.Server.Do(func() (err error) {
		lc := net.ListenConfig{Control: control(r.path.Client.IPv4)}
		lc.SetMultipathTCP(false)
		listener, err = lc.Listen(ctx, "tcp4", netip.AddrPortFrom(r.path.Server.IPv4, 0).String())
		return err
	}))
	defer listener.Close()
	must(r, r.path.Client.Do(func() (err error) {
		ends[0], err = (&net.Dialer{Control: control(r.path.Server.IPv4)}).DialContext(ctx, "tcp4", listener.Addr().String())
		return err
	}))
	r.Cleanup(func() { _ = ends[0].Close() })
	var err error
	ends[1], err = listener.Accept()
	must(r, err)
	r.Cleanup(func() { _ = ends[1].Close() })
	return ends, netip.MustParseAddrPort(listener.Addr().String()).Port()
}

// sendsBy prepares a socket with a congestion control.
func sendsBy(congestion string) func(int, netip.Addr) error {
	return func(fd int, _ netip.Addr) error {
		return unix.SetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION, congestion)
	}
}

// exchange sends from both ends until the test ends, and waits until each has
// received two megabytes.
func (r *rig) exchange(ends [2]net.Conn) {
	r.Helper()
	var running sync.WaitGroup
	var done atomic.Int32
	for _, conn := range ends {
		running.Go(func() {
			for chunk := make([]byte, 1<<16); ; {
				if _, err := conn.Write(chunk); err != nil {
					return
				}
			}
		})
		running.Go(func() {
			if _, err := io.CopyN(io.Discard, conn, 2e6); err == nil {
				done.Add(1)
				_, _ = io.Copy(io.Discard, conn) // until it is closed
			}
		})
	}
	r.Cleanup(func() {
		_, _ = ends[0].Close(), ends[1].Close()
		running.Wait()
	})
	eventually(r, steeringPatience, "data arrives at both ends", func() bool { return done.Load() == 2 })
}

// queueDelay returns a function that any goroutine may call for the delay that
// acnsd reports.
func (r *rig) queueDelay(download bool) func() time.Duration {
	return func() time.Duration {
		s, err := control.Client{Path: r.acnsd.Control}.Router(r.Context())
		if err != nil {
			r.Error(err)
			return 0
		}
		return time.Duration(s.Bottlenecks[map[bool]int{true: 1}[download]].DelayMS * float64(time.Millisecond))
	}
}

// The hosts' windows have a unit of 4 kB, which is more than one segment acknowledges.
// Two full links take much of a core, so this test runs alone.
func TestSteeringGovernsDataBothWays(t *testing.T) {
	eachRigAlone(t, network.PathConfig{NAT: true, Firewall: true}, func(r *rig) {
		r.start(rigSteered)
		ends, port := r.connect(sendsBy("cubic")) // BBR would rest after ten seconds
		r.exchange(ends)
		for _, download := range []bool{false, true} {
			holds(r, "each direction is steered", bothWays,
				useBy(r, rigRate, func() int64 { return int64(r.bottleneck(download).SentBytes) }),
				sampledDelay(r.queueDelay(download)), r.windowAlone(download, port, hasWindow))
		}
		if n, err := r.path.Router.InvalidDrops(); err != nil || n > 0 {
			r.Errorf("the firewall found %d packets invalid (error %v)", n, err)
		}
	})
}

func TestSteeringLeavesSignedConnectionsAlone(t *testing.T) {
	eachRig(t, network.PathConfig{}, func(r *rig) {
		r.start(rigSteered)
		ends, port := r.connect(func(fd int, peer netip.Addr) error {
			key := unix.TCPMD5Sig{Addr: unix.SockaddrStorage{Family: unix.AF_INET}, Keylen: 4, Key: [80]byte{1, 2, 3, 4}}
			copy(key.Addr.Data[2:], peer.AsSlice()) // after the port
			return unix.SetsockoptTCPMD5Sig(fd, unix.IPPROTO_TCP, unix.TCP_MD5SIG, &key)
		})
		r.exchange(ends)
		for _, download := range []bool{false, true} {
			if b, f := r.bottleneck(download), r.flowOf(download, port); f.Mode == "steered" || !strings.Contains(f.NotSteered, "signed") || b.WindowsLowered > 0 {
				r.Errorf("%+v; %+v", f, b)
			}
		}
	})
}
