package frame_test

import (
	"bytes"
	"math/rand/v2"
	"testing"

	"acns/internal/lab/frame"
	"acns/internal/lab/frame/frametest"
	"acns/protocol"
)

func TestRewritingEqualsBuildingAnew(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 20_000 {
		s := frametest.Segment{
			IPv6: random.IntN(2) == 0, Seq: random.Uint32(), Timestamp: random.Uint32(), Payload: random.IntN(100), Port: 80,
			Bits: protocol.Data{ECN: protocol.ECN(random.IntN(4)), CMT: random.IntN(2) == 0}, Flags: protocol.TCPFlags(random.IntN(0x400)),
		}
		data := s.Bytes()
		f, ok := frame.Parse(data)
		if !ok || f.Bits() != s.Bits || f.Seq() != s.Seq || f.Timestamp() != s.Timestamp || f.Payload != s.Payload || f.Destination().Port() != 80 {
			t.Fatalf("misread %+v", s)
		}
		s.Bits, s.Flags = protocol.Data{ECN: protocol.ECN(random.IntN(4))}, protocol.TCPFlags(random.IntN(0x400))
		f.SetECN(s.Bits.ECN)
		f.ClearIPCMT()
		f.SetFlags(s.Flags)
		if want := s.Bytes(); !bytes.Equal(data, want) {
			t.Fatalf("rewritten to %+v:\n got %x\nwant %x", s, data, want)
		}
	}
}

func TestOnlyWholeHeadersAreRead(t *testing.T) {
	for _, ipv6 := range []bool{false, true} {
		data := frametest.Segment{IPv6: ipv6, Payload: 10}.Bytes()
		for n := range data {
			if _, ok := frame.Parse(data[:n:n]); ok != (n >= len(data)-10) {
				t.Errorf("IPv6 %v, %d of %d bytes: parsed %v", ipv6, n, len(data), ok)
			}
		}
	}
}
