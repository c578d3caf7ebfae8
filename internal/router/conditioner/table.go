package conditioner

import (
	"encoding/binary"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"acns/flowtable"
	"acns/internal/router/conditioner/steer"
	"acns/internal/router/conditioner/stopwatch"
	"acns/marker"
)

// The program writes the table while this file reads it. Each word is whole, but
// two may be a packet apart, which the law takes for noise.

// Now returns the time by the program's clock.
func Now() time.Duration {
	var t unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &t) // cannot fail for this clock
	return time.Duration(t.Nano())
}

func ticks(t time.Duration) uint32 { return uint32(t >> tickShift) }

// timeOf returns the time nearest to now that has the given ticks.
func timeOf(t uint32, now time.Duration) time.Duration {
	return (now>>tickShift - time.Duration(int32(ticks(now)-t))) << tickShift
}

// since returns how long ago a time in long ticks was.
func since(t uint32, now time.Duration) time.Duration {
	return max(time.Duration(int32(uint32(now>>longTickShift)-t)), 0) << longTickShift
}

// costOf returns a rate as the program takes it.
func costOf(rate marker.Rate) uint32 {
	const slowest = 64 // keeps the cost within 32 bits
	return uint32(max(uint64(time.Second)*costScale/uint64(max(rate, slowest)), 1))
}

// wireKey returns the key of one of the connection's flows, as on the interface.
func (c *bpfConnection) wireKey(dir direction) flowtable.Key {
	address := func(words [4]uint32) (b [16]byte) {
		for i, word := range words {
			binary.NativeEndian.PutUint32(b[4*i:], word)
		}
		return b
	}
	k := flowtable.Key{
		Src: address(c.Key.Src.Words), SrcPort: c.Key.SrcPort,
		Dst: address(c.Key.Dst.Words), DstPort: c.Key.DstPort,
		Protocol: uint8(c.Key.Protocol),
	}
	if dir == ingress {
		k.Src, k.SrcPort, k.Dst, k.DstPort = k.Dst, k.DstPort, k.Src, k.SrcPort
	}
	return k
}

// withInside returns key with the end on this side of the interface replaced.
func withInside(key flowtable.Key, dir direction, inside netip.AddrPort) flowtable.Key {
	if dir == egress {
		key.Src, key.SrcPort = inside.Addr().As16(), inside.Port()
	} else {
		key.Dst, key.DstPort = inside.Addr().As16(), inside.Port()
	}
	return key
}

// path returns what is known of the way of one of the connection's flows.
func (c *bpfConnection) path(dir direction) steer.Path {
	f := &c.Flows[dir]
	if state(c.State) == notTCP {
		return steer.Path{}
	}
	const usualSegment = 1460
	p := steer.Path{
		SenderSide:   time.Duration(c.SideRtt[dir]) << tickShift,
		ReceiverSide: time.Duration(c.SideRtt[dir.opposite()]) << tickShift,
		Segment:      uint32(f.Segment), WindowUnit: 1 << f.Scale,
		Timestamps: f.Tsval.At != 0 && c.Flows[dir.opposite()].Tsval.At != 0,
	}
	if p.Segment == 0 {
		p.Segment = usualSegment
	}
	if p.Timestamps {
		const option = 12
		p.Segment -= option
	}
	return p
}

// progress returns the counters of one of the connection's flows.
func (c *bpfConnection) progress(dir direction, now time.Duration) steer.Progress {
	f, back := &c.Flows[dir], &c.Flows[dir.opposite()]
	stamp := func(value, at uint32) stopwatch.Stamp { return stopwatch.Stamp{Value: value, At: timeOf(at, now)} }
	p := steer.Progress{
		Bytes: f.Bytes, Resent: uint32(f.Resent), Finished: f.Finished || c.Closed,
		Sent: stamp(f.Sent.Value, f.Sent.At), Acked: stamp(f.Acked.Value, f.Acked.At),
		TSval: stamp(back.Tsval.Value, back.Tsval.At), TSecr: stamp(f.Tsecr.Value, f.Tsecr.At),
	}
	p.Edge = p.Acked.Value
	if state(c.State) == steerable {
		p.Edge, p.ReceiverEdge, p.Allowed = p.Acked.Value+f.Given, p.Acked.Value+f.Offered, f.Allowed
	}
	return p
}

// whyNotSteered returns what keeps a TCP flow from being steered, or "".
func (c *bpfConnection) whyNotSteered(dir direction) string {
	if c.Flows[dir].IgnoresWindow {
		return "the sender ignores its window"
	}
	return map[state]string{
		midstream: "its handshake was not seen",
		opening:   "its handshake is not complete",
		signed:    "its segments are signed",
		multipath: "it is MPTCP with a second path",
		oneWay:    "some of its packets take another way",
		malformed: "its handshake has malformed options",
	}[state(c.State)]
}
