package marker

import (
	"fmt"
	"testing"
	"time"
)

func TestTheDefaultTargetGrowsWithTheACNSFlows(t *testing.T) {
	for _, c := range []struct {
		flows   int
		acns    bool
		packets float64
	}{{1, true, 1}, {4, true, 1}, {52, true, 3}, {100, true, 5}, {400, true, 9}, {100, false, 1}} {
		l, sources := newLink(DefaultParams()), make([]*source, c.flows)
		for i := range sources {
			sources[i] = &source{rate: 10 * mbit / Rate(c.flows), bits: ect, age: old}
			sources[i].bits.CMT = c.acns
		}
		l.run(30*time.Second, sources...)
		target := l.params.target(l.queue.Rate, l.crowd) - baseTarget
		near(t, fmt.Sprintf("%+v: the target in packets", c), float64(target)/float64(drainTime(fullPacket, l.queue.Rate)), c.packets, 0.2)
	}
}
