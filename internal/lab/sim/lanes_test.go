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

// These households show the own lanes at work.

func datagrams(name string, payload int, rate marker.Rate) Flow {
	return Flow{Name: name, Kind: Datagrams, Direction: loop.Download, RTT: rigRTT, Host: 2, Server: 2, Payload: payload, Burst: 1, Rate: rate}
}

func videoDownload() Flow {
	f := datagrams("call", 0, 5*mbit/2)
	f.Kind = Video
	return f
}

func TestAVideoCallFindsItsShareWithoutLoss(t *testing.T) {
	t.Parallel()
	s := newSimulator(t)
	for _, kind := range []Kind{CUBIC, BBR} {
		for _, n := range []int{1, 3, 8} {
			t.Run(fmt.Sprint(kind, "/", n), func(t *testing.T) {
				h := downloadsAt(rigRate, append(slices.Repeat([]Flow{download("bulk", kind)}, n), videoDownload())...)
				h.Duration, h.Warmup = 30*time.Second, 10*time.Second
				f, due := simulate(t, s, h).Figures()[1], min(2.5, float64(rigRate/mbit)/float64(n+1))
				if f.Goodput < 0.7*due || f.Lost > 0.005 {
					t.Errorf("it got %.2f of %.2f Mbit/s, and lost %.1f%%", f.Goodput, due, 100*f.Lost)
				}
			})
		}
	}
}

func TestBBRThatCannotBeSteeredKeepsToItsShare(t *testing.T) {
	t.Parallel()
	const rate = 50 * mbit
	h := downloadsAt(rate, append(slices.Repeat([]Flow{download("acns", ACNS)}, 4), download("bbr", BBR))...)
	h.NoSteering = true
	figures := simulate(t, newSimulator(t), h).Figures()
	others, bbr := figures[0], figures[1]
	if part := usedBy(bbr.Goodput, rate/5); part < 0.8 || part > 1.2 || bbr.Lost > 0.01 || others.Delays.Quantile(0.5) > 5*ms {
		t.Errorf("it got %.2f of its share and resent %.1f%%; the others waited %v", part, 100*bbr.Lost, others.Delays.Quantile(0.5))
	}
}

func TestAFloodHarmsOnlyItself(t *testing.T) {
	t.Parallel()
	flows := []Flow{download("steered", CUBIC), download("quic", QUIC), datagrams("call", 200, 10_000), datagrams("flood", 1400, 3*rigRate)}
	for i := range flows {
		flows[i].Direction = loop.Upload
	}
	figures := simulate(t, newSimulator(t), shapedLine(flows...)).Figures()
	for _, f := range figures[:2] {
		if part := usedBy(f.Goodput, rigRate*95/100/3); part < 0.85 {
			t.Errorf("%s got %.2f of its share", f.Name, part)
		}
	}
	// At a third of this link, one packet of the steered flow's takes 4 ms.
	if steered, call := figures[0], figures[2]; steered.Lost > 0 || steered.Delays.Quantile(0.5) > 15*ms || call.Lost > 0 || call.Delays.Quantile(0.99) > 5*ms {
		t.Errorf("the steered flow lost %.3f and waited %v, and the call %.3f and %v", steered.Lost, steered.Delays.Quantile(0.5), call.Lost, call.Delays.Quantile(0.99))
	}
}

func TestMoreFlowsThanLanesShareTheLink(t *testing.T) {
	t.Parallel()
	const rate = 100 * mbit
	h := downloadsAt(rate, append(slices.Repeat([]Flow{download("quic", QUIC)}, 150), download("steered", CUBIC))...)
	figures := simulate(t, newSimulator(t), h).Figures()
	if use, part := usedBy(figures[0].Goodput, rate), usedBy(figures[1].Goodput, rate/151); use < 0.9 || figures[0].Jain < 0.9 || part < 0.7 {
		t.Errorf("they used %.0f%% with a Jain index of %.2f, and left the steered flow %.2f of its share", 100*use, figures[0].Jain, part)
	}
}

func TestNoFlowIsLeftInAFloodsLaneWhenLanesAreShared(t *testing.T) {
	t.Parallel()
	const rate = 100 * mbit
	flows := append(slices.Repeat([]Flow{download("quic", QUIC)}, 130), datagrams("flood", 1400, rate/4))
	for i := range flows {
		flows[i].Direction = loop.Upload
	}
	h := shapedLine(flows...)
	h.Lines = [2]Line{{Shaped: rate}, {Shaped: rate}}
	h.Duration = 10 * time.Second
	for i, f := range simulate(t, newSimulator(t), h).Flows[:130] {
		if got := f.sum(5, 10); float64(got.Carried)/5 < 0.4*float64(rate)/131 {
			t.Errorf("flow %d got %d bytes in 5 s, and lost %d of %d packets", i, got.Carried, got.Lost, got.Sent)
		}
	}
}

func manyObjects(kind Kind) Flow {
	f := download("page", kind)
	f.Host, f.Objects, f.Size, f.Repeat, f.Pause = 3, 20, 50_000, true, 1500*ms
	return f
}

func TestAPageOnAnIdleLinkIsNearlyAsQuickAsOnTheBareOne(t *testing.T) {
	t.Parallel()
	s := newSimulator(t)
	for _, kind := range []Kind{CUBIC, BBR} {
		f := manyObjects(kind)
		f.Size = 100_000
		h := modemAt(50*mbit, f)
		shaped := simulate(t, s, h).Figures()[0].Completion
		h.Lines[loop.Download].Shaped = 0
		if bare := simulate(t, s, h).Figures()[0].Completion; shaped > bare*115/100 {
			t.Errorf("%s: it took %v, and %v on the bare link", kind, shaped, bare)
		}
	}
}

// modemAt returns downloads through a modem, which the router shapes to 95%.
func modemAt(rate marker.Rate, flows ...Flow) Household {
	h := downloadsAt(rate, flows...)
	h.Lines[loop.Download] = Line{Capacity: capacity.Steady(rate), Buffer: bytesIn(modemBuffer, rate), Shaped: rate * 95 / 100}
	return h
}

// Whether a page's first flights make the call back off depends on the moment at which they
// come, so its rate is a mean over pages with different pauses.
func TestPagesCostNeitherAVideoCallNorADownloadMuch(t *testing.T) {
	t.Parallel()
	const runs = 3
	s := newSimulator(t)
	for _, kind := range []Kind{CUBIC, QUIC} {
		var picture float64
		for run := range runs {
			page := manyObjects(CUBIC)
			page.Pause += time.Duration(7*run) * ms
			figures := simulate(t, s, modemAt(50*mbit, videoDownload(), download("bulk", kind), page)).Figures()
			call, bulk := figures[0], figures[1]
			if picture += call.Goodput / runs; call.Lost > 0 || call.Delays.Quantile(0.99) > 30*ms {
				t.Errorf("%s: the call lost %.3f and waited up to %v", kind, call.Lost, call.Delays.Quantile(0.99))
			}
			if bulk.Goodput < 32 || bulk.Lost > 0.001 {
				t.Errorf("%s: the download got %.1f Mbit/s and resent %.3f", kind, bulk.Goodput, bulk.Lost)
			}
			if took := figures[2].Completion; took > 400*ms {
				t.Errorf("%s: a page of 1 MB took %v", kind, took)
			}
		}
		if picture < 2 {
			t.Errorf("%s: the call got %.2f Mbit/s", kind, picture)
		}
	}
}

func TestAVideoCallAtItsShareKeepsItBesideYoungFetches(t *testing.T) {
	t.Parallel()
	fetch, bulk := manyObjects(CUBIC), download("bulk", CUBIC)
	fetch.Objects, fetch.Size, fetch.Pause = 1, 300_000, 800*ms
	figures := simulate(t, newSimulator(t), modemAt(12*mbit, videoDownload(), bulk, bulk, bulk, fetch)).Figures()
	call, due := figures[0].Goodput, (figures[0].Goodput+figures[1].Goodput)/4
	if took := figures[2].Completion; call < 0.7*due || took > 750*ms {
		t.Errorf("it got %.2f of %.2f Mbit/s, and a fetch took %v", call, due, took)
	}
}

func TestADownloadFloodThatIsAloneGetsTheLink(t *testing.T) {
	t.Parallel()
	const rate = 20 * mbit
	f := simulate(t, newSimulator(t), modemAt(rate, datagrams("flood", 1400, 2*rate))).Figures()[0]
	if use := usedBy(f.Goodput, rate*95/100); use < 0.95 {
		t.Errorf("it got %.0f%%", 100*use)
	}
}

func TestWhatAnOwnLaneDropsIsNoCapacityOfTheUpload(t *testing.T) {
	t.Parallel()
	flows := []Flow{download("bulk", CUBIC), download("bulk", CUBIC), datagrams("flood", 1400, 4*rigRate)}
	for i := range flows {
		flows[i].Direction, flows[i].Server = loop.Upload, uint8(1+i)
	}
	flows[2].Start = 3 * time.Second
	h := bareLine(flows...)
	h.Warmup, h.Lines[loop.Upload].Auto = 8*time.Second, true
	if f := simulate(t, newSimulator(t), h).Figures()[0]; f.Delays.Quantile(0.5) > 40*ms || f.Goodput < 4 {
		t.Errorf("the others got %.1f Mbit/s, and waited %v", f.Goodput, f.Delays.Quantile(0.5))
	}
}

// Its lane has a ceiling, and a round of all lanes takes far longer than one of its packets may.
func TestSmallPacketsGetTheirShareOfASlowLink(t *testing.T) {
	t.Parallel()
	const rate, tcp, quic = 3 * mbit, 8, 3
	flows := append(slices.Repeat([]Flow{download("tcp", CUBIC)}, tcp), slices.Repeat([]Flow{download("quic", QUIC)}, quic)...)
	flows = append(flows, datagrams("small", 200, mbit/2))
	for i := range flows {
		flows[i].Direction = loop.Upload
	}
	h := shapedLine(flows...)
	h.Lines[loop.Upload].Shaped = rate
	if got, share := simulate(t, newSimulator(t), h).Figures()[2].Goodput, float64(rate/mbit)/(tcp+quic+1); got < 0.7*share {
		t.Errorf("it got %.3f Mbit/s of a share of %.3f", got, share)
	}
}
