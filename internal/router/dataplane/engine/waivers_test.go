package engine

import (
	"slices"
	"testing"
	"time"

	"acns/flowtable"
	"acns/internal/router/dataplane"
	"acns/internal/router/dataplane/packet"
	"acns/marker"
	"acns/protocol"
)

// divided is a queue whose link a loop shares out.
var divided = marker.Queue{Limit: 126_000, Rate: 1_250_000, Level: 1_250_000}

func plain(port uint16) *packet.Header {
	h := request(1, port)
	h.Bits = protocol.Data{}
	return h
}

func waivingRig() *rig {
	r := newRig(testConfig())
	r.AllowWaivers(r.now, true)
	return r
}

// waive gives a TCP flow its waiver with its SYN.
func (r *rig) waive(t *testing.T, port uint16) flowtable.Key {
	t.Helper()
	h := control(plain(port), protocol.SYN)
	if r.run(ms, divided, h); !r.Waivable(r.now, &h.Key) {
		t.Fatal("a SYN earns no waiver")
	}
	r.Waive(r.now, &h.Key)
	return h.Key
}

func TestWhichFlowsAreWaivable(t *testing.T) {
	as := func(protocol uint8, ports bool) *packet.Header {
		h := plain(1)
		if h.Key.Protocol, h.Segment, h.Flags = protocol, false, 0; !ports {
			h.Key.SrcPort, h.Key.DstPort = 0, 0
		}
		return h
	}
	four := func(h *packet.Header) []*packet.Header { return slices.Repeat([]*packet.Header{h}, waiveAfter) }
	for name, c := range map[string]struct {
		packets []*packet.Header
		want    bool
	}{
		"a SYN":                    {[]*packet.Header{control(plain(1), protocol.SYN)}, true},
		"a SYN that asks for ECN":  {[]*packet.Header{control(plain(1), protocol.SYN|protocol.ECE|protocol.CWR)}, false},
		"TCP under way":            {four(plain(1)), true},
		"TCP that has just closed": {append(four(plain(1)), control(plain(1), protocol.FIN)), false},
		"ACNS between requests":    {append(four(request(1, 1)), four(plain(1))...), false},
		"a name lookup":            {[]*packet.Header{as(packet.UDP, true)}, false},
		"a stream of datagrams":    {four(as(packet.UDP, true)), true},
		"fragments":                {four(as(packet.UDP, false)), false},
		"ESP":                      {four(as(50, false)), false},
	} {
		r := waivingRig()
		r.run(time.Duration(len(c.packets))*ms, divided, c.packets...)
		if got := r.Waivable(r.now, &c.packets[0].Key); got != c.want {
			t.Errorf("%s: waivable is %v", name, got)
		}
		if r.AllowWaivers(r.now, false); r.Waivable(r.now, &c.packets[0].Key) {
			t.Errorf("%s: waivable, although none is allowed", name)
		}
	}
}

func TestAFlowThatTheLawPressesIsNotWaivable(t *testing.T) {
	r, h, q := waivingRig(), plain(1), bloated
	q.Level = testRate / 16
	r.run(20*ms, q, h)
	for range 200 {
		if r.run(ms, q, h); r.Waivable(r.now, &h.Key) {
			t.Fatalf("it is waivable: %+v", r.flow(t, h))
		}
	}
}

func TestAnOrderOrAReadingRevokes(t *testing.T) {
	r := waivingRig()
	judged, spared := r.waive(t, 1), r.waive(t, 2)
	r.Order(judged, dataplane.Order{Share: 1, Judged: true})
	r.Order(spared, dataplane.Order{Share: 1, Pass: true})
	if keys, all := r.Revoked(nil); !slices.Equal(keys, []flowtable.Key{judged}) || all {
		t.Errorf("revoked %v, all: %v", keys, all)
	}
	if r.run(10*ms, divided, plain(1)); r.Waivable(r.now, &judged) {
		t.Error("a flow that is judged is waivable")
	}
	// Its verdict reached the kernel after the revocation.
	r.CountWaiver(r.now, &judged, Count{})
	if keys, _ := r.Revoked(nil); !slices.Equal(keys, []flowtable.Key{judged}) {
		t.Errorf("after a count, revoked %v", keys)
	}
	r.AllowWaivers(r.now, false)
	if _, all := r.Revoked(nil); !all {
		t.Error("some waivers outlive a reading that allows none")
	}
}

func TestAStrayOrderEndsAllWaiversForAWhile(t *testing.T) {
	r := waivingRig()
	fragments := r.waive(t, 1)
	fragments.SrcPort, fragments.DstPort = 0, 0
	r.Order(fragments, dataplane.Order{Share: 1, Judged: true})
	allowed := r.AllowWaivers(r.now+time.Second, true)
	if _, all := r.Revoked(nil); allowed || !all {
		t.Errorf("allowed: %v, all revoked: %v", allowed, all)
	}
	if !r.AllowWaivers(r.now+2*strayLife, true) {
		t.Error("waivers do not return")
	}
}

func TestCountsKeepAFlowListedAndSilenceEndsIt(t *testing.T) {
	const perSecond, length = 100, 1500
	r := waivingRig()
	key, lost := r.waive(t, 1), r.waive(t, 2)
	var count Count
	countFor := func(d time.Duration, more Count) (revoked []flowtable.Key) {
		for range d / time.Second {
			r.now, count = r.now+time.Second, Count{count.Packets + more.Packets, count.Bytes + more.Bytes}
			r.CountWaived(more)
			r.CountWaiver(r.now, &key, count)
			r.EndCount(r.now)
			revoked, _ = r.Revoked(revoked)
		}
		return revoked
	}
	revoked := countFor(time.Minute, Count{perSecond, perSecond * length})
	if f := r.flow(t, plain(1)); len(revoked) > 0 || f.AgeSeconds < 60 || f.RateBPS != 8*perSecond*(length+14) {
		t.Errorf("revoked %v, and listed %+v", revoked, f)
	}
	if got := r.Traffic(r.now); got.Flows != 1 || got.Packets != 2+60*perSecond || got.Bytes != 2*66+60*perSecond*(length+14) {
		t.Errorf("counted %+v", got)
	}
	if _, held := r.waivers.held[lost]; held {
		t.Error("a waiver that the kernel lacks is still on the books")
	}
	if revoked = countFor(flowtable.IdleTimeout+expireEvery, Count{}); !slices.Contains(revoked, key) || len(r.Flows(r.now)) > 0 {
		t.Errorf("after a long silence, revoked %v and listed %+v", revoked, r.Flows(r.now))
	}
}

func TestBusyFlowsFindWaiversLeft(t *testing.T) {
	cfg := testConfig()
	cfg.MaxFlows = 2 * MaxWaivers
	r := newRig(cfg)
	r.AllowWaivers(r.now, true)
	for port := range uint16(MaxWaivers - dataplane.MaxOrders) {
		r.waive(t, 1+port)
	}
	late := plain(MaxWaivers)
	if r.run(10*ms, divided, late); r.Waivable(r.now, &late.Key) {
		t.Error("the waivers have no bound")
	}
	if r.Order(late.Key, dataplane.Order{Share: 1, Pass: true}); !r.Waivable(r.now, &late.Key) {
		t.Error("a busy flow gets none")
	}
}

// An ACNS flow with an eighth of the link must feel the queue as if the law saw all flows.
func TestPacketsThatGoPastStillMakeTheQueue(t *testing.T) {
	const backlog, packetsPerReading = 20_000, 4
	r, b := waivingRig(), Backlog{Frame: testFrame}
	h, reading := request(1, 1), reading(backlog)
	reading.Level, reading.Waives = testRate/16, true
	gap, fallbacks, least := testFrame*time.Second/testRate, 0, uint32(backlog)
	for n := range 2000 {
		r.now, reading.Entered = r.now+gap, reading.Entered+testFrame
		if b.Advance(r.now); n%8 == 3 {
			if r.Decide(r.now, h, b.Queue()) == marker.Fallback {
				fallbacks++
			}
			b.Accept(testFrame, false)
			b.Queued = b.Judged
		}
		if n%packetsPerReading == 0 {
			b.Correct(reading, r.now, r.now, b.Queued)
		}
		if n > 1000 {
			least = min(least, b.Queue().Backlog)
		}
	}
	if fallbacks < 100 || least < backlog-2*testFrame {
		t.Errorf("%d of 250 requests got fallback, and the backlog seemed as low as %d", fallbacks, least)
	}
}
