package ebpf

import (
	"bytes"
	"math/rand/v2"
	"testing"
	"time"

	"acns/config"
	"acns/flowtable"
	"acns/internal/router/dataplane"
	"acns/internal/router/dataplane/engine"
	"acns/internal/router/dataplane/packet"
	"acns/internal/status"
	"acns/marker"
	"acns/protocol"
)

// Both carry the backlog forward from the same arrivals, and correct it by the
// same readings, which are often wrong, late or of a new rate.
func TestParityOfTheBacklog(t *testing.T) {
	cfg := testConfig()
	cfg.WatchOnly = true // so that every packet joins the queue
	r, random := newRig(t, cfg, config.Bottleneck{}), rand.New(rand.NewPCG(5, 6))
	decoder := packet.NewDecoder()
	user := engine.Backlog{Frame: fullFrame}
	reading := dataplane.Reading{Queue: marker.Queue{Limit: 126_000, Rate: 10 * mbit}, Burst: 4 * fullFrame}
	var empty, waiting, full int
	const apart = 2 // the flow that has an own lane
	key := decoder.Decode(bulk(apart).Bytes(), 0).Key
	r.Order(key, key, dataplane.Order{Pass: true, Apart: true})
	for n := range 20_000 {
		flow := []int{1, 1, 1, 1, 1, 1, 1, apart}[random.IntN(8)]
		spec := bulk(flow)
		spec.Payload = []int{0, 200, 1448, 1448, 1448, 2 * 1448}[random.IntN(6)]
		ip := spec.Bytes()
		r.now += time.Duration(random.ExpFloat64() * float64(ms+time.Duration(n/500%3-1)*ms*3/4))
		if random.IntN(3000) == 0 {
			r.now += 2 * dataplane.StaleAfter
		}
		user.Advance(r.now)
		if n%8 == 0 {
			if random.IntN(50) == 0 {
				reading.Rate = marker.Rate(5+random.IntN(15)) * mbit
			}
			reading.Backlog = uint32(min(max(int(user.Queue().Backlog)+random.IntN(6000)-2500, 0), int(reading.Limit)))
			r.Observe(func() dataplane.Reading { return reading })
			user.Correct(reading, r.now, r.now, user.Judged)
		}
		r.send(ip)
		user.Accept(decoder.Decode(ip, 0).WireSize(ethernetWire), flow == apart)
		// Go counts whole bytes, and C their billionths.
		const rounding = 2
		switch q := user.Queue(); {
		case q.Rate == 0:
		case max(r.level(), 0) < int(q.Backlog)-rounding || max(r.level(), 0) > int(q.Backlog)+rounding:
			t.Fatalf("after packet %d the backlog is %d in C and %d in Go", n, r.level(), q.Backlog)
		case q.Backlog == 0:
			empty++
		case q.Backlog == q.Limit:
			full++
		default:
			waiting++
		}
	}
	if min(empty, waiting, full) < 100 {
		t.Errorf("the queue was empty %d times, full %d times and in between %d times", empty, full, waiting)
	}
}

func TestParityOfAFullTable(t *testing.T) {
	const capacity, established = 64, 40
	cfg := testConfig()
	cfg.MaxFlows = capacity
	w, newcomer := newTwins(t, cfg, config.Bottleneck{}), 1000
	send := func(flow int, alike bool) {
		t.Helper()
		w.now += 50 * time.Microsecond
		spec := bulk(flow)
		if flow >= established {
			spec.Bits = protocol.Data{ECN: protocol.ECT0}
		}
		action, out := w.both(spec.Bytes(), marker.Queue{Backlog: 60_000, Limit: 126_000, Rate: 100 * mbit})
		if alike && !bytes.Equal(out, after(spec, action)) {
			t.Fatalf("at %v Go says %v to flow %d, and C leaves %x", w.now, action, flow, out[:min(len(out), 60)])
		}
	}
	flood := func(packets int, alike bool) {
		t.Helper()
		for n := range packets {
			send(n%established, alike)
			send(newcomer, alike)
			newcomer++
		}
	}
	for n := range flowtable.ProvenAfter * established {
		send(n%established, true)
	}

	// Until a newcomer has been silent for a while, both refuse alike, and
	// govern the refused as one.
	flood(2000, true)
	if w.compare(); w.Traffic().FlowsRefused < 1900 || w.Traffic().Marked+w.Traffic().Dropped == 0 {
		t.Errorf("the table was not full, or the refused were let be: %+v", w.Traffic())
	}

	// Then each picks its own victims, but never an established flow.
	flood(10_000, false)
	for side, report := range map[string]struct {
		status.Traffic
		flows []status.Flow
	}{"C": {w.Traffic(), w.Flows()}, "Go": {w.user.Traffic(w.now), w.user.Flows(w.now)}} {
		kept := 0
		for _, f := range report.flows {
			if f.Mode == "acns" && f.AgeSeconds > 1.2 {
				kept++
			}
		}
		if kept != established || len(report.flows) != capacity || report.FlowsEvicted < capacity-established {
			t.Errorf("%s kept %d established flows among %d, and evicted %d", side, kept, len(report.flows), report.FlowsEvicted)
		}
	}
}

func TestTheReportedTargetGrowsWithTheFlows(t *testing.T) {
	w, q := newTwins(t, testConfig(), config.Bottleneck{}), marker.Queue{Backlog: 3000, Limit: 126_000, Rate: 10 * mbit}
	few := testConfig().Law.TargetAt(q.Rate)
	for n := range 2000 {
		w.now += 1200 * time.Microsecond
		w.both(bulk(n%100).Bytes(), q)
	}
	if w.compare(); w.Target() < 2*few {
		t.Errorf("with 100 flows the target is %v, and with few %v", w.Target(), few)
	}
	if w.now += 2 * marker.MaxGap; w.Target() != 0 {
		t.Errorf("an idle link has the target %v", w.Target())
	}
}
