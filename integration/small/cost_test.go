//go:build guest

package small

import (
	"flag"
	"fmt"
	"io"
	"os"
	"regexp"
	"strconv"
	"testing"
	"text/tabwriter"
	"time"

	"github.com/vishvananda/netlink"

	"acns/internal/lab/network"
)

// The guest also runs both hosts and the modem, and must not be full.
var costMbit = flag.Float64("mbit", 15, "the modem's rate in TestCost, in Mbit/s")

const (
	// routerSpeed is the instructions a second of a core of 880 MHz, as in
	// MediaTek's MT7621, if it finishes one in every cycle.
	routerSpeed = 880e6
	// guestSpeed is the instructions in a second of the guest's clock.
	guestSpeed = 1e9
	// nearlyFull is the load from which packets wait for the processor, and are
	// then handled in batches that cost less.
	nearlyFull = 0.9
	// counted is short, since the count is exact and a second can take the host twenty.
	counted = 2 * time.Second
)

// work is what the whole guest did in a second, on average.
type work struct {
	instructions float64
	packets      float64 // through the router's WAN port, both ways
	service
}

func (w work) perPacket() float64 { return w.instructions / w.packets }

// TestCost counts the instructions that acnsd adds to the same traffic without it.
// What a router spends anyway is what a second router in the path adds.
func TestCost(t *testing.T) {
	inGuest(t, func() {
		var plain, twoRouters work
		for routers, w := range []*work{&plain, &twoRouters} {
			if !t.Run(fmt.Sprint("routers=", routers+1), func(t *testing.T) { *w = measure(t, newHome(t, *costMbit*1e6, routers+1)) }) {
				return
			}
		}
		var rows []row
		for _, auto := range []bool{false, true} {
			for _, dataplane := range dataplanes {
				s := setup{dataplane, auto}
				t.Run(s.String(), func(t *testing.T) {
					h := newHome(t, *costMbit*1e6, 1)
					h.startDaemon(t, s, "")
					w := measure(t, h)
					if h.wantGoverned(t, w.service); !t.Failed() {
						rows = append(rows, row{s, w})
					}
				})
			}
		}
		must(t, report(t.Output(), plain, twoRouters.perPacket()-plain.perPacket(), rows))
	}, fmt.Sprint("-mbit=", *costMbit))
}

func measure(t *testing.T, h *home) work {
	h.startTraffic(t)
	began, idle, packets := time.Now(), idleTime(t), crossed(t, h.Router.WAN())
	s := h.watch(t, counted)
	elapsed, idle, packets := time.Since(began), idleTime(t)-idle, crossed(t, h.Router.WAN())-packets
	load := 1 - idle.Seconds()/elapsed.Seconds()
	t.Logf("%.0f packets a second keep the guest %.1f%% busy", float64(packets)/elapsed.Seconds(), 100*load)
	if load > nearlyFull {
		t.Errorf("the guest's processor is %.0f%% busy: lower -mbit", 100*load)
	}
	return work{load * guestSpeed, float64(packets) / elapsed.Seconds(), s}
}

var idleLine = regexp.MustCompile(`\.idle_sleeptime *: (\d+) nsecs`)

// idleTime returns how long the one processor has slept. The kernel reads its clock
// for this whenever a sleep begins or ends, so interrupts count as work.
func idleTime(t *testing.T) time.Duration {
	timers, err := os.ReadFile("/proc/timer_list")
	must(t, err)
	found := idleLine.FindSubmatch(timers)
	if found == nil {
		t.Fatal("/proc/timer_list has no idle_sleeptime: boot a kernel that still prints it, such as 6.12, with CONFIG_NO_HZ_COMMON")
	}
	ns, err := strconv.ParseInt(string(found[1]), 10, 64)
	must(t, err)
	return time.Duration(ns)
}

func crossed(t *testing.T, p network.Port) (packets uint64) {
	must(t, p.NS.WithLink(p.Name, func(l netlink.Link) error {
		packets = l.Attrs().Statistics.RxPackets + l.Attrs().Statistics.TxPackets
		return nil
	}))
	return packets
}

type row struct {
	setup setup
	work
}

// report prints the rows. forwarding is a plain router's instructions for a packet.
func report(to io.Writer, plain work, forwarding float64, rows []row) error {
	w := tabwriter.NewWriter(to, 0, 0, 2, ' ', tabwriter.AlignRight)
	fmt.Fprintf(w, "%d downloads and a call at %g Mbit/s. Packets are counted both ways, ACKs included.\n", downloads, *costMbit)
	fmt.Fprintln(w, "\tuse, %\tcall's p95, ms\tpackets/s\tguest busy, %\tadded instructions/packet\testimate for 880 MHz, Mbit/s\t")
	line := func(name string, r work) {
		added := r.perPacket() - plain.perPacket()
		fmt.Fprintf(w, "%s\t%.0f\t%.1f\t%.0f\t%.1f\t%.0f\t%.0f\t\n", name, 100*r.use, r.callDelay.Seconds()*1e3, r.packets,
			100*r.instructions/guestSpeed, added, r.use**costMbit*routerSpeed/((forwarding+added)*r.packets))
	}
	line("no acnsd", plain)
	for _, r := range rows {
		line(r.setup.String(), r.work)
	}
	fmt.Fprintf(w, "Forwarding with NAT takes %.0f instructions a packet. The estimate is not a measurement: it is the rate\n", forwarding)
	fmt.Fprintln(w, "at which that and the added work would fill one core, at one instruction a cycle and with no driver.")
	fmt.Fprintln(w, "It takes all the added work to grow with the rate. Another -mbit shows how much does not.")
	return w.Flush()
}
