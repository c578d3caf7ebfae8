package lab

import (
	"slices"
	"time"

	"acns/internal/lab/result"
	"acns/internal/lab/scenario"
)

// measure fills in what is known of each single source.
func (r *recording) measure() {
	last := len(r.times) - 1
	total := map[string]float64{} // by direction
	for _, s := range r.sources {
		total[s.Direction] += r.mbps(s, r.warm, last)
		for i := range r.times {
			s.Series.GoodputMbps = append(s.Series.GoodputMbps, result.Round(r.mbps(s, i, i)))
		}
	}
	for _, s := range r.sources {
		if total[s.Direction] > 0 {
			s.Share = result.Round(r.mbps(s, r.warm, last) / total[s.Direction])
		}
		if ran := r.ran(s); ran > 0 {
			s.GoodputMbps = result.Round(float64(s.bytesIn(r.warm, last)) * 8 / 1e6 / ran.Seconds())
		}
		if s.Kind != result.UDP {
			running := slices.DeleteFunc(slices.Clone(s.Series.RTTMS[r.warm:]), func(ms float64) bool { return ms == 0 })
			s.RTTMS = result.Round(result.Mean(running))
		}
	}
	for _, sample := range r.delays {
		i, _ := slices.BinarySearch(r.times, sample.At)
		flow, ms := int(sample.Port)-firstPort, milliseconds(sample.Delay)
		switch {
		case i == len(r.times) || flow >= len(r.sources):
		case flow >= 0:
			r.sources[flow].delays = append(r.sources[flow].delays, timedDelay{i, ms})
		case i >= r.warm:
			r.probeDelays = append(r.probeDelays, ms)
		}
	}
	for _, s := range r.sources {
		s.Delay = result.Distribute(r.warmDelays(nil, s))
		s.Delay.Percentiles = nil
	}
}

// ran returns for how long a source ran after the warm-up.
func (r *recording) ran(s *source) time.Duration {
	return min(s.ended, r.times[len(r.times)-1]) - max(s.start, r.startOf(r.warm))
}

// warmDelays appends the queueing delays of a source's packets after the warm-up.
func (r *recording) warmDelays(to []float64, s *source) []float64 {
	for _, d := range s.delays {
		if d.interval >= r.warm {
			to = append(to, d.ms)
		}
	}
	return to
}

// summaryOf returns the figures of some sources, whose link had the given rate in
// each interval.
func (r *recording) summaryOf(sources []*source, rateMbps []float64, payloadShare float64) result.Summary {
	var sum result.Summary
	var rates, rtts, completions, delays, own, added []float64
	var resent uint64
	var lost int64
	for _, s := range sources {
		sum.GoodputMbps += r.mbps(s, r.warm, len(r.times)-1)
		sum.Retransmits += s.Retransmits
		sum.Segments += uint64(s.info.Sent - s.warmInfo.Sent)
		resent += uint64(s.info.Retransmits - min(s.info.Retransmits, s.warmInfo.Retransmits)) // QUIC takes false losses back
		sum.Datagrams, lost = sum.Datagrams+s.warmSent, lost+s.warmLost
		completions, own, added = append(completions, s.completions...), append(own, s.ownDelays...), append(added, s.addedDelays...)
		if s.Kind != result.UDP {
			delays = r.warmDelays(delays, s)
		}
		if (s.Kind == result.Bulk || s.Kind == result.Repeated) && r.ran(s) > 0 {
			rates, rtts = append(rates, s.GoodputMbps), append(rtts, s.RTTMS)
		}
		if s.Unfinished {
			sum.Unfinished++
		}
	}
	if capacity := r.warmMean(rateMbps); capacity > 0 {
		sum.Utilization = result.Round(sum.GoodputMbps / (capacity * payloadShare))
	}
	if len(rates) > 0 {
		sum.SlowestMbps = slices.Min(rates)
	}
	sum.GoodputMbps, sum.Jain, sum.RTTMS = result.Round(sum.GoodputMbps), result.Round(result.Jain(rates)), result.Round(result.Mean(rtts))
	sum.Resent, sum.Loss = part(float64(resent), float64(sum.Segments)), part(float64(lost), float64(sum.Datagrams))
	sum.Completion, sum.Delay = result.Distribute(completions), result.Distribute(delays)
	sum.OwnDelay, sum.AddedDelay = result.Distribute(own), result.Distribute(added)
	return sum
}

// part does not round, since a target may ask for no loss at all.
func part(some, all float64) float64 { return some / max(all, 1) }

// brief leaves out the percentiles, which only a case's own summary keeps.
func brief(s result.Summary) result.Summary {
	s.Completion.Percentiles, s.Delay.Percentiles, s.OwnDelay.Percentiles, s.AddedDelay.Percentiles = nil, nil, nil, nil
	return s
}

// warmMean returns the mean of a series over the time after the warm-up.
func (r *recording) warmMean(series []float64) float64 {
	var sum float64
	for i := r.warm; i < len(r.times); i++ {
		sum += series[i] * (r.times[i] - r.startOf(i)).Seconds()
	}
	return sum / (r.times[len(r.times)-1] - r.startOf(r.warm)).Seconds()
}

// seriesOf returns the figures over time of some sources.
func (r *recording) seriesOf(sources []*source, rateMbps []float64) result.Series {
	series := result.Series{RateMbps: rateMbps}
	delays := make([][]float64, len(r.times))
	for _, s := range sources {
		for _, d := range s.delays {
			if s.Kind != result.UDP {
				delays[d.interval] = append(delays[d.interval], d.ms)
			}
		}
	}
	for i, t := range r.times {
		var total float64
		for _, s := range sources {
			total += r.mbps(s, i, i)
		}
		series.TimeS = append(series.TimeS, result.Round(t.Seconds()))
		series.GoodputMbps = append(series.GoodputMbps, result.Round(total))
		series.DelayMS = append(series.DelayMS, result.Round(result.Mean(delays[i])))
		series.DelayMaxMS = append(series.DelayMaxMS, slices.Max(append(delays[i], 0)))
	}
	return series
}

// where returns the sources that pass a test.
func (r *recording) where(keep func(*source) bool) []*source {
	return slices.DeleteFunc(slices.Clone(r.sources), func(s *source) bool { return !keep(s) })
}

func (r *recording) going(d scenario.Direction) []*source {
	return r.where(func(s *source) bool { return s.Direction == string(d) })
}
