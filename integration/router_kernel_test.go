package integration

import (
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"regexp"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"acns/internal/lab/network"
	"acns/internal/router/dataplane/nfqueue/nft"
	"acns/internal/router/dataplane/writer"
	"acns/internal/router/qdisc"
)

// loneWAN returns a namespace with an interface that leads nowhere, and a
// connection to its traffic control.
func loneWAN(t *testing.T) (*network.Namespace, *qdisc.Conn, qdisc.Link) {
	t.Helper()
	ns := newNamespace(t, "router")
	// mq needs several queues, which a veth has by default only with several cores.
	feedTool(t, ns, "ip -batch -", "link add wan numtxqueues 2 type veth peer name peer numrxqueues 2", "link set peer up", "link set wan up")
	var conn *qdisc.Conn
	var link qdisc.Link
	must(t, ns.Do(func() (err error) {
		if link, err = qdisc.LinkByName("wan"); err == nil {
			conn, err = qdisc.Dial()
		}
		return err
	}))
	closeAtEnd(t, conn.Close)
	return ns, conn, link
}

func TestRouterRestoresQdiscsExactly(t *testing.T) {
	t.Parallel()
	trees := map[string][]string{
		"default":   nil,
		"pfifo":     {"qdisc add dev wan root pfifo limit 17"},
		"one frame": {"qdisc add dev wan root handle 5: tbf rate 3mbit burst 1514 limit 30000"},
		"peak rate": {"qdisc add dev wan root handle 5: tbf rate 777kbit burst 9001 peakrate 13mbit mtu 1600 limit 30000 overhead 22 mpu 64"},
		"wide rate": {"qdisc add dev wan root handle 5: tbf rate 50gbit burst 1000000 limit 9000000", "qdisc add dev wan parent 5:1 handle 6: pfifo limit 99"},
		"htb": {
			"qdisc add dev wan root handle 1: htb default 20 r2q 7",
			"class add dev wan parent 1: classid 1:9 htb rate 10mbit",
			"class add dev wan parent 1:9 classid 1:2 htb rate 4mbit ceil 9mbit prio 3",
			"class add dev wan parent 1:2 classid 1:20 htb rate 1mbit ceil 8mbit burst 5000",
			"qdisc add dev wan parent 1:20 handle 20: bfifo limit 4321",
		},
		"mq": {"qdisc add dev wan root handle 3: mq", "qdisc add dev wan parent 3:1 handle 4: pfifo limit 5"},
	}
	for _, q := range []string{
		"cake bandwidth 9mbit diffserv4 nat docsis ack-filter", "fq_codel target 7ms limit 500 noecn",
		"fq_pie limit 300 target 9ms", "pie limit 200 ecn", "sfq limit 90 perturb 7", "fq limit 400", "prio bands 4",
	} {
		if kind := strings.Fields(q)[0]; kernelHasQdisc(t, kind) {
			trees[kind] = []string{"qdisc add dev wan root " + q}
		}
	}
	for name, tree := range trees {
		t.Run(name, func(t *testing.T) {
			ns, conn, link := loneWAN(t)
			feedTool(t, ns, "tc -batch -", tree...)
			before, dir := describeQdiscs(t, ns), t.TempDir()
			// Each Shaper is new, as after a crash.
			with := func(do func(*qdisc.Shaper) error) {
				must(t, ns.Do(func() error {
					s, err := qdisc.NewShaper(conn, dir, slog.New(slog.DiscardHandler))
					if err != nil {
						return err
					}
					return do(s)
				}))
			}
			for range 2 {
				with(func(s *qdisc.Shaper) error {
					_, err := s.Shape(link, qdisc.Shape{Rate: 10 * mbit, Express: true})
					return errors.Join(err, s.Keep([]string{"wan"}, nil))
				})
			}
			if shaped := describeQdiscs(t, ns); !strings.Contains(shaped, "qdisc tbf ac5d:") {
				t.Fatalf("not shaped:\n%s", shaped)
			}
			with(func(s *qdisc.Shaper) error { return s.Keep(nil, nil) })
			if after := describeQdiscs(t, ns); after != before {
				t.Errorf("before:\n%s\nafter:\n%s", before, after)
			}
		})
	}
}

// With many interfaces, a queue is read by a request of its own.
func TestRouterReadsAQueueAmongManyInterfaces(t *testing.T) {
	t.Parallel()
	ns, conn, link := loneWAN(t)
	var lines []string
	for i := range 30 {
		lines = append(lines, fmt.Sprintf("link add a%d up type veth peer name b%[1]d", i), fmt.Sprintf("link set b%d up", i))
	}
	feedTool(t, ns, "ip -batch -", append(lines, "link add never type veth")...)
	feedTool(t, ns, "tc -batch -", rigUserTBF)
	q, err := conn.Find(link, 0)
	must(t, err)
	monitor := qdisc.NewMonitor(conn)
	for range 3 {
		if s, err := monitor.Sample(q); err != nil || s.Rate != 10*mbit || s.Burst != 4000 {
			t.Fatalf("read %+v, %v", s, err)
		}
	}
	must(t, ns.Do(func() error {
		s, err := qdisc.NewShaper(conn, t.TempDir(), slog.New(slog.DiscardHandler))
		if err != nil {
			return err
		}
		return s.Keep(nil, nil) // which looks at the interface that has no qdisc yet
	}))
	feedTool(t, ns, "tc qdisc del dev wan root")
	if _, err := monitor.Sample(q); !errors.Is(err, qdisc.ErrNoQueue) {
		t.Errorf("reading a deleted qdisc gives %v", err)
	}
}

func TestRouterForetellsTheClassOfAPacket(t *testing.T) {
	t.Parallel()
	ns, conn, link := loneWAN(t)
	must(t, ns.SetSysctl("net.ipv6.conf.wan.disable_ipv6", "1"))
	feedTool(t, ns, "ip -batch -", "address add 10.1.0.1/16 dev wan", "link set wan arp off")
	feedTool(t, ns, "tc -batch -",
		"qdisc add dev wan root handle 1: htb default 20",
		"class add dev wan parent 1: classid 1:10 htb rate 1gbit quantum 1514",
		"class add dev wan parent 1: classid 1:20 htb rate 1gbit quantum 1514",
		"filter add dev wan parent 1: pref 2 protocol ip u32 match ip dst 10.1.7.0/24 flowid 1:10",
		"filter add dev wan parent 1: pref 1 protocol ip u32 match ip dport 22 0xffff flowid 1:20",
		"filter add dev wan parent 1: pref 1 protocol ip u32 match ip dport 23 0xffff flowid 1:99",
		"filter add dev wan parent 1: pref 3 protocol ipv6 u32 match u32 0 0 flowid 1:10",
	)
	q, err := conn.Find(link, 0x10010)
	must(t, err)
	selector, err := conn.Selector(q)
	must(t, err)
	monitor, entered := qdisc.NewMonitor(conn), 0
	for _, priority := range []uint32{0, 0x10010, 0x10020, 0x10000, 0x10077} {
		for _, to := range []string{"10.1.7.7:80", "10.1.7.7:22", "10.1.7.7:23", "10.1.8.8:80"} {
			dst := netip.MustParseAddrPort(to)
			before, err := monitor.Sample(q)
			must(t, err)
			sendWithPriority(t, ns, dst, priority)
			after, err := monitor.Sample(q)
			must(t, err)
			header := append(append([]byte{0: 0x45, 15: 0}, dst.Addr().AsSlice()...), 0, 0, 0, byte(dst.Port()))
			if got, want := selector.Selects(priority, 0, header), after.Sent > before.Sent; got != want {
				t.Errorf("to %s with priority %#x: foretold %v, but HTB decided %v", to, priority, got, want)
			} else if got {
				entered++
			}
		}
	}
	if entered != 6 {
		t.Errorf("%d packets entered the class, want 6", entered)
	}
	feedTool(t, ns, "tc filter add dev wan parent 1: pref 4 protocol ip u32 match tcp dst 80 0xffff flowid 1:10")
	if _, err := conn.Selector(q); !errors.Is(err, qdisc.ErrOpaque) {
		t.Errorf("a filter with a variable offset gives %v", err)
	}
}

func sendWithPriority(t *testing.T, ns *network.Namespace, to netip.AddrPort, priority uint32) {
	t.Helper()
	must(t, ns.Do(func() error {
		fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		defer unix.Close(fd)
		return errors.Join(
			unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_PRIORITY, int(priority)),
			unix.Sendto(fd, nil, 0, &unix.SockaddrInet4{Addr: to.Addr().As4(), Port: int(to.Port())}),
		)
	}))
}

func TestRouterRulesetIsTheSameAfterAHundredRepairs(t *testing.T) {
	t.Parallel()
	ns, _, link := loneWAN(t)
	spec := nft.Spec{Marks: 0x30, Writes: writer.Everything, Waivers: true, Taps: []nft.Tap{
		{Interface: link.Name, Bridged: true, FirstQueue: 10, Queues: 2}, {Interface: link.Name, Ingress: true, FirstQueue: 12, Queues: 2},
	}}
	var table nft.Table
	closeAtEnd(t, table.Close)
	ensure := func(wantRepair bool) {
		t.Helper()
		must(t, ns.Do(func() error {
			repaired, err := table.Ensure(spec)
			if err == nil && repaired != wantRepair {
				err = fmt.Errorf("repaired is %v", repaired)
			}
			return err
		}))
	}
	ensure(false)
	want := feedTool(t, ns, "nft --terse list ruleset")
	nft := dialNftables(t, ns)
	for range 100 {
		nft.FlushRuleset()
		must(t, nft.Flush())
		ensure(true)
		ensure(false)
	}
	if got := feedTool(t, ns, "nft --terse list ruleset"); got != want || !strings.Contains(got, "table inet acns") {
		t.Errorf("at first:\n%s\nafter the repairs:\n%s", want, got)
	}
	// A saved ruleset is loaded at boot, perhaps before the interface exists.
	// nft cannot read back the xtables target, which this kernel may need.
	saved := regexp.MustCompile(`(chain queue_\d+ \{)[^}]*`).ReplaceAllString(want, "$1\n")
	feedTool(t, newNamespace(t, "booting"), "nft -f -", saved)
}

func TestRouterShaperAdmitsAnAggregateLargerThanItsBuffer(t *testing.T) {
	t.Parallel()
	const segment, segments = 1400, 40
	ns, conn, link := loneWAN(t)
	feedTool(t, ns, "ip -batch -", "address add 10.1.0.1/16 dev wan", "link set wan arp off")
	must(t, ns.Do(func() error {
		s, err := qdisc.NewShaper(conn, t.TempDir(), slog.New(slog.DiscardHandler))
		if err != nil {
			return err
		}
		if _, err := s.Shape(link, qdisc.Shape{Rate: 1000 * mbit, Buffer: 50_000}); err != nil {
			return err
		}
		fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		defer unix.Close(fd)
		return errors.Join(
			unix.SetsockoptInt(fd, unix.IPPROTO_UDP, unix.UDP_SEGMENT, segment),
			unix.Sendto(fd, make([]byte, segments*segment), 0, &unix.SockaddrInet4{Addr: [4]byte{10, 1, 0, 2}, Port: 9}),
		)
	}))
	q, err := conn.Find(link, 0)
	must(t, err)
	if s, err := qdisc.NewMonitor(conn).Sample(q); err != nil || s.Sent+uint64(s.Backlog) < 30*segment {
		t.Errorf("the shaper has taken %+v, %v; want a buffer's worth", s, err)
	}
}
