//go:build guest

package small

import (
	"cmp"
	"fmt"
	"os/exec"
	"slices"
	"testing"
	"time"

	"github.com/prometheus/procfs"

	"acns/internal/lab/capacity"
	"acns/internal/lab/daemon"
	"acns/internal/lab/network"
	"acns/internal/lab/traffic"
	"acns/internal/lab/vm"
	"acns/internal/status"
	"acns/internal/status/control"
	"acns/marker"
)

const (
	rtt       = 30 * time.Millisecond
	downloads = 3
	// Downloads settle within two seconds, and within five if acnsd must find the rate.
	settling, finding = 2 * time.Second, 5 * time.Second
	// batch spares the guest most of the receivers' wake-ups, and blurs the bytes
	// that they count in a run by 2% at most.
	batch = 32 << 10
	// fixedShare is the part of a link's rate that `acnsd init` tells users to give.
	fixedShare = 0.95
)

// home is downloads and a call that cross masquerade, a firewall and a bloated modem.
type home struct {
	*network.Path
	downBPS, upBPS float64
	setup          setup
	acnsd          *daemon.Daemon // nil until it is started
	transfers      []*traffic.Transfer
	call           *traffic.Stream
}

// setup is how acnsd is run.
type setup struct {
	dataplane string
	auto      bool
}

func (s setup) String() string {
	if s.auto {
		return s.dataplane + ",auto"
	}
	return s.dataplane + ",fixed"
}

// newHome builds a network whose routers, in a row, all translate and filter.
func newHome(t *testing.T, downBPS float64, routers int) *home {
	modem := func(bps float64) *network.Modem {
		return &network.Modem{Capacity: capacity.Steady(marker.Rate(bps / 8)), Buffer: uint32(bps / 8 / 2)} // half a second
	}
	h := &home{downBPS: downBPS, upBPS: downBPS / 2}
	var err error
	h.Path, err = network.NewPath(network.PathConfig{
		RTT: rtt, Routers: routers, NAT: true, Firewall: true, DownModem: modem(h.downBPS), UpModem: modem(h.upBPS),
	})
	must(t, err)
	t.Cleanup(func() { must(t, h.Close()) })
	for _, r := range h.Routers[1:] {
		must(t, r.DropInvalid())
		must(t, r.WAN().Masquerade())
	}
	return h
}

// startDaemon runs acnsd on what its init prints, and on further lines.
func (h *home) startDaemon(t *testing.T, s setup, more string) {
	const binary = vm.BinDir + "/" + daemon.Router
	args := []string{"init"}
	if !s.auto {
		args = append(args, fmt.Sprintf("--rate=%.0fkbit", fixedShare*h.upBPS/1e3), fmt.Sprintf("--download=%.0fkbit", fixedShare*h.downBPS/1e3))
	}
	draft, err := h.Router.Run(exec.CommandContext(t.Context(), binary, args...))
	must(t, err)
	h.setup = s
	began, spare := time.Now(), availableMB(t)
	h.acnsd, err = daemon.Start(t.Context(), h.Router.Namespace, binary, draft+"dataplane: "+s.dataplane+"\n"+more)
	must(t, err)
	t.Logf("acnsd started in %.1f s; of %.0f MB that were available, %.0f are left", time.Since(began).Seconds(), spare, availableMB(t))
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(h.acnsd.Log())
		}
		must(t, h.acnsd.Close())
	})
}

func availableMB(t *testing.T) float64 {
	fs, err := procfs.NewDefaultFS()
	must(t, err)
	memory, err := fs.Meminfo()
	must(t, err)
	return float64(*memory.MemAvailableBytes) / 1e6
}

func (h *home) control() control.Client { return control.Client{Path: h.acnsd.Control} }

// startTraffic returns when the traffic has had time to settle.
func (h *home) startTraffic(t *testing.T) {
	ends := traffic.Ends{Client: h.Client, Server: h.Server, Download: true}
	for range downloads {
		transfer, err := traffic.StartTCP(t.Context(), traffic.TCP{Ends: ends, Congestion: "cubic", Batch: batch})
		must(t, err)
		t.Cleanup(func() { must(t, transfer.Close()) })
		h.transfers = append(h.transfers, transfer)
	}
	var err error
	h.call, err = traffic.StartUDP(t.Context(), traffic.UDP{Ends: ends, Size: 200, Interval: 20 * time.Millisecond})
	must(t, err)
	t.Cleanup(h.call.Close)
	if h.setup.auto {
		time.Sleep(finding)
	} else {
		time.Sleep(settling)
	}
}

// service is what the home's users got.
type service struct {
	use       float64       // of the modem's rate, by the downloads
	callDelay time.Duration // the 95th percentile, beyond the path's own
}

func (h *home) watch(t *testing.T, d time.Duration) service {
	received := func() (bytes int64) {
		for _, transfer := range h.transfers {
			bytes += transfer.Received()
		}
		return bytes
	}
	began, before := time.Now(), received()
	time.Sleep(d)
	use := float64(received()-before) * 8 / time.Since(began).Seconds() / (h.downBPS * 1448 / 1514)
	arrivals := h.call.Arrivals(began)
	if len(arrivals) == 0 {
		t.Fatal("nothing of the call arrived")
	}
	slices.SortFunc(arrivals, func(a, b traffic.Arrival) int { return cmp.Compare(a.Delay, b.Delay) })
	return service{use, (arrivals[len(arrivals)*95/100].Delay - rtt/2).Round(100 * time.Microsecond)}
}

// wantGoverned checks the service, by which means acnsd gives it, and that acnsd
// sees through NAT to the client.
func (h *home) wantGoverned(t *testing.T, s service) {
	t.Helper()
	t.Logf("the downloads use %.0f%% of the link, and the call's p95 is %v", 100*s.use, s.callDelay)
	if s.use < 0.85 || s.callDelay > 40*time.Millisecond {
		t.Error("the link is not both full and quick")
	}
	state, err := h.control().Router(t.Context())
	must(t, err)
	down := state.Bottlenecks[1]
	if down.Problem+down.NoSteering+down.NoExpress+down.NoAuto != "" {
		t.Errorf("got %+v", down)
	}
	if estimate := float64(down.EstimateBPS); h.setup.auto {
		t.Logf("the estimate is %.2f of %.0f Mbit/s", estimate/1e6, h.downBPS/1e6)
		if estimate < 0.8*h.downBPS || estimate > 1.2*h.downBPS {
			t.Errorf("got %+v", down)
		}
	}
	flows, err := h.control().Flows(t.Context(), 0)
	must(t, err)
	var steered, express int
	for _, f := range flows {
		switch {
		case f.Bottleneck != down.Name || f.Destination.Addr() != h.Client.IPv4:
		case f.Mode == "steered":
			steered++
		case f.Protocol == "udp" && f.Lane == status.ExpressLane:
			express++
		}
	}
	if steered != downloads || express != 1 {
		t.Errorf("to %v, %d flows are steered and %d calls express, in %+v", h.Client.IPv4, steered, express, flows)
	}
}
