package sim

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"acns/internal/lab/capacity"
	"acns/internal/router/loop"
	"acns/marker"
)

// These households each show one part of the control law at work.

// downloadsAt returns a household whose download is shaped to a rate.
func downloadsAt(rate marker.Rate, flows ...Flow) Household {
	h := shapedLine(flows...)
	h.Duration, h.Warmup = 14*time.Second, 6*time.Second
	h.Lines[loop.Download] = Line{Capacity: capacity.Steady(rate * 100 / 95), Buffer: bytesIn(rigBuffer, rate), Shaped: rate}
	return h
}

// usedBy returns the part of a rate that a goodput takes, with its headers.
func usedBy(goodput float64, rate marker.Rate) float64 {
	return goodput * float64(mbit) * fullFrame / (mtu - ipv4Len - tcpLen - timestampsLen) / float64(rate)
}

func TestStallsDoNotLengthenTheQueue(t *testing.T) {
	t.Parallel()
	const rate = 20 * mbit
	s := newSimulator(t)
	for _, stalls := range []Stalls{
		{Every: 200 * ms, For: 10 * ms}, {Every: 300 * ms, For: 40 * ms},
		{Every: 200 * ms, For: 10 * ms, OfPath: true}, {Every: 500 * ms, For: 20 * ms, OfPath: true},
	} {
		h := downloadsAt(rate, slices.Repeat([]Flow{download("bulk", CUBIC)}, 32)...)
		h.Stalls = stalls
		f, lost := simulate(t, s, h).Figures()[0], stalls.For.Seconds()/stalls.Every.Seconds()
		if median, use := f.Delays.Quantile(0.5), usedBy(f.Goodput, rate); median > 10*ms || use < 0.95-lost {
			t.Errorf("%+v: the downloads waited a median of %v, and used %.0f%%", stalls, median, 100*use)
		}
	}
}

func TestBurstsGetALongerQueueThatFillsTheLink(t *testing.T) {
	t.Parallel()
	const rate = rigRate * 95 / 100
	bulk := download("bulk", CUBIC)
	bulk.Direction, bulk.WiFi = loop.Upload, 15*ms
	run := simulate(t, newSimulator(t), shapedLine(bulk))
	f, seconds := run.Figures()[0], run.Lines[loop.Upload]
	median, shown := f.Delays.Quantile(0.5), seconds[len(seconds)-1].Target
	if use := usedBy(f.Goodput, rate); use < 0.92 || shown < 3*ms || median < shown/2 || median > 2*shown {
		t.Errorf("it used %.0f%% and waited %v, and the target shown is %v", 100*use, median, shown)
	}
}

func TestFlowsThatTakeTurnsAtOneSegmentFillTheLink(t *testing.T) {
	t.Parallel()
	s := newSimulator(t)
	for _, flows := range []int{4, 16} {
		for _, delay := range []time.Duration{40 * ms, 200 * ms} {
			t.Run(fmt.Sprint(flows, "/", delay), func(t *testing.T) {
				bulk, rate := download("bulk", CUBIC), marker.Rate(flows)*mbit*3/4
				bulk.RTT, bulk.AckDelay = 15*ms, delay
				f := simulate(t, s, downloadsAt(rate, slices.Repeat([]Flow{bulk}, flows)...)).Figures()[0]
				if use, median := usedBy(f.Goodput, rate), f.Delays.Quantile(0.5); use < 0.9 || f.Jain < 0.95 || median > 15*ms {
					t.Errorf("they used %.0f%% with a Jain index of %.2f, and waited %v", 100*use, f.Jain, median)
				}
			})
		}
	}
}

// A unit of 4 kB holds two segments, which are over a share here. One of 1 kB makes the least
// window 1.4 segments, of which a round uses one.
func TestLoneSegmentsKeepTheirSharesBesideCoarseWindows(t *testing.T) {
	t.Parallel()
	const each = 8
	s := newSimulator(t)
	for _, scales := range [][2]uint8{{7, 12}, {10, 12}, {10, 7}} {
		t.Run(fmt.Sprint(scales), func(t *testing.T) {
			lone := download("lone", CUBIC)
			lone.RTT, lone.AckDelay, lone.Scale = 4*ms, 200*ms, scales[0]
			other := download("other", CUBIC)
			other.RTT, other.Scale = lone.RTT, scales[1]
			flows := slices.Concat(slices.Repeat([]Flow{lone}, each), slices.Repeat([]Flow{other}, each))
			const rate = 2 * each * mbit * 3 / 2
			f := simulate(t, s, downloadsAt(rate, flows...)).Figures()[0]
			if got := usedBy(f.Goodput, rate/2); got < leastDue || f.Jain < 0.95 {
				t.Errorf("they got %.0f%% of their shares, with a Jain index of %.2f", 100*got, f.Jain)
			}
		})
	}
}

func TestAnACNSFlowRecoversFromPagesBesideIt(t *testing.T) {
	t.Parallel()
	bulk, page := download("bulk", ACNS), download("page", CUBIC)
	page.Host, page.Size, page.Repeat, page.Pause = 2, 80_000, true, 750*ms
	bulk.RTT, page.RTT = 4*ms, 4*ms
	figures := simulate(t, newSimulator(t), downloadsAt(rigRate, bulk, page)).Figures()
	if use := usedBy(figures[0].Goodput+figures[1].Goodput, rigRate); use < 0.9 {
		t.Errorf("the two used %.0f%%", 100*use)
	}
}

// The flood takes its part of the modem although the router drops it afterwards.
func TestDownloadsDoNotFillTheModemBesideAFlood(t *testing.T) {
	t.Parallel()
	flood := download("flood", Datagrams)
	flood.Server, flood.Payload, flood.Rate = 3, 1400, rigRate*6/10
	first, second := download("bulk", CUBIC), download("bulk", CUBIC)
	second.Server = 2 // one server alone is no witness of the modem's queue
	f := simulate(t, newSimulator(t), downloadsAt(rigRate, first, second, flood)).Figures()[0]
	if median := f.Delays.Quantile(0.5); median > rigBuffer/2 || f.Lost > 0.001 || f.Goodput < 3 {
		t.Errorf("the downloads got %.1f Mbit/s, waited %v, and resent %.1f%%", f.Goodput, median, 100*f.Lost)
	}
}

func TestDownloadsShareWhatAFloodLeavesOfTheModem(t *testing.T) {
	t.Parallel()
	const rate, floodRate = 50 * mbit, 30 * mbit
	s := newSimulator(t)
	for _, c := range []struct {
		name  string
		modem marker.Rate
		other Kind
		due   marker.Rate // to each of the two downloads
	}{
		{"TCP", rate * 100 / 95, BBR, (rate - floodRate) / 2},
		{"QUIC", rate * 100 / 95, QUIC, (rate - floodRate) / 2},
		{"agents", rate * 100 / 95, ACNS, (rate - floodRate) / 2},
		{"a faster modem", 2 * rate, QUIC, rate / 3},
	} {
		t.Run(c.name, func(t *testing.T) {
			first, second, other := download("bulk", CUBIC), download("light", CUBIC), download("other", c.other)
			second.Server, second.Rate = 3, mbit/4 // one server alone is no witness of the modem's queue
			h := downloadsAt(rate, first, other, datagrams("call", 200, 10_000), second, datagrams("flood", 1400, floodRate))
			h.Lines[loop.Download].Capacity = capacity.Steady(c.modem)
			figures := simulate(t, s, h).Figures()
			for _, f := range figures[:2] {
				if part := usedBy(f.Goodput, c.due); part < leastDue || part > 1.3 {
					t.Errorf("%s got %.2f of its due", f.Name, part)
				}
			}
			if bulk, call := figures[0], figures[2]; bulk.Lost > 0 || call.Lost > 0 || call.Delays.Quantile(0.95) > 15*ms {
				t.Errorf("TCP resent %.3f; the call lost %.3f, and waited %v", bulk.Lost, call.Lost, call.Delays.Quantile(0.95))
			}
		})
	}
}

// The old flows' single segments are under way for longer than a program's pause takes.
func TestAFetchOnAThinLineStaysYoungAndTheDownloadsOld(t *testing.T) {
	t.Parallel()
	bulk := download("bulk", CUBIC)
	bulk.RTT, bulk.Scale = 60*ms, stockScale
	fetch := bulk
	fetch.Name, fetch.Host, fetch.Size, fetch.Start = "fetch", 2, 50_000, 8*time.Second
	h := modemAt(300_000/8, bulk, bulk, bulk, bulk, fetch)
	h.Duration = 20 * time.Second
	// At a fifth of the link it would take 7.4 s.
	if took := simulate(t, newSimulator(t), h).Figures()[1].Completion; took > 6*time.Second {
		t.Errorf("it took %v", took)
	}
}
