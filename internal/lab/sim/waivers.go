package sim

import (
	"time"

	"acns/internal/router/dataplane/engine"
)

// This file is the kernel's part in waivers.

// goesPast reports whether a packet skips the dataplane.
func (p *port) goesPast(pk *packet) bool {
	count, waived := p.waivers[pk.Key]
	if !waived || pk.Bits.CMT || pk.Flags&engine.EndsWaiver != 0 {
		delete(p.waivers, pk.Key)
		return false
	}
	p.waivers[pk.Key] = engine.Count{Packets: count.Packets + 1, Bytes: count.Bytes + uint64(pk.Length)}
	return true
}

func (p *port) revokeWaivers() {
	keys, all := p.engine.Revoked(nil)
	if all {
		clear(p.waivers)
	}
	for _, key := range keys {
		delete(p.waivers, key)
	}
}

func (p *port) countWaivers() time.Duration {
	now := epoch + p.clock.now
	for key, count := range p.waivers {
		p.engine.CountWaiver(now, &key, count)
	}
	p.engine.EndCount(now)
	return countEvery
}
