package soak

import (
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestJudgeTellsLeaksFromNoise(t *testing.T) {
	const mb = 1_000_000
	for name, c := range map[string]struct {
		at      func(i int, r *Reading)
		growing string
	}{
		"level":                {at: func(int, *Reading) {}},
		"filling at the start": {at: func(i int, r *Reading) { r.HeapBytes += uint64(min(i, 25)) * mb }},
		"a collector's saw":    {at: func(i int, r *Reading) { r.HeapBytes += uint64(i%9) * mb }},
		"one spike":            {at: func(i int, r *Reading) { r.Descriptors += 500 * (i / 119) }},
		"shrinking":            {at: func(i int, r *Reading) { r.Tracked += 10 * (120 - i) }},
		"leaking memory":       {at: func(i int, r *Reading) { r.HeapBytes += uint64(i) * mb / 20 }, growing: "memory (kB)"},
		"leaking descriptors":  {at: func(i int, r *Reading) { r.Descriptors += i / 15 }, growing: "descriptors"},
		"leaking map entries":  {at: func(i int, r *Reading) { r.BPFEntries += 3 * i }, growing: "BPF entries"},
	} {
		readings := make([]Reading, samples)
		for i := range readings {
			readings[i].HeapBytes, readings[i].Descriptors = 10*mb, 15
			c.at(i, &readings[i])
		}
		res := Result{Trends: judge("d", readings), Traffic: Traffic{Completed: 1}}
		for _, trend := range res.Trends {
			if trend.Flat == (trend.Quantity == c.growing) {
				t.Errorf("%s: got %+v", name, trend)
			}
		}
		if err := res.Verdict(); (err == nil) != (c.growing == "") {
			t.Errorf("%s: the verdict is %v", name, err)
		}
	}
}

func TestVerdictNeedsSoundTrafficAndReadings(t *testing.T) {
	flat := []Trend{{Flat: true}}
	for want, res := range map[string]Result{
		"broken pipe": {Trends: flat, Traffic: Traffic{Completed: 9, Failed: 1, FirstFailure: "broken pipe"}},
		"no transfer": {Trends: flat},
		"too few":     {Traffic: Traffic{Completed: 9}},
	} {
		if err := res.Verdict(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestBadOptionsAreNamed(t *testing.T) {
	for want, spoil := range map[string]func(*Options){
		"at least 2s":          func(o *Options) { o.Duration = time.Second },
		"connections a second": func(o *Options) { o.Churn = 0 },
		`dataplane "xdp"`:      func(o *Options) { o.Dataplane = "xdp" },
	} {
		o := DefaultOptions()
		spoil(&o)
		if _, err := Run(t.Context(), o); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
