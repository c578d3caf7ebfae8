package packet

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"acns/flowtable"
	"acns/internal/lab/packettest"
	"acns/marker"
	"acns/protocol"
)

var (
	src4, dst4 = netip.MustParseAddrPort("192.0.2.1:1000"), netip.MustParseAddrPort("192.0.2.2:2000")
	src6, dst6 = netip.MustParseAddrPort("[2001:db8::1]:1000"), netip.MustParseAddrPort("[2001:db8::2]:2000")
	request    = protocol.Data{ECN: protocol.ECT0, CMT: true}
)

type decodeCase struct {
	name      string
	spec      packettest.Spec
	spoil     func([]byte)
	headerLen uint32
	ports     bool
}

func decodeCases() []decodeCase {
	v4 := func(s packettest.Spec) packettest.Spec {
		s.Src, s.Dst, s.DSCP, s.Bits, s.Flags, s.Payload = src4, dst4, 46, request, protocol.ACK, 1000
		return s
	}
	v6 := func(number uint8, extensions ...uint8) packettest.Spec {
		s := v4(packettest.Spec{Protocol: number, Extensions: extensions})
		s.Src, s.Dst = src6, dst6
		return s
	}
	tcp4 := v4(packettest.Spec{Protocol: TCP})
	return []decodeCase{
		{"TCP", tcp4, nil, 52, true},
		{"UDP", v4(packettest.Spec{Protocol: UDP}), nil, 28, true},
		{"ICMP", v4(packettest.Spec{Protocol: 1}), nil, 20, false},
		{"IPv6's extension number in IPv4", v4(packettest.Spec{Protocol: 60}), nil, 20, false},
		{"IP options", v4(packettest.Spec{Protocol: TCP, Options: 40}), nil, 92, true},
		{"malformed IP option", v4(packettest.Spec{Protocol: TCP, Options: 4}), func(b []byte) { b[20], b[21] = 7, 99 }, 56, true},
		{"malformed TCP option", tcp4, func(b []byte) { b[43] = 0 }, 52, true},
		{"TCP header too short", tcp4, func(b []byte) { b[32] = 0x40 }, 20, false},
		{"first fragment", v4(packettest.Spec{Protocol: TCP, Fragment: 0x2000}), nil, 20, false},
		{"last fragment", v4(packettest.Spec{Protocol: UDP, Fragment: 185}), nil, 20, false},
		{"IPv4 aggregate without a length", tcp4, func(b []byte) { b[2], b[3] = 0, 0 }, 52, true},
		{"IPv6 TCP", v6(TCP), nil, 72, true},
		{"IPv6 UDP", v6(UDP), nil, 48, true},
		{"IPv6 aggregate without a length", v6(TCP), func(b []byte) { b[4], b[5] = 0, 0 }, 72, true},
		{"IPv6 extensions", v6(TCP, 0, 60, 43), nil, 104, true},
		{"IPv6 fragment", v6(TCP, 0, 44), nil, 56, false},
		{"IPv6 AH", v6(51), nil, 40, false},
	}
}

func (c decodeCase) bytes() []byte {
	b := c.spec.Bytes()
	if c.spoil != nil {
		c.spoil(b)
	}
	return b
}

func TestDecode(t *testing.T) {
	d := NewDecoder()
	for _, c := range decodeCases() {
		t.Run(c.name, func(t *testing.T) {
			b, s := c.bytes(), c.spec
			want := Header{
				Key:  flowtable.Key{Src: s.Src.Addr().As16(), Dst: s.Dst.Addr().As16(), Protocol: s.Protocol},
				IPv6: s.Src.Addr().Is6(), DSCP: 46, Bits: protocol.Data{ECN: protocol.ECT0},
				Length: uint32(len(b)), HeaderLen: c.headerLen,
			}
			if c.ports {
				want.Key.SrcPort, want.Key.DstPort = 1000, 2000
			}
			if c.ports && s.Protocol == TCP {
				want.Segment, want.Bits.CMT, want.Flags = true, true, protocol.ACK
				if want.IPv6 {
					want.Flags |= protocol.IPv6CMT
				}
			}
			for _, got := range []Header{*d.Decode(b, 0), *d.Decode(b[:CopyLen], uint32(len(b)))} {
				if got != want {
					t.Errorf("got  %+v\nwant %+v", got, want)
				}
			}
			if n := testing.AllocsPerRun(10, func() { d.Decode(b, 0) }); n != 0 {
				t.Errorf("%v allocations", n)
			}
		})
	}
}

func TestShortPackets(t *testing.T) {
	d := NewDecoder()
	for ipLen, s := range map[int]packettest.Spec{20: {Src: src4, Dst: dst4, Protocol: TCP}, 40: {Src: src6, Dst: dst6, Protocol: TCP}} {
		b := s.Bytes()
		for n := range len(b) + 1 {
			if h := d.Decode(b[:n], 0); (h != nil) != (n >= ipLen) || h != nil && h.Segment != (n == len(b)) {
				t.Errorf("%d of %d bytes: %+v", n, len(b), h)
			}
		}
	}
}

func TestEndlessExtensionsStillMakeAFlow(t *testing.T) {
	b := packettest.Spec{Src: src6, Dst: dst6, Protocol: TCP, Extensions: slices.Repeat([]uint8{43}, 40)}.Bytes()
	if h := NewDecoder().Decode(b, 0); h == nil || h.Segment || h.Key.Source().Addr() != src6.Addr() {
		t.Errorf("got %+v", h)
	}
}

func TestControlAndEvent(t *testing.T) {
	for _, c := range []struct {
		flags   protocol.TCPFlags
		payload int
		control bool
		event   flowtable.Event
	}{
		{protocol.SYN, 100, true, flowtable.Open},
		{protocol.ACK, 0, true, flowtable.Continue},
		{protocol.ACK, 1, false, flowtable.Data},
		{protocol.ACK | protocol.FIN, 1, false, flowtable.Close},
		{protocol.RST, 1, true, flowtable.Close},
	} {
		h := NewDecoder().Decode(packettest.Spec{Src: src4, Dst: dst4, Protocol: TCP, Flags: c.flags, Payload: c.payload}.Bytes(), 0)
		if h.Control() != c.control || h.Event() != c.event {
			t.Errorf("%+v: control %v, event %v", c, h.Control(), h.Event())
		}
	}
}

func TestWireSize(t *testing.T) {
	ethernet := NewWire(1500, 14, marker.Framing{})
	for _, c := range []struct {
		length uint32
		link   Wire
		want   uint32
	}{
		{52, ethernet, 66},
		{1500, ethernet, 1514},
		{1501, ethernet, 1514 + 67},
		{52 + 44*1448, ethernet, 44 * 1514},
		{9000, Wire{}, 9000},
		{52, NewWire(1500, 0, marker.Framing{Overhead: -60}), 1},
	} {
		if got := (&Header{Length: c.length, HeaderLen: 52}).WireSize(c.link); got != c.want {
			t.Errorf("%d bytes on %+v take %d, want %d", c.length, c.link, got, c.want)
		}
	}
}

// FuzzDecode holds the decoder against gopacket's own layers, for the packets
// that those accept.
func FuzzDecode(f *testing.F) {
	for _, c := range decodeCases() {
		f.Add(c.bytes(), uint16(0))
		f.Add(c.bytes()[:60], uint16(1500))
	}
	d := NewDecoder()
	f.Fuzz(func(t *testing.T, data []byte, length uint16) {
		before := bytes.Clone(data)
		h := d.Decode(data, uint32(length))
		if !bytes.Equal(data, before) {
			t.Fatal("the packet was changed")
		}
		if h == nil {
			return
		}
		if h.HeaderLen > h.Length || h.WireSize(Wire{MTU: 576}) < h.Length || h.Bits.CMT && !h.Segment {
			t.Fatalf("unsound: %+v", h)
		}
		first := layers.LayerTypeIPv4
		if h.IPv6 {
			first = layers.LayerTypeIPv6
		}
		stock := gopacket.NewPacket(data, first, gopacket.Default)
		if stock.ErrorLayer() != nil || len(stock.Layers()) < 2 {
			return
		}
		if ip, ok := stock.Layers()[0].(gopacket.NetworkLayer); !ok || !bytes.HasSuffix(h.Key.Src[:], ip.NetworkFlow().Src().Raw()) {
			t.Fatalf("got %+v for %+v", h, ip)
		}
		if tcp, ok := stock.Layers()[1].(*layers.TCP); ok {
			if !h.Segment || h.Key.SrcPort != uint16(tcp.SrcPort) || h.Key.DstPort != uint16(tcp.DstPort) || (h.Flags&protocol.SYN != 0) != tcp.SYN {
				t.Fatalf("got %+v for %+v", h, tcp)
			}
		}
	})
}

func BenchmarkDecode(b *testing.B) {
	d, data := NewDecoder(), decodeCases()[0].bytes()
	for b.Loop() {
		d.Decode(data, 0)
	}
}
