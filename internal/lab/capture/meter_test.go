package capture

import (
	"slices"
	"testing"
	"time"

	"acns/internal/lab/frame/frametest"
)

func TestMatcher(t *testing.T) {
	const in, out = false, true
	type seen struct {
		ms       int
		outgoing bool
		port     uint16
		seq      uint32
		stamp    uint32
		payload  int
	}
	for name, test := range map[string]struct {
		packets []seen
		want    []int // delays in ms
	}{
		"flows overtake each other": {
			[]seen{{0, in, 1, 0, 1, 100}, {1, in, 2, 0, 1, 100}, {2, out, 2, 0, 1, 100}, {9, out, 1, 0, 1, 100}}, []int{1, 9},
		},
		"a flow's packets change places": {
			[]seen{{0, in, 1, 0, 1, 100}, {1, in, 1, 100, 1, 100}, {2, out, 1, 100, 1, 100}, {3, out, 1, 0, 1, 100}}, []int{1, 3},
		},
		"an aggregate leaves in segments, across the wrap": {
			[]seen{{0, in, 1, 1<<32 - 1000, 1, 2896}, {3, out, 1, 1<<32 - 1000, 1, 1448}, {4, out, 1, 448, 1, 1448}}, []int{3, 4},
		},
		"an aggregate that leaves whole counts for its segments": {
			[]seen{{0, in, 1, 0, 1, 2896}, {3, out, 1, 0, 1, 2896}}, []int{3, 3},
		},
		"a retransmission is not its dropped original": {
			[]seen{{0, in, 1, 0, 1, 100}, {200, in, 1, 0, 201, 100}, {202, out, 1, 0, 201, 100}}, []int{2},
		},
		"ACKs and the other direction do not count": {
			[]seen{{0, in, 1, 0, 1, 0}, {1, out, 1, 0, 1, 0}, {1, out, 3, 0, 1, 9}, {2, in, 1, 0, 1, 100}, {5, out, 1, 0, 1, 100}}, []int{3},
		},
	} {
		start := time.Unix(1000, 0)
		m := newMatcher(start, map[uint16]bool{1: false, 2: false, 3: true}, 0)
		for _, s := range test.packets {
			data := frametest.Segment{Port: s.port, Seq: s.seq, Timestamp: s.stamp, Payload: s.payload}.Bytes()
			p := Packet{Time: start.Add(time.Duration(s.ms) * time.Millisecond), Outgoing: s.outgoing, Data: data[:66]}
			if seen, ok := m.identify(p, false); ok && s.outgoing {
				m.leave(seen)
			} else if ok {
				m.arrive(seen)
			}
		}
		var got []int
		for _, s := range m.samples {
			got = append(got, int(s.Delay.Milliseconds()))
		}
		if !slices.Equal(got, test.want) || m.unmatched > 0 || len(m.waiting[1]) > 0 {
			t.Errorf("%s: got %v, want %v; %d unmatched, %d waiting", name, got, test.want, m.unmatched, len(m.waiting[1]))
		}
	}
}
