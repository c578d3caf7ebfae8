package traffic

import (
	"slices"
	"testing"
	"time"
)

func TestAFetchThatWasCutOffCountsOnlyIfItWasSlow(t *testing.T) {
	const ms = time.Millisecond
	warm := time.Unix(1, 0)
	r := &Repeater{done: make(chan struct{}), fetches: []fetch{
		{warm.Add(-100 * ms), 900 * ms}, {warm.Add(200 * ms), 200 * ms}, {warm.Add(1400 * ms), 400 * ms},
	}}
	close(r.done)
	for cutOff, want := range map[time.Duration][]time.Duration{
		0: {200 * ms, 400 * ms}, 250 * ms: {200 * ms, 400 * ms}, 5000 * ms: {200 * ms, 400 * ms, 5000 * ms},
	} {
		r.cutOff = cutOff
		if got := r.FetchTimes(warm); !slices.Equal(got, want) {
			t.Errorf("with one cut off after %v: got %v, want %v", cutOff, got, want)
		}
	}
	r.fetches, r.cutOff = nil, ms
	if got := r.FetchTimes(warm); len(got) != 1 {
		t.Errorf("a client that never finished has the times %v", got)
	}
}
