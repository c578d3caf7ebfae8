package sim

import (
	"fmt"
	"math"
	"math/rand/v2"
	"time"

	"acns/config"
	"acns/internal/lab/capacity"
	"acns/internal/router/loop"
	"acns/marker"
)

const (
	ms               = time.Millisecond
	mbit marker.Rate = 125_000

	leastRate, mostRate = 1 * mbit, 1000 * mbit
	leastRTT, mostRTT   = 2 * ms, 600 * ms
	mostFlows           = 300
	servers             = 8
	// rateEachFlow (50 kbit/s) is the least that a line has for each of its flows.
	// Below that, one takes many seconds to send enough to be judged by.
	rateEachFlow = mbit / 20
	// fixedPart of a line is the most that programs with a rate of their own ask for.
	fixedPart = 0.4
	// A run warms up for settleTime and settleRounds, and is judged for as long again
	// and judgedTime.
	settleTime   = 4 * time.Second
	settleRounds = 24
	judgedTime   = 4 * time.Second

	modemBuffer = 300 * ms
	shapedPart  = 0.95

	callPayload = 200
	callRate    = callPayload * 50
)

// mostFlood is the part of a line that a flood offers. No router can help against a
// download that fills the modem by itself.
var mostFlood = [2]float64{loop.Upload: 1.5, loop.Download: 0.8}

// dice make a household's choices.
type dice struct{ *rand.Rand }

func (d dice) chance(p float64) bool { return d.Float64() < p }

// between is even in the logarithm, so each decade is as likely as the next.
func between[T ~int | ~int64 | ~uint64 | ~float64](d dice, least, most T) T {
	return T(float64(least) * math.Pow(float64(most)/float64(least), d.Float64()))
}

func oneOf[T any](d dice, choices ...T) T { return choices[d.IntN(len(choices))] }

// Draw returns the household of a seed.
func Draw(seed uint64) Household { return draw(seed, false) }

// DrawAuto is Draw with a router that finds the rates, whatever the line.
func DrawAuto(seed uint64) Household { return draw(seed, true) }

func draw(seed uint64, auto bool) Household {
	d := dice{rand.New(rand.NewPCG(seed, 0))}
	h := Household{Name: fmt.Sprint("household-", seed), Seed: seed, Dataplane: oneOf(d, config.NFQueue, config.EBPF), ByHost: d.chance(0.2)}
	down := between(d, leastRate, mostRate)
	rates := [2]marker.Rate{loop.Download: down, loop.Upload: max(marker.Rate(float64(down)*between(d, 0.1, 1.0)), leastRate)}
	rtt := between(d, leastRTT, mostRTT)
	h.Warmup = (settleTime + settleRounds*rtt).Round(time.Second)
	h.Duration = h.Warmup + max(h.Warmup/2, settleTime).Round(time.Second) + judgedTime
	d.drawLines(&h, rates)
	if d.chance(0.15) {
		h.Stalls = Stalls{Every: between(d, 500*ms, 2000*ms), For: between(d, 5*ms, 50*ms), OfPath: d.chance(0.5)}
	}
	d.drawFlows(&h, rates, rtt)
	if auto || h.Lines[loop.Download].Auto {
		for dir := range h.Lines {
			h.Lines[dir].Shaped, h.Lines[dir].Auto = 0, true
		}
		if h.HopRTT = time.Duration(float64(rtt) * between(d, 0.25, 1.0)); d.chance(0.4) {
			d.drawSlowServers(&h, rates)
		}
	}
	return h
}

// drawSlowServers adds flows that look as if they filled the link, and lets them have it
// to themselves at first. They share a far queue, or are paced and have no timestamps.
func (d dice) drawSlowServers(h *Household, rates [2]marker.Rate) {
	slow, lead := oneOf(d, h.Flows...), h.Warmup
	for i := range h.Flows {
		h.Flows[i].Start += lead
	}
	h.Warmup, h.Duration = h.Warmup+lead, h.Duration+lead
	count, rate := 1+d.IntN(4), marker.Rate(float64(rates[slow.Direction])*between(d, 0.02, 0.3))
	rate -= rate % 125
	f := Flow{
		Kind: oneOf(d, CUBIC, BBR), Direction: slow.Direction, RTT: slow.RTT, Host: slow.Host, WiFi: slow.WiFi,
		AckDelay: linuxAckDelay, Scale: slow.Scale, NoTimestamps: true, Rate: rate / marker.Rate(count),
	}
	if d.chance(0.5) {
		f.Place, f.Rate, f.NoTimestamps = Far, 0, slow.NoTimestamps
		h.Far = Line{Capacity: capacity.Steady(rate), Buffer: max(uint32(rate), 3*fullFrame)}
	}
	for i := range count {
		f.Name, f.Server = fmt.Sprint("slow-", len(h.Flows)+1), uint8(servers+1+i)
		h.Flows = append(h.Flows, f)
	}
}

func (d dice) drawLines(h *Household, rates [2]marker.Rate) {
	kind := d.Float64()
	for dir, rate := range rates {
		rate -= rate % 125 // whole kbit/s
		l := Line{Capacity: capacity.Steady(rate), Buffer: uint32(float64(rate) * modemBuffer.Seconds()), Shaped: marker.Rate(shapedPart * float64(rate))}
		switch {
		case kind < 0.6:
		case kind < 0.7:
			l.Polices, l.Buffer = true, max(l.Buffer/10, 20*fullFrame)
		case kind < 0.8:
			l.Bursts = oneOf(d, 2*ms, 5*ms)
		case kind < 0.9:
			l.Shaped, l.Auto = 0, true
		default:
			l.Shaped, l.Auto = 0, true
			for at := 3 * time.Second; at < h.Duration; at += 3 * time.Second {
				l.Capacity.Steps = append(l.Capacity.Steps, capacity.Step{At: at, Rate: marker.Rate(float64(rate) * between(d, 0.6, 1.0))})
			}
		}
		h.Lines[dir] = l
	}
}

func (d dice) drawFlows(h *Household, rates [2]marker.Rate, rtt time.Duration) {
	// Each host has its own TCP, and may be on Wi-Fi.
	hosts := make([]Flow, 1+d.IntN(6))
	for i := range hosts {
		hosts[i] = Flow{Host: uint8(1 + i), AckDelay: oneOf(d, 40*ms, 40*ms, 100*ms, 200*ms), NoTimestamps: d.chance(0.25), Scale: oneOf[uint8](d, 7, 7, 8, 8, 10, 12)}
		if d.chance(0.2) {
			hosts[i].WiFi = between(d, 2*ms, 10*ms)
		}
		for float64(int(math.MaxUint16)<<hosts[i].Scale) < 4*float64(rates[loop.Download])*rtt.Seconds() {
			hosts[i].Scale++
		}
	}
	// Most households have only some kinds of program at a time.
	programs := []program{bulk(CUBIC)}
	for _, p := range []program{bulk(BBR), bulk(ACNS), bulk(QUIC), page, stream, call, video} {
		if d.chance(0.5) {
			programs = append(programs, p)
		}
	}
	var fixed [2]float64
	var count [2]marker.Rate
	uploads, prioritized, floods := oneOf(d, 0, 0.2, 0.5, 1), d.chance(0.3), d.chance(0.15)
	for i := range between(d, 1, mostFlows+1) {
		f := oneOf(d, hosts...)
		if f.Direction = loop.Download; d.chance(uploads) {
			f.Direction = loop.Upload
		}
		f.Server, f.RTT, f.Start = uint8(1+d.IntN(servers)), min(time.Duration(float64(rtt)*between(d, 1.0, 2.0)), mostRTT).Round(ms), time.Duration(d.IntN(1000))*ms
		if prioritized {
			f.DSCP = oneOf[uint8](d, 0, 0, 0, 8, 26, 46)
		}
		rate := rates[f.Direction]
		switch oneOf(d, programs...)(d, &f); {
		case floods && i == 1:
			f.Name, f.Kind, f.Size, f.Payload, f.Rate = "flood", Datagrams, 0, 1400, marker.Rate(float64(rate)*between(d, 0.5, mostFlood[f.Direction]))
		case (count[f.Direction]+1)*rateEachFlow > rate, fixed[f.Direction]+float64(f.Rate) > fixedPart*float64(rate) && i > 0:
			continue
		case float64(f.Rate) > fixedPart*float64(rate):
			f.Name, f.Kind, f.Rate = string(CUBIC), CUBIC, 0
		default:
			fixed[f.Direction] += float64(f.Rate)
		}
		f.Name = fmt.Sprint(f.Name, "-", len(h.Flows)+1)
		h.Flows, count[f.Direction] = append(h.Flows, f), count[f.Direction]+1
	}
}

// program makes a flow its own.
type program func(dice, *Flow)

func bulk(kind Kind) program {
	return func(d dice, f *Flow) {
		f.Name, f.Kind = string(kind), kind
		if kind == QUIC {
			f.ECN, f.AckDelay = d.chance(0.3), quicAckDelay
		}
	}
}

func page(d dice, f *Flow) {
	f.Name, f.Kind, f.Size, f.Repeat, f.Pause = "page", oneOf(d, CUBIC, BBR), between(d, int64(10), 1000)*1000, true, between(d, 200*ms, 2000*ms)
}

func stream(d dice, f *Flow) {
	f.Name, f.Kind, f.Rate = "stream", oneOf(d, CUBIC, BBR), between(d, mbit/8, 8*mbit)
}

func call(_ dice, f *Flow) {
	f.Name, f.Kind, f.Payload, f.Rate = "call", Datagrams, callPayload, callRate
}

func video(d dice, f *Flow) { f.Name, f.Kind, f.Rate = "video", Video, between(d, mbit/2, 3*mbit) }
