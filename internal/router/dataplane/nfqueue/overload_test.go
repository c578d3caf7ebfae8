package nfqueue

import (
	"testing"
	"time"

	"acns/marker"
)

// afterProbes returns the state after probes that each waited behind a number
// of packets of a size.
func afterProbes(packets, size uint64, waits ...time.Duration) *overload {
	var o overload
	var now time.Duration
	var all total
	for _, wait := range waits {
		o.behind(now, all)
		now, all = now+wait, total{all.packets + packets, all.bytes + packets*size}
		o.probed(now, all)
	}
	return &o
}

func TestOverloadTakesThePlaceOfAShorterQueue(t *testing.T) {
	const ms = time.Millisecond
	fast := marker.Queue{Rate: 1e9, Limit: 1e8}
	q, ok := afterProbes(2000, 1000, 10*ms, 10*ms).queue(fast)
	if !ok || q.Rate != 2e8 || q.Backlog != 400_000 {
		t.Errorf("2 MB served in 10 ms gives %+v, %v; want 2 ms at 200 MB/s", q, ok)
	}
	if q, ok := afterProbes(2000, 1000, time.Second, time.Second).queue(fast); !ok || q.Backlog > q.Limit/2 {
		t.Errorf("a long wait gives %+v, %v; a full queue would make the law drop", q, ok)
	}
	caughtUp := afterProbes(2000, 1000, 10*ms, 10*ms)
	caughtUp.caughtUp()
	for name, tc := range map[string]struct {
		o *overload
		q marker.Queue
	}{
		"one hiccup":       {afterProbes(2000, 1000, ms, 50*ms), fast},
		"a short wait":     {afterProbes(2000, 1000, 3*ms, 3*ms), fast},
		"small packets":    {afterProbes(2000, 54, 10*ms, 10*ms), fast},
		"few packets":      {afterProbes(500, 1000, 30*ms, 30*ms), fast},
		"caught up":        {caughtUp, fast},
		"a stale reading":  {afterProbes(2000, 1000, 10*ms, 10*ms), marker.Queue{}},
		"a slower link":    {afterProbes(2000, 1000, 10*ms, 10*ms), marker.Queue{Rate: 1e7}},
		"a longer backlog": {afterProbes(2000, 1000, 10*ms, 10*ms), marker.Queue{Rate: 1e9, Backlog: 7e6}},
	} {
		if q, ok := tc.o.queue(tc.q); ok {
			t.Errorf("%s counts as overload: %+v", name, q)
		}
	}
}
