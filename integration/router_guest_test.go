//go:build guest

package integration

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"acns/internal/lab/network"
	"acns/internal/lab/traffic"
	"acns/internal/router/conditioner"
	"acns/internal/router/loop"
	"acns/internal/router/qdisc"
)

// These tests need flow offload, VLANs, IPsec and qdiscs that only a
// distribution's kernel has. `acnslab vm test` runs them.

func (r *rig) offload() {
	r.Helper()
	r.nft(`table inet fast {
		flowtable paths { hook ingress priority 0; devices = { lan, wan }; }
		chain forward { type filter hook forward priority 0; flow add @paths; }
	}`)
}

// carried returns the bytes that a second of the transfer delivers, and those
// that the first bottleneck judges and sends meanwhile.
func (r *rig) carried() (received, judged, sent uint64) {
	r.Helper()
	before, at := r.status().Bottlenecks[0], r.bulk.Received()
	time.Sleep(time.Second)
	after := r.status().Bottlenecks[0]
	return uint64(r.bulk.Received() - at), after.Bytes - before.Bytes, after.SentBytes - before.SentBytes
}

func TestRouterBesideFlowOffload(t *testing.T) {
	eachRig(t, network.PathConfig{NAT: true}, func(r *rig) {
		r.offload()
		r.start(rigShaped)
		r.load(upload(r.path))
		if r.dataplane == "nfqueue" {
			r.problem("flow offload")
			return
		}
		r.governed("with offload")
		inside := func(when string) {
			r.Helper()
			for _, f := range r.flows() {
				if f.Protocol == "tcp" && f.Source.Addr() == r.path.Client.IPv4 {
					return
				}
			}
			r.Errorf("%s: no flow has the inside address: %+v", when, r.flows())
		}
		must(r, r.acnsd.Reload(r.config(rigShaped+"rules: [{port: 9, priority: 5}]\n")))
		eventually(r, rigRecovery, "the reload is done", func() bool { return strings.Contains(r.acnsd.Log(), "reloaded") })
		r.flowing("after a reload")
		inside("after a reload")
		must(r, r.acnsd.Stop())
		startDaemon(r, r.acnsd)
		r.flowing("after a restart")
		inside("older than acnsd")
	})
}

func TestRouterNamesAFlowtableBelowItsVLAN(t *testing.T) {
	eachRig(t, network.PathConfig{}, func(r *rig) {
		for ns, port := range map[*network.Namespace]string{r.path.Router.Namespace: "wan", r.path.ISP.Namespace: "lan"} {
			feedTool(r, ns, "ip -batch -", "link add vlan7 link "+port+" up type vlan id 7")
			moveAddresses(r, ns, port, "vlan7")
		}
		must(r, r.path.ISP.WAN().Shape(network.Queue{Rate: 20 * mbit, Buffer: 100_000})) // to bound the load
		r.start("bottlenecks: [{interface: vlan7, rate: 10mbit}]\n")
		r.problem("")
		r.offload()
		r.load(upload(r.path))
		r.problem("take wan out of the flowtable")
		received, judged, sent := r.carried()
		r.Logf("%d bytes arrived, %d were judged and %d shaped", received, judged, sent)
		if out, err := runByShell(r, r.acnsd, `"$@"`, "check"); err == nil || !strings.Contains(out, "past vlan7") {
			r.Errorf("check ended with %v:\n%s", err, out)
		}
	})
}

func TestAVLANsTagsCarryThePacketsOwnPriorities(t *testing.T) {
	eachRig(t, network.PathConfig{}, func(r *rig) {
		for ns, port := range map[*network.Namespace]string{r.path.Router.Namespace: "wan", r.path.ISP.Namespace: "lan"} {
			feedTool(r, ns, "ip -batch -", "link add vlan7 link "+port+" up type vlan id 7 egress-qos-map 0:3 6:6")
			moveAddresses(r, ns, port, "vlan7")
		}
		feedTool(r, r.path.ISP.Namespace, "nft -f -", `table netdev tags {
			set seen { typeof udp dport . vlan pcp; flags dynamic; }
			chain in { type filter hook ingress device lan priority 0; vlan id 7 udp dport 7000-7007 add @seen { udp dport . vlan pcp }; }
		}`)
		r.start("bottlenecks: [{interface: vlan7, rate: 10mbit}]\n")
		r.load(upload(r.path))
		r.awaitOwnLanes()
		for _, priority := range []int{0, 6} {
			must(r, r.path.Router.Do(func() error {
				fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM, 0)
				if err != nil {
					return err
				}
				to := &unix.SockaddrInet4{Addr: r.path.Server.IPv4.As4(), Port: 7000 + priority}
				return errors.Join(unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_PRIORITY, priority), unix.Sendto(fd, []byte{0}, 0, to), unix.Close(fd))
			}))
		}
		r.await("both datagrams have their tags", func() string {
			seen := feedTool(r, r.path.ISP.Namespace, "nft -f -", "list set netdev tags seen")
			return unless(strings.Contains(seen, "7000 . 3") && strings.Contains(seen, "7006 . 6"), "%s", seen)
		})
	})
}

// conditionedDownloads puts a conditioner of the test's own on the WAN port. What it
// returns lists the protocols of the flows that this has seen.
func (r *rig) conditionedDownloads() func() []uint8 {
	r.Helper()
	c, err := conditioner.New(1024)
	must(r, err)
	closeAtEnd(r, c.Close)
	must(r, r.path.Router.Do(func() error {
		link, err := qdisc.LinkByName("wan")
		if err == nil {
			_, err = c.Attach(link)
		}
		return err
	}))
	return func() (protocols []uint8) {
		now := conditioner.Now()
		for _, e := range c.Entries(now, loop.Download) {
			protocols = append(protocols, e.Connection(now).Wire.Protocol)
		}
		return protocols
	}
}

func TestRouterCountsIPsecOnce(t *testing.T) {
	eachRig(t, network.PathConfig{NoOffloads: true}, func(r *rig) {
		address := func(ns *network.Namespace, device string) string {
			a, _, _ := strings.Cut(strings.Fields(feedTool(r, ns, "ip -4 -brief address show dev "+device))[2], "/")
			return a
		}
		near, far := address(r.path.Router.Namespace, "wan"), address(r.path.ISP.Namespace, "lan")
		for _, way := range []struct {
			from, to *network.Namespace
			tunnel   string
			inner    string
		}{
			{r.path.Router.Namespace, r.path.ISP.Namespace, "src " + near + " dst " + far, fmt.Sprint("src ", r.path.Client.IPv4, " dst ", r.path.Server.IPv4)},
			{r.path.ISP.Namespace, r.path.Router.Namespace, "src " + far + " dst " + near, fmt.Sprint("src ", r.path.Server.IPv4, " dst ", r.path.Client.IPv4)},
		} {
			state := "xfrm state add " + way.tunnel + ` proto esp spi 7 mode tunnel enc cipher_null "" auth sha256 0x` + strings.Repeat("ab", 16)
			policy := "xfrm policy add " + way.inner + " dir %s tmpl " + way.tunnel + " proto esp mode tunnel"
			feedTool(r, way.from, "ip -batch -", state, fmt.Sprintf(policy, "out"))
			feedTool(r, way.to, "ip -batch -", state, fmt.Sprintf(policy, "fwd"))
		}
		r.start(rigBothWays)
		flows := r.conditionedDownloads()
		defer func() {
			if protocols := flows(); !slices.Contains(protocols, unix.IPPROTO_ESP) || slices.Contains(protocols, unix.IPPROTO_UDP) {
				r.Errorf("the conditioner counted flows of the protocols %d", protocols)
			}
		}()
		for i, ends := range []traffic.Ends{upload(r.path), {Client: r.path.Server, Server: r.path.Client}} {
			s := startUDP(r, traffic.UDP{Ends: ends, Size: 1000, Interval: 5 * time.Millisecond})
			eventually(r, rigRecovery, "datagrams arrive", func() bool { _, received := s.Counts(); return received >= 200 })
			s.Stop()
			sent, _ := s.Counts()
			if b := r.status().Bottlenecks[i]; b.SentBytes > uint64(sent)*1500 {
				r.Errorf("%s shaped %d bytes of %d datagrams", b.Name, b.SentBytes, sent)
			}
			if judged := r.status().Bottlenecks[i].Packets; judged < uint64(sent)*9/10 || judged > uint64(sent)*5/4 {
				r.Errorf("bottleneck %d judged %d packets of %d", i, judged, sent)
			}
		}
	})
}

// PPP's txqueuelen is 3, which says nothing of these qdiscs.
func TestRouterReadsTheBufferOfAWatchedQdisc(t *testing.T) {
	t.Parallel()
	const frame = 1514
	for q, want := range map[string]uint32{
		"cake bandwidth 9mbit": 2 << 20, "cake memlimit 600000": 300_000, "sfq limit 90": 90 * frame,
		"pie limit 200": 200 * frame, "fq_pie limit 300": 300 * frame, "netem limit 70": 70 * frame, "pfifo_fast": 3 * frame,
	} {
		ns, conn, link := loneWAN(t)
		feedTool(t, ns, "ip link set wan txqueuelen 3")
		feedTool(t, ns, "tc qdisc add dev wan root "+q)
		must(t, ns.Do(func() (err error) {
			link, err = qdisc.LinkByName("wan")
			return err
		}))
		if found, err := conn.Find(link, 0); err != nil || found.Limit != want {
			t.Errorf("%s holds %d bytes, not %d: %v", q, found.Limit, want, err)
		}
	}
}
