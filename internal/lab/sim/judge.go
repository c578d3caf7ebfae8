package sim

import (
	"cmp"
	"fmt"
	"math"
	"math/bits"
	"slices"
	"time"

	"acns/internal/router/loop"
)

// Check is one of the things that must hold after the warm-up.
type Check string

// The checks. The last three are of the whole run, and the others of every second.
const (
	Use   Check = "use"   // the link is full while flows want more
	Delay Check = "delay" // the queue is short
	Loss  Check = "loss"  // flows that obey, and voice calls, lose next to nothing
	Share Check = "share" // no steered or commanded flow gets much over its share
	Bare  Check = "bare"  // no flow gets much under its share of the bare link
	Due   Check = "due"   // each flow gets most of its share, or of what it wants
	Call  Check = "call"  // voice and video calls lose next to nothing
	Rate  Check = "rate"  // a rate that the router finds is never far too low for long
)

// Checks lists them all.
var Checks = []Check{Use, Delay, Loss, Share, Bare, Due, Call, Rate}

const (
	leastUse = 0.75
	// The median delay may be mostDelay and the time of mostFrames, which is what a flow
	// that only marks and drops can slow needs before it hears of them. A rate that is
	// followed keeps a queue in the modem too.
	mostDelay    = 10 * ms
	mostFrames   = 8
	autoDelay    = 20 * ms
	mostLoss     = 0.02
	mostShare    = 2.0
	leastShare   = 0.5
	leastDue     = 0.7
	mostCallLoss = 0.005
	// A rate may be under leastFound of the capacity for mostLow.
	leastFound = 0.7
	mostLow    = 2 * time.Second
	// Rates are judged over the spanRounds round trips up to each second, and over
	// leastSpan. BBR takes a pause of 200 ms and two round trips every 10 s.
	leastSpan  = 2 * time.Second
	spanRounds = 12
	// slackPackets may come just before a span, or just after, or be lost by chance.
	slackPackets = 4
	slack        = float64(slackPackets * fullFrame)
)

// Finding is the second in which a check came nearest to failing, or failed most.
type Finding struct {
	Check        Check
	Direction    loop.Direction
	Flow         string // empty for the link as a whole
	Second       int    // it ends so many seconds into the run
	Value, Bound float64
	// Strain is how much of its bound the value takes. Over 1 is a failure.
	Strain float64
}

func (f Finding) String() string {
	where := cmp.Or(f.Flow, [...]string{loop.Upload: "the upload", loop.Download: "the download"}[f.Direction])
	value, bound := fmt.Sprintf("%.1f%%", 100*f.Value), fmt.Sprintf("%.1f%%", 100*f.Bound)
	switch f.Check {
	case Delay:
		value, bound = fmt.Sprintf("%.1f ms", 1000*f.Value), fmt.Sprintf("%.1f ms", 1000*f.Bound)
	case Rate:
		value, bound = fmt.Sprintf("%.1f s", f.Value), fmt.Sprintf("%.1f s", f.Bound)
	default:
	}
	return fmt.Sprintf("%s: %s has %s at %d s, against %s", f.Check, where, value, f.Second, bound)
}

// Judge returns a Finding for each check that applies, the worst first.
func (r *Run) Judge() []Finding {
	j := judge{Run: r}
	for dir := range r.Lines {
		for end := int(r.Household.Warmup/time.Second) + 1; end <= len(r.Lines[dir]); end++ {
			j.second(loop.Direction(dir), end)
		}
		if j.whole(loop.Direction(dir)); r.Household.Lines[dir].Auto {
			j.foundRate(loop.Direction(dir))
		}
	}
	slices.SortStableFunc(j.findings, func(a, b Finding) int { return cmp.Compare(b.Strain, a.Strain) })
	return j.findings
}

type judge struct {
	*Run
	findings []Finding
}

func (j *judge) note(f Finding) {
	if f.Strain = f.Value / f.Bound; f.Check == Use || f.Check == Bare || f.Check == Due {
		f.Strain = f.Bound / max(f.Value, f.Bound/100)
	}
	if i := slices.IndexFunc(j.findings, func(old Finding) bool { return old.Check == f.Check }); i < 0 {
		j.findings = append(j.findings, f)
	} else if f.Strain > j.findings[i].Strain {
		j.findings[i] = f
	}
}

// second judges one direction up to the end of a second.
func (j *judge) second(dir loop.Direction, end int) {
	h := j.Household
	var longest time.Duration
	for _, f := range h.Flows {
		if f.Direction == dir {
			longest = max(longest, f.RTT+2*f.WiFi)
		}
	}
	if longest == 0 {
		return
	}
	from := max(end-int(math.Ceil(max(leastSpan, spanRounds*longest).Seconds())), 0)
	span, d := float64(end-from), j.demand(dir, from, end)
	shares, bare := d.shares(d.shaped, d.wants), d.shares(d.bare, d.wants)

	var wanted, leastWindows float64
	for i, f := range h.Flows {
		if f.Direction != dir || !f.activeFor(from, end) {
			continue
		}
		got, at := j.Flows[i].sum(from, end), Finding{Direction: dir, Flow: f.Name, Second: end}
		if wanted += shares[i]; f.Kind.isTCP() {
			leastWindows += f.leastWindow()
		}
		if f.Size == 0 {
			j.note(at.of(Bare, (float64(got.Carried)+slack)/span/bare[i], leastShare))
		} else if took := j.Flows[i].latestTook(time.Duration(end)*time.Second) - f.startTime(); took > 0 {
			eager := slices.Clone(d.wants)
			eager[i] = math.Inf(1)
			j.note(at.of(Bare, float64(f.Size*int64(f.objects()))/took.Seconds()/d.shares(d.bare, eager)[i], leastShare))
		}
		if f.isBulk() && f.Kind.isTCP() && d.carried > 0 {
			j.note(at.of(Share, (float64(got.Carried)-slack)/span/max(shares[i], f.leastWindow()/f.RTT.Seconds()/mostShare), mostShare))
		}
		// The last second's datagrams may still be on their way.
		if got = j.Flows[i].sum(max(from-1, 0), end-1); f.Kind.isTCP() && f.Place != Far || f.Kind == Datagrams && f.Payload <= callPayload {
			j.note(at.of(Loss, float64(max(got.Lost-slackPackets, 0))/float64(max(got.Sent, 1)), mostLoss))
		}
	}
	at := Finding{Direction: dir, Second: end}
	if wanted > 0 {
		j.note(at.of(Use, (d.carried+slack)/span/wanted, leastUse))
	}
	// No window is under a segment or two, so a crowd needs a longer queue.
	delay := (mostDelay + h.Lines[dir].Bursts).Seconds() + (mostFrames*fullFrame+leastWindows)/d.shaped
	if h.Lines[dir].Auto {
		delay += autoDelay.Seconds()
	}
	j.note(at.of(Delay, j.Lines[dir][end-1].Delays.Quantile(0.5).Seconds(), delay))
}

// whole judges one direction from the warm-up on.
func (j *judge) whole(dir loop.Direction) {
	from, end := int(j.Household.Warmup/time.Second), len(j.Lines[dir])
	d := j.demand(dir, from, end)
	shares := d.shares(d.shaped, d.wants)
	for i, f := range j.Household.Flows {
		if f.Direction != dir || !f.activeFor(from, end) || f.Size > 0 {
			continue
		}
		at := Finding{Direction: dir, Flow: f.Name, Second: end}
		j.note(at.of(Due, (float64(j.Flows[i].sum(from, end).Carried)+slack)/float64(end-from)/shares[i], leastDue))
		if got := j.Flows[i].sum(from, end-1); !f.Kind.isReliable() && !f.isFlood() {
			j.note(at.of(Call, float64(got.Lost)/float64(max(got.Sent, 1)), mostCallLoss))
		}
	}
}

// foundRate finds the longest time, warm-up included, for which the router's rate was too
// low while a flow wanted more.
func (j *judge) foundRate(dir loop.Direction) {
	curve, low := j.Household.Lines[dir].Capacity.Curve(), time.Duration(0)
	for i, rate := range j.Rates[dir] {
		at := time.Duration(i+1) * rateEvery
		if low += rateEvery; !rate.Held || float64(rate.Rate) >= leastFound*float64(curve.Mean(at-rateEvery, at)) {
			low = 0
		}
		j.note(Finding{Direction: dir, Second: int(at/time.Second) + 1}.of(Rate, low.Seconds(), mostLow.Seconds()))
	}
}

func (f Finding) of(check Check, value, bound float64) Finding {
	f.Check, f.Value, f.Bound = check, value, bound
	return f
}

// leastWindow is the bytes under which a window is too coarse to steer by.
func (f *Flow) leastWindow() float64 { return 2 * max(fullFrame, float64(int(1)<<f.Scale)) }

// startTime is what a transfer may take beside the time for its bytes: a handshake and
// slow start, in rounds that a queue makes twice as long, and TCP's first timeout.
func (f *Flow) startTime() time.Duration {
	const firstFlight, firstTimeout = 10 * mtu, time.Second
	rounds := 2 + bits.Len64(uint64(f.Size/firstFlight))
	return 2*time.Duration(rounds)*(f.RTT+2*f.WiFi) + firstTimeout
}

// latestTook returns the longest that a transfer of the second up to now had lasted by then.
func (r *FlowRecord) latestTook(now time.Duration) (took time.Duration) {
	for _, t := range r.Transfers {
		if end := min(cmp.Or(t.Ended, now), now); end > now-time.Second {
			took = max(took, end-t.Began)
		}
	}
	return took
}

func (f *Flow) isFlood() bool { return f.Kind == Datagrams && f.Payload > callPayload }

func (f *Flow) activeFor(from, to int) bool {
	return f.Start <= time.Duration(from)*time.Second && (f.Stop == 0 || f.Stop >= time.Duration(to)*time.Second)
}
