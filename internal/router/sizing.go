package router

import (
	"acns/config"
	"acns/internal/router/qdisc"
	"acns/marker"
)

// sizing is what a shaper's buffer and bursts were last chosen for. It moves in
// coarse steps, since each change rewrites the shaper.
type sizing struct {
	rate  marker.Rate
	floor uint32
}

// sized returns conf with the rate and the buffer that the shaper should have now.
func (b *bottleneck) sized(conf config.Bottleneck, link qdisc.Link) config.Bottleneck {
	var floor uint32
	if c := b.state.Load().conditioner; c != nil {
		floor = c.Floor(conf.Ingress)
	}
	return b.sizing.apply(conf, link, marker.Rate(b.sampler.wanted.Load()), floor)
}

// apply takes the rate that is being followed, if any, and the bytes that steered
// flows have under way at the least. A buffer that cannot hold those loses packets
// although every sender obeys, so it grows, up to half a second.
func (s *sizing) apply(conf config.Bottleneck, link qdisc.Link, followed marker.Rate, floor uint32) config.Bottleneck {
	if conf.Auto && followed != 0 {
		if followed > 3*s.rate || followed < s.rate/3 {
			s.rate = followed
		}
		conf.Rate = s.rate
	}
	if floor > s.floor || floor < s.floor/4 {
		s.floor = floor + floor/4
	}
	// The law keeps the last quarter of a buffer free.
	room := uint32(min(marker.Rate(s.floor)*3/2, conf.Rate/2))
	if conf.Buffer == 0 && room > (qdisc.Shape{Rate: conf.Rate}).Limit(link) {
		conf.Buffer = room
	}
	return conf
}
