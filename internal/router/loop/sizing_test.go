package loop

import (
	"testing"

	"acns/config"
	"acns/internal/router/qdisc"
	"acns/marker"
)

func (s *sizing) apply(conf config.Bottleneck, rate marker.Rate, floor float64) qdisc.Shape {
	var o QueueOrders
	o.SizedFor, o.Room = s.fit(rate, floor)
	return o.Shape(conf, qdisc.Link{MTU: 1500, HeaderLen: 14})
}

func TestAnAutomaticBufferHoldsTheLeastWindows(t *testing.T) {
	var s sizing
	conf := config.Bottleneck{Rate: 1_500_000}
	for _, c := range []struct{ floor, least, most uint32 }{
		{20_000, 0, 0}, {300_000, 400_000, 750_000}, {200_000, 400_000, 750_000}, {3_000_000, 750_000, 750_000}, {0, 0, 0},
	} {
		if got := s.apply(conf, conf.Rate, float64(c.floor)).Buffer; got < c.least || got > c.most {
			t.Errorf("a floor of %d gives a buffer of %d, want %d to %d", c.floor, got, c.least, c.most)
		}
	}
	conf.Buffer = 50_000
	if got := s.apply(conf, conf.Rate, 300_000).Buffer; got != conf.Buffer {
		t.Errorf("the user's buffer became %d", got)
	}
}

func TestAFollowedRateResizesTheShaperRarely(t *testing.T) {
	var s sizing
	for _, c := range [][2]marker.Rate{{1e9, 1e9}, {1e6, 1e6}, {2e6, 1e6}, {5e5, 1e6}, {1e5, 1e5}, {4e5, 4e5}} {
		if got := s.apply(config.Bottleneck{Auto: true, Rate: 1e9}, c[0], 0).Rate; got != c[1] {
			t.Errorf("following %d sizes it for %d, want %d", c[0], got, c[1])
		}
	}
}
