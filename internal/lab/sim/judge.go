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

// Check is one of the things that must hold in every second after the warm-up.
type Check string

// The checks.
const (
	Use   Check = "use"   // the link is full while flows want more
	Delay Check = "delay" // the queue is short
	Loss  Check = "loss"  // flows that obey, and voice calls, lose next to nothing
	Share Check = "share" // no steered or commanded flow gets much over its share
	Bare  Check = "bare"  // no flow gets much under its share of the bare link
)

// Checks lists them all.
var Checks = []Check{Use, Delay, Loss, Share, Bare}

const (
	leastUse = 0.75
	// The median delay may be mostDelay and the time of mostFrames, which is what a flow
	// that only marks and drops can slow needs before it hears of them. A rate that is
	// followed keeps a queue in the modem too.
	mostDelay  = 10 * ms
	mostFrames = 8
	autoDelay  = 20 * ms
	mostLoss   = 0.02
	mostShare  = 2.0
	leastShare = 0.5
	// Rates are judged over the spanRounds round trips up to each second, and over
	// leastSpan. BBR takes a pause of 200 ms and two round trips every 10 s.
	leastSpan  = 2 * time.Second
	spanRounds = 12
	// slackPackets may come just before a span, or just after, or be lost by chance.
	slackPackets = 4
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
	if f.Check == Delay {
		value, bound = fmt.Sprintf("%.1f ms", 1000*f.Value), fmt.Sprintf("%.1f ms", 1000*f.Bound)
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
	}
	slices.SortStableFunc(j.findings, func(a, b Finding) int { return cmp.Compare(b.Strain, a.Strain) })
	return j.findings
}

type judge struct {
	*Run
	findings []Finding
}

func (j *judge) note(f Finding) {
	if f.Strain = f.Value / f.Bound; f.Check == Use || f.Check == Bare {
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
	span, slack := float64(end-from), float64(slackPackets*fullFrame)
	var carried, answers float64
	for _, s := range j.Lines[dir][from:end] {
		carried, answers = carried+float64(s.Carried), answers+float64(s.Answers)
	}
	wants := j.wants(from, end)
	rate := func(bare bool) float64 {
		return h.rateBetween(dir, time.Duration(from)*time.Second, time.Duration(end)*time.Second, bare) - answers/span
	}
	// A download flood has crossed the modem before any router can drop it.
	spare := math.Inf(1)
	for i, f := range h.Flows {
		if f.Direction == loop.Download && dir == loop.Download && f.isFlood() {
			spare = min(spare, rate(true)) - wants[i]
		}
	}
	shares, bare := h.fairShares(dir, rate(false), wants), h.fairShares(dir, rate(true), wants)
	h.confine(shares, spare)
	h.confine(bare, spare)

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
			eager := slices.Clone(wants)
			eager[i] = math.Inf(1)
			due := h.fairShares(dir, rate(true), eager)
			h.confine(due, spare)
			j.note(at.of(Bare, float64(f.Size)/took.Seconds()/due[i], leastShare))
		}
		if f.isBulk() && f.Kind.isTCP() && carried-answers > 0 {
			j.note(at.of(Share, (float64(got.Carried)-slack)/span/max(shares[i], f.leastWindow()/f.RTT.Seconds()/mostShare), mostShare))
		}
		// The last second's datagrams may still be on their way.
		if got = j.Flows[i].sum(max(from-1, 0), end-1); f.Kind.isTCP() || f.Kind == Datagrams && f.Payload <= callPayload {
			j.note(at.of(Loss, float64(max(got.Lost-slackPackets, 0))/float64(max(got.Sent, 1)), mostLoss))
		}
	}
	at := Finding{Direction: dir, Second: end}
	if wanted > 0 {
		j.note(at.of(Use, (carried-answers+slack)/span/wanted, leastUse))
	}
	// No window is under a segment or two, so a crowd needs a longer queue.
	delay := (mostDelay + h.Lines[dir].Bursts).Seconds() + (mostFrames*fullFrame+leastWindows)/rate(false)
	if h.Lines[dir].Auto {
		delay += autoDelay.Seconds()
	}
	j.note(at.of(Delay, j.Lines[dir][end-1].Delays.Quantile(0.5).Seconds(), delay))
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

// wants returns the bytes of the link that each flow would send in a second. One that
// comes and goes, or that nothing has curbed, is taken to want what it got.
func (j *judge) wants(from, to int) []float64 {
	wants := make([]float64, len(j.Flows))
	for i, f := range j.Household.Flows {
		switch got := j.Flows[i].sum(from, to); {
		case !f.activeFor(from, to) || f.Size > 0 || f.RestFor > 0 || f.isBulk() && !got.Curbed && got.Sent > 0:
			wants[i] = float64(got.Carried) / float64(to-from)
		case f.Rate > 0:
			payload := float64(cmp.Or(f.Payload, videoPayload))
			wants[i] = float64(f.Rate) * (payload + ethernetLen + ipv4Len + udpLen) / payload
		case f.Kind.isTCP():
			wants[i] = float64(int(math.MaxUint16)<<f.Scale) / f.RTT.Seconds()
		default:
			wants[i] = math.Inf(1)
		}
	}
	return wants
}
