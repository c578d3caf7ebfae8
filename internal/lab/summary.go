package lab

import (
	"slices"
	"time"

	"acns/internal/lab/result"
	"acns/internal/lab/scenario"
	"acns/marker"
)

// The sizes of a full TCP segment with timestamps.
const (
	frameBytes  = 1514
	payloadIPv4 = 1448
	payloadIPv6 = 1428
)

// worryingStall is the oversleep of the delay line that shows in a p99.
const worryingStall = 10 * time.Millisecond

func megabits(r marker.Rate) float64 { return float64(r) * 8 / 1e6 }

// startOf returns when interval i began.
func (r *recording) startOf(i int) time.Duration {
	if i == 0 {
		return 0
	}
	return r.times[i-1]
}

func (s *source) bytesIn(first, last int) int64 {
	if first == 0 {
		return s.bytes[last]
	}
	return s.bytes[last] - s.bytes[first-1]
}

// mbps returns a source's goodput over the intervals first to last.
func (r *recording) mbps(s *source, first, last int) float64 {
	return float64(s.bytesIn(first, last)) * 8 / 1e6 / (r.times[last] - r.startOf(first)).Seconds()
}

func (r *recording) summarize(c scenario.Case) result.Case {
	out := result.Case{Name: c.Name, Setup: setupOf(c), AgentEvents: r.agentEvents}
	r.addSeries(&out, c.Link)
	r.addFlows(&out)
	r.addDelays(&out)

	s := &out.Summary
	var capacity float64 // megabits after the warm-up
	for i := r.warm; i < len(r.times); i++ {
		capacity += out.Series.RateMbps[i] * (r.times[i] - r.startOf(i)).Seconds()
	}
	measured := r.times[len(r.times)-1] - r.startOf(r.warm)
	s.Utilization = result.Round(s.GoodputMbps * measured.Seconds() / (capacity * out.Setup.PayloadShare))

	s.QueueDrops, s.LateDrops = r.drops, since(r.drops, r.warmDrops)
	if len(r.commands) > 0 {
		s.Commands = r.commands[len(r.commands)-1]
		s.RouterDrops = s.Commands.Dropped
		for _, commands := range out.Series.Commands[r.warm:] {
			s.LateDrops += commands.Dropped
		}
	}
	s.StallMS = milliseconds(r.line.WorstStall)
	if r.line.WorstStall > worryingStall {
		r.warn("the machine was busy: the delay line stalled for up to %.0f ms", s.StallMS)
	}
	if r.line.Overflows > 0 {
		r.warn("the delay line was full and lost %d frames", r.line.Overflows)
	}
	out.Warnings = r.warnings
	return out
}

func setupOf(c scenario.Case) result.Setup {
	s := result.Setup{
		Queue: string(c.Queue), RateMbps: megabits(c.Link.RateAt(0)), RTTMS: milliseconds(c.Link.RTT),
		BufferBytes: c.Link.Buffer, LossPercent: result.Round(c.Link.Loss * 100),
		PayloadShare: float64(payloadIPv4) / frameBytes, DurationS: c.Duration.Seconds(), WarmupS: c.Warmup.Seconds(),
	}
	if c.Link.IPv6 {
		s.PayloadShare = float64(payloadIPv6) / frameBytes
	}
	if c.Queue == scenario.ACNS {
		s.Law, s.Dataplane = c.Law, c.Dataplane
	}
	return s
}

// since returns how much a counter has grown, even if it was reset between.
func since(now, before uint64) uint64 {
	if now < before {
		return now
	}
	return now - before
}

func (r *recording) addSeries(out *result.Case, link scenario.Link) {
	series := &out.Series
	for i, t := range r.times {
		var total float64
		for _, s := range r.sources {
			mbps := r.mbps(s, i, i)
			s.Series.GoodputMbps = append(s.Series.GoodputMbps, result.Round(mbps))
			total += mbps
		}
		series.TimeS = append(series.TimeS, result.Round(t.Seconds()))
		series.RateMbps = append(series.RateMbps, megabits(link.RateAt((r.startOf(i)+t)/2)))
		series.GoodputMbps = append(series.GoodputMbps, result.Round(total))
	}
	var before result.Commands
	for _, now := range r.commands {
		series.Commands = append(series.Commands, result.Commands{
			Normal: since(now.Normal, before.Normal), Freeze: since(now.Freeze, before.Freeze),
			Fallback: since(now.Fallback, before.Fallback), Marked: since(now.Marked, before.Marked),
			Dropped: since(now.Dropped, before.Dropped),
		})
		before = now
	}
}

func (r *recording) addFlows(out *result.Case) {
	sum, last := &out.Summary, len(r.times)-1
	var total float64
	for _, s := range r.sources {
		total += r.mbps(s, r.warm, last)
	}
	var rates, rtts, completions []float64
	for _, s := range r.sources {
		if total > 0 {
			s.Share = result.Round(r.mbps(s, r.warm, last) / total)
		}
		ran := min(s.ended, r.times[last]) - max(s.start, r.startOf(r.warm))
		if ran > 0 {
			s.GoodputMbps = result.Round(float64(s.bytesIn(r.warm, last)) * 8 / 1e6 / ran.Seconds())
		}
		if s.Kind != result.UDP {
			running := slices.DeleteFunc(slices.Clone(s.Series.RTTMS[r.warm:]), func(ms float64) bool { return ms == 0 })
			s.RTTMS = result.Round(result.Mean(running))
		}
		switch {
		case s.Kind == result.Bulk && ran > 0:
			rates, rtts = append(rates, s.GoodputMbps), append(rtts, s.RTTMS)
		case s.Kind == result.Sized:
			completions = append(completions, s.CompletionMS)
		}
		if s.Unfinished {
			sum.Unfinished++
		}
		sum.Retransmits += s.Retransmits
		out.Flows = append(out.Flows, s.Flow)
	}
	sum.GoodputMbps, sum.Jain, sum.RTTMS = result.Round(total), result.Round(result.Jain(rates)), result.Round(result.Mean(rtts))
	sum.Completion = result.Distribute(completions)
}

func (r *recording) addDelays(out *result.Case) {
	byFlow, byInterval := make([][]float64, len(r.sources)), make([][]float64, len(r.times))
	var tcp, probe []float64
	for _, sample := range r.delays {
		i, _ := slices.BinarySearch(r.times, sample.At)
		flow, ms := int(sample.Port)-firstPort, milliseconds(sample.Delay)
		switch {
		case i == len(r.times) || flow >= len(r.sources):
		case flow < 0:
			if i >= r.warm {
				probe = append(probe, ms)
			}
		default:
			isTCP := r.sources[flow].Kind != result.UDP
			if isTCP {
				byInterval[i] = append(byInterval[i], ms)
			}
			if i >= r.warm {
				byFlow[flow] = append(byFlow[flow], ms)
			}
			if isTCP && i >= r.warm {
				tcp = append(tcp, ms)
			}
		}
	}
	out.Summary.Delay, out.Summary.ProbeDelay = result.Distribute(tcp), result.Distribute(probe)
	for i, delays := range byFlow {
		out.Flows[i].Delay = result.Distribute(delays)
		out.Flows[i].Delay.Percentiles = nil
	}
	for _, delays := range byInterval {
		out.Series.DelayMS = append(out.Series.DelayMS, result.Round(result.Mean(delays)))
		out.Series.DelayMaxMS = append(out.Series.DelayMaxMS, slices.Max(append(delays, 0)))
	}
}
