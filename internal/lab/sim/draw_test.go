package sim

import (
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"acns/internal/router/loop"
)

func TestDrawCoversItsRangesAndEveryKind(t *testing.T) {
	var rates, rtts, counts []float64
	var described strings.Builder
	kinds := map[Kind][2]bool{}
	for seed := range uint64(2000) {
		h := Draw(seed)
		if !reflect.DeepEqual(h, Draw(seed)) {
			t.Fatalf("seed %d gives two households", seed)
		}
		counts = append(counts, float64(len(h.Flows)))
		for _, l := range h.Lines {
			rates = append(rates, float64(l.Capacity.Steps[0].Rate)/float64(mbit))
		}
		for _, f := range h.Flows {
			rtts = append(rtts, float64(f.RTT)/float64(time.Millisecond))
			seen := kinds[f.Kind]
			seen[f.Direction] = true
			kinds[f.Kind] = seen
		}
		described.WriteString(h.Describe() + "\n")
	}
	for _, r := range []struct {
		unit        string
		drawn       []float64
		least, most float64
	}{{"Mbit/s", rates, 1, 1000}, {"ms", rtts, 2, 600}, {"flows", counts, 1, 300}} {
		if low, high := slices.Min(r.drawn), slices.Max(r.drawn); low < r.least || low > 1.1*r.least || high > r.most || high < 0.9*r.most {
			t.Errorf("drew %g to %g %s, want %g to %g", low, high, r.unit, r.least, r.most)
		}
		for from := r.least; from < r.most; from *= 2 {
			if !slices.ContainsFunc(r.drawn, func(v float64) bool { return v >= from && v < 2*from }) {
				t.Errorf("drew nothing between %g and %g %s", from, 2*from, r.unit)
			}
		}
	}
	for _, kind := range []Kind{CUBIC, BBR, ACNS, QUIC, Video, Datagrams} {
		if !kinds[kind][loop.Upload] || !kinds[kind][loop.Download] {
			t.Errorf("%s does not go both ways", kind)
		}
	}
	for _, word := range []string{"page", "stream", "call", "flood", "auto", "varying", "policed", "in bursts", "path stalls", "router stalls", "by host", "nfqueue", "ebpf"} {
		if !strings.Contains(described.String(), word) {
			t.Errorf("no household has %q", word)
		}
	}
}
