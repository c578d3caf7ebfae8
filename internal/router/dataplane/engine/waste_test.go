package engine

import (
	"testing"
	"time"

	"acns/internal/router/dataplane/packet"
	"acns/marker"
	"acns/protocol"
)

func TestDropsDownstreamLeaveMostOfTheLinkInUse(t *testing.T) {
	var crowd []*packet.Header
	for port := range uint16(100) {
		h := request(1, 1+port)
		h.Bits, crowd = protocol.Data{}, append(crowd, h)
	}
	const link marker.Rate = 1000 * 1514 // what the rig sends
	for _, c := range []struct {
		name        string
		downstream  bool
		level       marker.Rate
		least, most float64
	}{
		{"downstream", true, link / 1000, 0.05, 0.07},
		{"upstream", false, link / 1000, 0.3, 1},
		{"without a loop", true, 0, 0.3, 1},
	} {
		cfg := testConfig()
		cfg.Downstream = c.downstream
		r, full := newRig(cfg), marker.Queue{Backlog: 150_000, Limit: 150_000, Rate: link, Level: c.level}
		r.run(5*time.Second, full, crowd...)
		if part := float64(r.run(10*time.Second, full, crowd...)[marker.Drop]) / 10_000; part < c.least || part > c.most {
			t.Errorf("%s: %.3f of the packets are dropped, want %g to %g", c.name, part, c.least, c.most)
		}
	}
}
