package integration

import (
	"encoding/binary"
	"errors"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"acns/internal/lab/capture"
	"acns/internal/lab/frame"
	"acns/internal/lab/network"
	"acns/internal/lab/timed"
	"acns/protocol"
)

// Under fraglist GRO each segment of an aggregate keeps its own headers. These tests
// compare the aggregates that enter the router with the segments that leave it.

const (
	// enoughRewrites is the aggregates that a test must see rewritten. A router that
	// reaches only first segments fails on each of them.
	enoughRewrites = 5
	// watchSpan is the length of a capture, in which the rig's link carries 400 packets.
	watchSpan = 500 * time.Millisecond

	// Bursts of six packets of 1,200 bytes, as QUIC sends them, make 12 Mbit/s at this pace.
	overloadPayload, overloadBurst, overloadEvery = 1200, 6, 5 * time.Millisecond
	// acnsd drops a flow that has long ignored its marks. So each lasts only these bytes,
	// which are half a second's, and the next goes to the next port.
	overloadFlow, firstOverloadPort = 720_000, 20_000
)

// rewritable is what the router may change in a packet.
type rewritable struct {
	window uint16
	bits   protocol.Data
}

func rewritableOf(f frame.Frame) rewritable { return rewritable{f.Window(), f.Bits()} }

// place identifies a packet, also behind NAT. The segments of an aggregate have the same
// timestamp, and a segment that is sent again has another.
type place struct{ offset, timestamp uint32 }

func placeOf(f frame.Frame) place {
	if f.Protocol == frame.UDP {
		return place{offset: binary.BigEndian.Uint32(f.Body())}
	}
	return place{f.Seq(), f.Timestamp()}
}

// arrivals returns the packets with data that a port has received.
func arrivals(packets []capture.Packet) (frames []frame.Frame) {
	for _, p := range packets {
		if f, ok := frame.Parse(p.Data); ok && !p.Outgoing && f.Payload > 0 {
			frames = append(frames, f)
		}
	}
	return frames
}

// rewrite is an aggregate, as it entered and as its segments left.
type rewrite struct {
	entered rewritable
	left    []rewritable
}

// watchAggregates returns the aggregates that cross the router within watchSpan.
func (r *rig) watchAggregates(download bool) (seen []rewrite) {
	r.Helper()
	entrance, beyond := r.path.Router.LAN(), r.path.ISP.LAN()
	if download {
		entrance, beyond = r.path.Router.WAN(), r.path.Client.Port()
	}
	stopBeyond, stopEntrance := startCapture(r, beyond), startCapture(r, entrance)
	time.Sleep(watchSpan)
	entered, left := arrivals(stopEntrance()), map[place]frame.Frame{}
	for _, f := range arrivals(stopBeyond()) {
		left[placeOf(f)] = f
	}
	for _, f := range entered {
		w := rewrite{entered: rewritableOf(f)}
		for at, rest := placeOf(f), f.Payload; rest > 0; {
			segment, ok := left[at]
			if !ok {
				break // it was dropped, or is still queued
			}
			w.left = append(w.left, rewritableOf(segment))
			at.offset, rest = at.offset+uint32(segment.Payload), rest-segment.Payload
		}
		if len(w.left) > 1 {
			seen = append(seen, w)
		}
	}
	return seen
}

// reachesEverySegment waits for aggregates whose first segment leaves with some change,
// and checks that their other segments leave with the same headers.
func (r *rig) reachesEverySegment(what string, download bool, changed func(from, to rewritable) bool) {
	r.Helper()
	timed.Mark(r) // a starved router steers nothing, and a starved sender makes no bursts
	var aggregates, rewritten int
	for expired := expiry(steeringPatience); rewritten < enoughRewrites; {
		if expired() {
			r.Fatalf("download %v: only %d of %d aggregates got %s; the flows are %+v", download, rewritten, aggregates, what, r.flows())
		}
		for _, w := range r.watchAggregates(download) {
			if aggregates++; !changed(w.entered, w.left[0]) {
				continue
			}
			rewritten++
			for _, segment := range w.left {
				if segment != w.left[0] {
					r.Fatalf("download %v: not all segments got %s: %+v", download, what, w)
				}
			}
		}
	}
	r.Logf("download %v: %d of %d aggregates got %s", download, rewritten, aggregates, what)
	r.checksumsHold()
}

func lowersWindow(from, to rewritable) bool { return to.window < from.window }
func setsCE(from, to rewritable) bool {
	return from.bits.ECN != protocol.CE && to.bits.ECN == protocol.CE
}

// fallsBack needs both CE set and IP-CMT cleared.
func fallsBack(from, to rewritable) bool {
	return from.bits.Command() == protocol.Normal && to.bits.Command() == protocol.Fallback
}

// The windows of a connection that sends both ways travel in its data, and so in
// aggregates. BBR fills any window that slips through, and acnsd then stops steering it.
func TestFraglistGROKeepsLoweredWindows(t *testing.T) {
	eachRig(t, network.PathConfig{FraglistGRO: true, NAT: true, Firewall: true}, func(r *rig) {
		// At the rig's rate TCP sends in pairs, whose second has PSH and so joins no list.
		// This adds 16 kB to a burst, as a faster link would, and still 4 kB at twice the RTT.
		for _, host := range []*network.Host{r.path.Client, r.path.Server} {
			must(r, host.SetSysctl("net.ipv4.tcp_tso_rtt_log", "13"))
		}
		r.start(rigSteered)
		ends, port := r.connect(sendsBy(bbrOrReno(r)))
		r.exchange(ends)
		for _, download := range []bool{false, true} {
			r.reachesEverySegment("a lower window", download, lowersWindow)
		}
		sent := func() int64 { return int64(r.bottleneck(false).SentBytes + r.bottleneck(true).SentBytes) }
		holds(r, "both directions are steered", bothWays, useBy(r, 2*rigRate, sent),
			sampledDelay(r.queueDelay(false)), resent(linuxSender{ends[0]}), r.windowAlone(false, port, hasWindow),
			sampledDelay(r.queueDelay(true)), resent(linuxSender{ends[1]}), r.windowAlone(true, port, hasWindow))
	})
}

// The segments are made by hand, since at the rig's rate an agent's are seldom merged.
// They take IPv6, because the kernel merges no IPv4 packets that carry IP-CMT.
func TestFraglistGROKeepsCommands(t *testing.T) {
	eachRig(t, network.PathConfig{FraglistGRO: true}, func(r *rig) {
		const checksumAt, noOptions = 16, 5 << 12
		r.start(rigShaped)
		conn := r.openOnClient("ip6:tcp", "::")
		must(r, onSocket(conn, func(fd int) error {
			return errors.Join(
				unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_TCLASS, int(protocol.ECT0)),
				unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_CHECKSUM, checksumAt))
		}))
		r.overload(func(port uint16, offset uint32) error {
			header := struct {
				from, to uint16
				seq, ack uint32
				flags    protocol.TCPFlags
				_        [3]uint16 // the window, the checksum and the urgent pointer
			}{from: port, to: port, seq: offset, flags: noOptions | protocol.ACK | protocol.IPv6CMT}
			segment, _ := binary.Append(nil, binary.BigEndian, header) // fails only on a type without a fixed size
			_, err := conn.WriteTo(append(segment, make([]byte, overloadPayload)...), &net.IPAddr{IP: r.path.Server.IPv6.AsSlice()})
			return err
		})
		r.reachesEverySegment("a fallback", false, fallsBack)
	})
}

func TestFraglistGROKeepsMarksOnDatagrams(t *testing.T) {
	eachRig(t, network.PathConfig{FraglistGRO: true, NAT: true}, func(r *rig) {
		r.start(rigShaped)
		conn := r.openOnClient("udp4", ":0")
		must(r, onSocket(conn, func(fd int) error { return unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_TOS, int(protocol.ECT0)) }))
		r.overload(func(port uint16, offset uint32) error {
			datagram := make([]byte, overloadPayload)
			binary.BigEndian.PutUint32(datagram, offset)
			_, err := conn.WriteTo(datagram, &net.UDPAddr{IP: r.path.Server.IPv4.AsSlice(), Port: int(port)})
			return err
		})
		r.reachesEverySegment("CE", false, setsCE)
	})
}

func (r *rig) openOnClient(kind, address string) (conn net.PacketConn) {
	r.Helper()
	must(r, r.path.Client.Do(func() (err error) {
		conn, err = (&net.ListenConfig{}).ListenPacket(r.Context(), kind, address)
		return err
	}))
	closeAtEnd(r, conn.Close)
	return conn
}

// overload sends bursts until the test ends, a little faster than the link, so that acnsd
// marks them. Nothing listens for them. send is given the offset of a packet's payload.
func (r *rig) overload(send func(port uint16, offset uint32) error) {
	var sending sync.WaitGroup
	r.Cleanup(sending.Wait)
	sending.Go(func() {
		var offset uint32
		for tick := time.Tick(overloadEvery); r.Context().Err() == nil; <-tick {
			for range overloadBurst {
				if err := send(firstOverloadPort+uint16(offset/overloadFlow), offset); err != nil {
					r.Error(err)
					return
				}
				offset += overloadPayload
			}
		}
	})
}

// checksumsHold checks that neither end has received a wrong checksum.
func (r *rig) checksumsHold() {
	r.Helper()
	for _, host := range []*network.Host{r.path.Client, r.path.Server} {
		// The file has a line of names and then one of values for each protocol.
		var names []string
		for line := range strings.Lines(feedTool(r, host.Namespace, "cat /proc/self/net/snmp")) {
			values := strings.Fields(line)
			if i := slices.Index(names, "InCsumErrors"); i >= 0 && values[i] != "0" {
				r.Errorf("%s counts wrong checksums: %s %s", host.Name(), values[0], values[i])
			}
			names = values
		}
	}
}
