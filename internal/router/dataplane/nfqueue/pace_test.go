package nfqueue

import (
	"testing"
	"time"
)

func TestOnlyABusyWorkerLetsPacketsGather(t *testing.T) {
	var p pace
	var now time.Duration
	for _, step := range []struct {
		gap     time.Duration
		packets int
		want    bool
	}{
		{time.Millisecond, 100, false},
		{100 * time.Microsecond, 100, false},
		{20 * time.Microsecond, 1000, true},
		{time.Second, 1, false}, // a lone packet after a busy spell
	} {
		var busy bool
		for range step.packets {
			now += step.gap
			busy = p.observe(now, 1)
		}
		if busy != step.want {
			t.Errorf("with a packet every %v, busy is %v", step.gap, busy)
		}
	}
}
