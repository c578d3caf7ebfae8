package ebpf

import (
	"errors"
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"acns/config"
	"acns/internal/lab/network"
	"acns/internal/lab/roottest"
	"acns/internal/router/dataplane"
	"acns/marker"
	"acns/protocol"
)

func mustStart(t *testing.T, cfg config.Router, b config.Bottleneck) *filter {
	t.Helper()
	g, err := start(cfg, b)
	must(t, err)
	t.Cleanup(func() { must(t, g.Close()) })
	f, ok := g.(*filter)
	if !ok {
		t.Fatalf("start returned a %T", g)
	}
	return f
}

// attachTo attaches g to a device of ns, and returns whether that was a repair.
func attachTo(t *testing.T, g *filter, ns *network.Namespace, device string, headerLen int) (repaired bool) {
	t.Helper()
	must(t, ns.WithLink(device, func(l netlink.Link) (err error) {
		repaired, err = g.Attach(dataplane.Device{Index: l.Attrs().Index, MTU: l.Attrs().MTU, HeaderLen: headerLen})
		return err
	}))
	return repaired
}

// tunnel is a raw-IP device in a namespace of its own.
type tunnel struct {
	*network.Namespace
	device *netlink.Tuntap
}

func (tun *tunnel) create(t *testing.T) {
	t.Helper()
	tun.device = &netlink.Tuntap{
		LinkAttrs: netlink.LinkAttrs{Name: "tun"}, Mode: netlink.TUNTAP_MODE_TUN,
		Flags: netlink.TUNTAP_NO_PI, Queues: 1, NonPersist: true,
	}
	must(t, tun.Do(func() error { return netlink.LinkAdd(tun.device) }))
	must(t, tun.SetUp("tun", true))
	must(t, network.Port{NS: tun.Namespace, Name: "tun"}.AddAddress(netip.MustParsePrefix("10.9.0.1/24")))
}

// send sends an ECN-capable datagram into the tunnel.
func (tun *tunnel) send(t *testing.T) {
	t.Helper()
	must(t, tun.Do(func() error {
		fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		defer unix.Close(fd)
		if err := unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_TOS, int(protocol.ECT0)); err != nil {
			return err
		}
		if err := unix.Bind(fd, &unix.SockaddrInet4{Port: 9}); err != nil {
			return err
		}
		return unix.Sendto(fd, make([]byte, 1000), 0, &unix.SockaddrInet4{Addr: [4]byte{10, 9, 0, 2}, Port: 9})
	}))
}

func newTunnel(t *testing.T) *tunnel {
	t.Helper()
	roottest.Require(t)
	ns, err := network.NewNamespace("tcx")
	must(t, err)
	tun := &tunnel{Namespace: ns}
	tun.create(t)
	t.Cleanup(func() {
		must(t, tun.device.Fds[0].Close())
		must(t, ns.Close())
	})
	return tun
}

func TestMarksOnARawIPDevice(t *testing.T) {
	t.Parallel()
	tun := newTunnel(t)
	g := mustStart(t, testConfig(), config.Bottleneck{})
	attachTo(t, g, tun.Namespace, "tun", 0)
	buf := make([]byte, 1500)
	for range 5000 {
		before := g.Traffic()
		g.Observe(func() dataplane.Reading {
			return dataplane.Reading{Queue: marker.Queue{Backlog: 200_000, Limit: 1_000_000, Rate: mbit}}
		})
		tun.send(t)
		time.Sleep(ms)
		if g.Traffic().Dropped > before.Dropped {
			continue
		}
		n := 0
		for n != 1028 { // IPv6 has things of its own to say
			var err error
			must(t, tun.device.Fds[0].SetReadDeadline(time.Now().Add(10*time.Second)))
			n, err = tun.device.Fds[0].Read(buf)
			must(t, err)
		}
		if marked, ce := g.Traffic().Marked > before.Marked, buf[1] == 3; marked != ce || !net.IP(buf[16:20]).Equal(net.IPv4(10, 9, 0, 2)) {
			t.Fatalf("marked %v: %x", marked, buf[:28])
		} else if marked {
			return
		}
	}
	t.Errorf("nothing was marked: %+v", g.Traffic())
}

func TestAttachmentIsKeptAndMended(t *testing.T) {
	t.Parallel()
	tun, cfg := newTunnel(t), testConfig()
	g := mustStart(t, cfg, config.Bottleneck{})
	expect := func(when string, seen bool) {
		t.Helper()
		before := g.Traffic().Bytes
		tun.send(t)
		// More would mean that the program is attached twice.
		if got := (g.Traffic().Bytes - before) / 1000; (got == 1) != seen || got > 1 {
			t.Fatalf("%s: the datagram was seen %d times", when, got)
		}
	}
	attach := func(when string, repair bool) {
		t.Helper()
		if got := attachTo(t, g, tun.Namespace, "tun", 0); got != repair {
			t.Errorf("%s: repaired is %v", when, got)
		}
		expect(when, true)
	}
	expect("before Attach", false)
	attach("at first", false)
	attach("again", false)

	cfg.MaxFlows++
	must(t, g.Configure(cfg, config.Bottleneck{}))
	expect("after a reload", true)

	must(t, tun.WithLink("tun", func(l netlink.Link) error {
		attached, err := link.QueryPrograms(link.QueryOptions{Target: l.Attrs().Index, Attach: ebpf.AttachTCXEgress})
		if err != nil {
			return err
		}
		id, _ := attached.Programs[0].LinkID()
		ours, err := link.NewFromID(id)
		if err != nil {
			return err
		}
		return errors.Join(ours.Detach(), ours.Close())
	}))
	expect("detached by another", false)
	attach("mended", true)

	must(t, tun.device.Fds[0].Close())
	cfg.MaxFlows++
	must(t, g.Configure(cfg, config.Bottleneck{}))
	tun.create(t)
	attach("with a new index", false)

	_, err := g.Attach(dataplane.Device{})
	must(t, err)
	expect("with no link", false)
}
