package lab

import (
	"slices"
	"time"

	"acns/internal/lab/network"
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
	r.measure()
	payload := out.Setup.PayloadShare
	whole := make([]float64, len(r.times)) // the rates of the loaded directions together
	for _, d := range loadedDirections(c) {
		for i, rate := range r.linkRates(c, d) {
			whole[i] += rate
		}
	}
	out.Summary, out.Series = r.summaryOf(r.sources, whole, payload), r.seriesOf(r.sources, whole)
	out.Summary.ProbeDelay = result.Distribute(r.probeDelays)
	for _, s := range r.sources {
		out.Flows = append(out.Flows, s.Flow)
	}
	for _, e := range c.Entries() {
		sources := r.where(func(s *source) bool { return s.Group == e.Name })
		out.Groups = append(out.Groups, result.Group{
			Name: e.Name, Kind: sources[0].Kind, Felt: feltOf(sources),
			Summary: brief(r.summaryOf(sources, r.linkRates(c, c.DirectionOf(e)), payload)),
		})
	}
	r.addCommands(&out.Summary, &out.Series)
	out.Summary.InvalidDrops, out.Summary.Unfollowed = r.invalidDrops, r.unfollowed
	out.Summary.QueueDrops += r.drops
	out.Summary.LateDrops += since(r.drops, r.warmDrops)
	if c.HasModem() {
		r.addDirections(&out, c)
	}

	out.Summary.StallMS = milliseconds(r.delayLine.WorstStall)
	if r.delayLine.WorstStall > worryingStall {
		r.warn("the machine was busy: the delay line stalled for up to %.0f ms", out.Summary.StallMS)
	}
	if r.delayLine.Overflows > 0 {
		r.warn("the delay line was full and lost %d frames", r.delayLine.Overflows)
	}
	out.Warnings = r.warnings
	return out
}

// loadedDirections returns those against whose rate a whole case is measured:
// the directions of its flows, or without flows those of its streams.
func loadedDirections(c scenario.Case) []scenario.Direction {
	if !c.HasModem() {
		return []scenario.Direction{c.DirectionOf(scenario.Entry{})}
	}
	entries := c.Entries()
	if len(c.Flows) > 0 {
		entries = entries[:len(c.Flows)]
	}
	var loaded []scenario.Direction
	for _, e := range entries {
		if d := c.DirectionOf(e); !slices.Contains(loaded, d) {
			loaded = append(loaded, d)
		}
	}
	return loaded
}

// linkRates returns the Mbit/s of a direction's slowest link in each interval.
func (r *recording) linkRates(c scenario.Case, d scenario.Direction) []float64 {
	if c.HasModem() {
		rates := r.capacities(c.Modem.Channel(d))
		if shaped := c.Shaping(d).Rate; shaped > 0 {
			for i := range rates {
				rates[i] = min(rates[i], megabits(shaped))
			}
		}
		return rates
	}
	var rates []float64
	for i, t := range r.times {
		rates = append(rates, megabits(c.Link.RateAt((r.startOf(i)+t)/2)))
	}
	return rates
}

func (r *recording) capacities(ch scenario.Channel) []float64 {
	var rates []float64
	curve := ch.Capacity().Curve()
	for i, t := range r.times {
		rates = append(rates, megabits(curve.Mean(r.startOf(i), t)))
	}
	return rates
}

// addCommands adds what acnsd did, from its totals at the end of each interval.
func (r *recording) addCommands(sum *result.Summary, series *result.Series) {
	var before result.Commands
	for i, now := range r.commands {
		series.Commands = append(series.Commands, result.Commands{
			Normal: since(now.Normal, before.Normal), Freeze: since(now.Freeze, before.Freeze),
			Fallback: since(now.Fallback, before.Fallback), Marked: since(now.Marked, before.Marked),
			Dropped: since(now.Dropped, before.Dropped),
		})
		if i >= r.warm {
			sum.LateDrops += series.Commands[i].Dropped
		}
		before = now
	}
	sum.Commands, sum.RouterDrops = before, before.Dropped
}

func (r *recording) addDirections(out *result.Case, c scenario.Case) {
	for _, d := range []scenario.Direction{scenario.Download, scenario.Upload} {
		sources, rates := r.going(d), r.linkRates(c, d)
		dir := result.Direction{Name: string(d), Summary: brief(r.summaryOf(sources, rates, out.Setup.PayloadShare)), Series: r.seriesOf(sources, rates)}
		dir.Series.CapacityMbps, dir.Series.RouterRateMbps = r.capacities(c.Modem.Channel(d)), r.routerRates[d]
		samples := r.delayLine.Modems[0]
		if d == scenario.Download {
			samples = r.delayLine.Modems[1]
		}
		out.Summary.QueueDrops += r.addModem(&dir, samples)
		out.Summary.LateDrops += dir.Modem.Drops
		out.Directions = append(out.Directions, dir)
	}
}

// addModem adds a modem's own figures, and returns its drops in the whole run.
func (r *recording) addModem(d *result.Direction, samples []network.ModemSample) (drops uint64) {
	d.Series.ModemQueueMS = make([]float64, len(r.times))
	var waits []float64
	var carried float64
	var measured time.Duration
	for tick := 0; ; tick++ {
		i, _ := slices.BinarySearch(r.times, time.Duration(tick)*network.ModemTick+network.ModemTick/2)
		if i == len(r.times) {
			break
		}
		var s network.ModemSample
		if tick < len(samples) {
			s = samples[tick]
		}
		d.Series.ModemQueueMS[i] = max(d.Series.ModemQueueMS[i], milliseconds(s.Wait))
		if drops += uint64(s.Drops); i < r.warm {
			continue
		}
		d.Modem.Drops += uint64(s.Drops)
		carried, measured = carried+float64(s.Carried), measured+network.ModemTick
		if s.Frames > 0 {
			waits = append(waits, milliseconds(s.Wait))
		}
	}
	d.Modem.Use = result.Round(part(carried, r.warmMean(d.Series.CapacityMbps)*1e6/8*measured.Seconds()))
	d.Modem.Queue = result.Distribute(waits)
	d.Modem.Queue.Percentiles = nil
	return drops
}

// payloadShare returns the part of a full segment's size on the link that is payload.
func payloadShare(c scenario.Case) float64 {
	const timestamps = 12
	payload := payloadIPv4
	if c.Link.IPv6 {
		payload = payloadIPv6
	}
	if len(c.Flows) > 0 && !slices.ContainsFunc(c.Flows, func(f scenario.Flow) bool { return !f.NoTimestamps }) {
		payload += timestamps
	}
	return float64(payload) / float64(c.Modem.Framing.Size(frameBytes))
}

func setupOf(c scenario.Case) result.Setup {
	s := result.Setup{
		Queue: string(c.Queue), RateMbps: megabits(c.Link.RateAt(0)), RTTMS: milliseconds(c.Link.RTT),
		BufferBytes: c.Link.Buffer, LossPercent: result.Round(c.Link.Loss * 100),
		PayloadShare: payloadShare(c), DurationS: c.Duration.Seconds(), WarmupS: c.Warmup.Seconds(),
	}
	if c.HasModem() {
		d := loadedDirections(c)[0]
		s.RateMbps, s.BufferBytes = megabits(c.MeanRate(d)), c.NetworkModem(d).Buffer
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
