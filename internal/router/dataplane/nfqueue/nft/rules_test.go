package nft

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"slices"
	"testing"

	"github.com/google/nftables/expr"
	"github.com/google/nftables/xt"
	"go.uber.org/goleak"

	"acns/flowtable"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestOnlyHooksInUseGetChains(t *testing.T) {
	up, down := Tap{Interface: "wan", FirstQueue: 1, Queues: 1}, Tap{Interface: "wan", Ingress: true, FirstQueue: 2, Queues: 1}
	for want, taps := range map[int][]Tap{0: nil, 2: {up}, 4: {down}, 6: {up, down}} {
		got := 0
		for _, c := range layout(Spec{Marks: 3, Taps: taps}, dialect{}) {
			if c.Hooknum != nil {
				got++
			}
		}
		if got != want {
			t.Errorf("%v: %d base chains, want %d", taps, got, want)
		}
	}
}

func TestEveryDialectReachesEveryQueue(t *testing.T) {
	for _, d := range dialects {
		var reached []uint16
		for _, r := range d.queueRules(Tap{FirstQueue: 7, Queues: 3}) {
			var first, count uint16
			switch e := r[len(r)-1].(type) {
			case *expr.Queue:
				first, count = e.Num, e.Total
			case *expr.Target:
				if info, ok := e.Info.(*xt.Unknown); ok {
					first, count = binary.NativeEndian.Uint16(*info), binary.NativeEndian.Uint16((*info)[2:])
				}
			}
			for i := range count {
				reached = append(reached, first+i)
			}
		}
		if !slices.Equal(reached, []uint16{7, 8, 9}) {
			t.Errorf("%+v reaches the queues %v", d, reached)
		}
	}
}

func TestAKeyIsReadAsItIsWritten(t *testing.T) {
	for size, addresses := range map[int][2]string{20: {"10.0.0.1", "192.0.2.1"}, 44: {"fd00::1", "2001:db8::1"}} {
		key := flowtable.Key{Src: netip.MustParseAddr(addresses[0]).As16(), Dst: netip.MustParseAddr(addresses[1]).As16(), SrcPort: 0x102, DstPort: 443, Protocol: 17}
		b := appendKey(nil, &key)
		if got, ok := parseKey(b); len(b) != size || !ok || got != key || !bytes.HasSuffix(b, []byte{17, 0, 0, 0, 1, 2, 0, 0, 1, 187, 0, 0}) {
			t.Errorf("%v became %x, and then %v", key, b, got)
		}
		if _, ok := parseKey(b[4:]); ok {
			t.Errorf("a cut key of %v was taken", key)
		}
	}
}
