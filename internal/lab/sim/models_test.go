package sim

import (
	"log/slog"
	"testing"
	"time"

	"acns/internal/router/loop"
)

// bulkOnBareLine returns the figures of one download that has the modem to itself.
func bulkOnBareLine(t *testing.T, kind Kind) Figures {
	t.Helper()
	h := bareLine(download("bulk", kind))
	h.Duration = time.Minute // a segment a round trip fills the FIFO in half of that
	f := simulate(t, newSimulator(t), h).Figures()[0]
	if f.Goodput < 8.5 || f.Goodput > 10 {
		t.Errorf("it got %.2f Mbit/s of 10", f.Goodput)
	}
	return f
}

func TestSendersThatGoByLossFillAFIFO(t *testing.T) {
	t.Parallel()
	for _, kind := range []Kind{CUBIC, QUIC} {
		t.Run(string(kind), func(t *testing.T) {
			f := bulkOnBareLine(t, kind)
			if median, longest := f.Delays.Quantile(0.5), f.Delays.Quantile(1); median < rigBuffer/2 || longest > rigBuffer*11/10 || f.Lost == 0 {
				t.Errorf("in a FIFO of %v it waited %v, at most %v, and lost %.2f%%", rigBuffer, median, longest, 100*f.Lost)
			}
		})
	}
}

func TestBBRDoesNotFillAFIFO(t *testing.T) {
	t.Parallel()
	if f := bulkOnBareLine(t, BBR); f.Delays.Quantile(0.99) > 3*rigRTT/2 || f.Lost > 0.001 {
		t.Errorf("it waited up to %v, and lost %.2f%%", f.Delays.Quantile(0.99), 100*f.Lost)
	}
}

func TestAPolicerDropsWhatAFIFOQueues(t *testing.T) {
	t.Parallel()
	s, flood := newSimulator(t), download("flood", Datagrams)
	flood.Payload, flood.Rate = 1400, 2*rigRate
	for polices, waits := range map[bool]time.Duration{true: 0, false: rigBuffer} {
		h := bareLine(flood)
		h.Duration, h.Lines[loop.Download].Polices = 8*time.Second, polices
		f := simulate(t, s, h).Figures()[0]
		if f.Lost < 0.45 || f.Lost > 0.55 || (f.Delays.Quantile(0.5)-waits).Abs() > rigBuffer/10 {
			t.Errorf("polices %t: twice the rate lost %.0f%% and waited %v, want half and %v", polices, 100*f.Lost, f.Delays.Quantile(0.5), waits)
		}
	}
}

// At two segments a second each is a lone one. A new receiver's first ACKs come at once.
func TestALoneSegmentsACKIsDelayed(t *testing.T) {
	t.Parallel()
	s := newSimulator(t)
	for _, delay := range []time.Duration{40 * time.Millisecond, 200 * time.Millisecond} {
		f := download("trickle", CUBIC)
		f.AckDelay, f.Rate = delay, 3000
		h := bareLine(f)
		n := newNetwork(&h, s.script, slog.New(slog.DiscardHandler))
		var dataAt time.Duration
		var waits []time.Duration
		n.fromServers = tap(n.fromServers, func(p *packet) {
			if p.data {
				dataAt = n.now
			}
		})
		n.fromHosts = tap(n.fromHosts, func(*packet) { waits = append(waits, n.now-dataAt) })
		for end := time.Second; end <= h.Duration; end += time.Second {
			n.run.beginSecond()
			n.runUntil(end)
		}
		if last := waits[len(waits)-1]; (last - delay).Abs() > 5*time.Millisecond {
			t.Errorf("with an ACK delay of %v, a lone segment's came after %v", delay, last)
		}
	}
}

func tap(next stage, see func(*packet)) stage {
	return stageFunc(func(p *packet) {
		see(p)
		next.take(p)
	})
}

func TestVideoBacksOffOnDelayAlone(t *testing.T) {
	t.Parallel()
	s, video := newSimulator(t), download("video", Video)
	video.Rate = 3 * mbit
	if f := simulate(t, s, bareLine(video)).Figures()[0]; f.Goodput < 2.8 || f.Goodput > 3.1 {
		t.Errorf("with room to spare it sent %.2f Mbit/s of its 3", f.Goodput)
	}
	// The FIFO would take all that the call has too much, so nothing but delay can tell it.
	video.Rate = 2 * rigRate
	h := bareLine(video)
	h.Lines[loop.Download].Buffer = bytesIn(2*h.Duration, rigRate)
	f := simulate(t, s, h).Figures()[0]
	if f.Goodput < 5 || f.Delays.Quantile(0.5) > 300*time.Millisecond || f.Lost > 0 {
		t.Errorf("on half of the rate that it wants it got %.2f Mbit/s, waited %v and lost %.2f%%", f.Goodput, f.Delays.Quantile(0.5), 100*f.Lost)
	}
}

func TestAStreamAndAPageSendWhatTheirProgramsHave(t *testing.T) {
	t.Parallel()
	stream, page := download("stream", CUBIC), download("page", CUBIC)
	stream.Rate, page.Size, page.Repeat, page.Pause = 2*mbit, 10_000, true, time.Second
	run := simulate(t, newSimulator(t), bareLine(stream, page))
	figures := run.Figures()
	if got := figures[0].Goodput; got < 1.9 || got > 2.1 {
		t.Errorf("a stream of 2 Mbit/s got %.2f", got)
	}
	if n, took := len(run.Flows[1].Transfers), figures[1].Completion; n < 16 || n > 20 || took < 3*rigRTT/2 || took > 4*rigRTT {
		t.Errorf("a page a second was fetched %d times in 20 s, in %v each", n, took)
	}
}
