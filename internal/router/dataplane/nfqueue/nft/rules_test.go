package nft

import (
	"encoding/binary"
	"slices"
	"testing"

	"github.com/google/nftables/expr"
	"github.com/google/nftables/xt"
	"go.uber.org/goleak"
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
