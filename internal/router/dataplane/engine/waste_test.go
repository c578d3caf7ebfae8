package engine

import (
	"testing"
	"time"

	"acns/internal/router/dataplane"
	"acns/internal/router/dataplane/packet"
	"acns/marker"
	"acns/protocol"
)

// rigRate is what the rig sends.
const rigRate marker.Rate = 1000 * 1514

// plainCrowd returns a packet of each of a hundred flows without ACNS or ECN.
func plainCrowd() (crowd []*packet.Header) {
	for port := range uint16(100) {
		h := request(1, 1+port)
		h.Bits, crowd = protocol.Data{}, append(crowd, h)
	}
	return crowd
}

func downstreamRig(downstream bool) *rig {
	cfg := testConfig()
	cfg.Downstream = downstream
	return newRig(cfg)
}

func TestDropsDownstreamLeaveMostOfTheLinkInUse(t *testing.T) {
	crowd := plainCrowd()
	for _, c := range []struct {
		name        string
		downstream  bool
		level       marker.Rate
		least, most float64
	}{
		{"downstream", true, rigRate / 1000, 0.05, 0.07},
		{"upstream", false, rigRate / 1000, 0.3, 1},
		{"without a loop", true, 0, 0.3, 1},
	} {
		r, full := downstreamRig(c.downstream), marker.Queue{Backlog: 150_000, Limit: 150_000, Rate: rigRate, Level: c.level}
		r.run(5*time.Second, full, crowd...)
		if part := float64(r.run(10*time.Second, full, crowd...)[marker.Drop]) / 10_000; part < c.least || part > c.most {
			t.Errorf("%s: %.3f of the packets are dropped, want %g to %g", c.name, part, c.least, c.most)
		}
	}
}

func TestTheBoundOnDropsLeavesMarksAlone(t *testing.T) {
	marks := func(downstream bool) uint64 {
		r, crowd := downstreamRig(downstream), plainCrowd()
		for i, h := range crowd {
			if r.Order(h.Key, dataplane.Order{Conduct: marker.Responsive}); i%10 == 0 {
				h.Bits.ECN = protocol.ECT0
			}
		}
		long := marker.Queue{Backlog: 60_000, Limit: 150_000, Rate: rigRate, Level: rigRate / 1000}
		r.run(5*time.Second, long, crowd...)
		return r.run(10*time.Second, long, crowd...)[marker.Mark]
	}
	if bounded, free := marks(true), marks(false); free < 100 || bounded < free*9/10 {
		t.Errorf("%d packets are marked downstream, and %d upstream", bounded, free)
	}
}

func TestDropsGoOnAfterAMomentWithoutRate(t *testing.T) {
	r, crowd := downstreamRig(true), plainCrowd()
	r.run(5*time.Second, marker.Queue{Limit: 150_000, Rate: rigRate, Level: rigRate / 1000}, crowd...)
	full := marker.Queue{Backlog: 150_000, Limit: 150_000, Rate: 1, Level: rigRate / 1000}
	if r.run(4*ms, full, crowd...)[marker.Drop] == 0 {
		t.Fatal("nothing is dropped in that moment")
	}
	full.Rate = rigRate
	if drops := r.run(10*time.Second, full, crowd...)[marker.Drop]; drops < 400 {
		t.Errorf("%d packets of 10,000 are dropped after it", drops)
	}
}
