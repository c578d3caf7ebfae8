// Package judge decides whether a controller held a link well for the whole of
// a run. It reads no clock and no network: the caller measures the intervals.
//
//	settling, for a bounded time | the run: eight intervals
//	 bad  good  bad   bad        | good good  .  .  .  .  .  .
//
// The run begins with the first two good intervals in a row, and there is no
// second run. One of its intervals may miss the standard, since a shared machine
// is not always punctual. None may miss it grossly, and the mean use must meet it.
//
// An interval in which the machine is known to have stopped says nothing about the
// controller. It and the next two are left out, whether they were good or bad.
//
// Shorter stalls leave the link idle as Wi-Fi's bursts do, and a router may answer
// them with a longer queue. So the delay's bound rises with the recent idle time.
package judge

import (
	"errors"
	"fmt"
	"iter"
	"strings"
	"time"
)

const (
	// Span is the length of an interval. It is 25 round trips of the tests' usual
	// path, so the bytes that wait behind one lost segment are 4% of it.
	Span = 500 * time.Millisecond
	// RunLength is the intervals of a run. Six follow the two that open it, so a
	// swing with a period of up to 4 s shows its bad half twice or more, unless
	// that is left out.
	RunLength = 8
	// opening is the good intervals that begin a run. A single one is often a
	// sender on its way from too slow to too fast.
	opening = 2
	// maxMisses is the unreported stalls of the machine that a run may meet.
	maxMisses = 1

	// LongStall is a stall that alone takes a delay past the usual standards.
	LongStall = 30 * time.Millisecond
	// shaken is the intervals that a long stall spoils: its own, and a second in
	// which senders repeat what they took for lost and their round trips come down.
	shaken = 3
	// maxLeftOut bounds the wait for a calm machine. After it, every interval counts.
	maxLeftOut = int(20 * time.Second / Span)

	// The margin is the queue that a router may add for an idle link, by the law in
	// docs/steering.md: 3 ms for each percent, up to maxMargin. That follows the idle
	// time with a lag of 1.5 s, so it is reckoned from the last marginMemory intervals.
	marginPerIdle = 300 * time.Millisecond
	maxMargin     = 25 * time.Millisecond
	marginMemory  = 4

	// dip is how far an interval's use may lie under the mean that is wanted: a
	// stall of a tenth of the interval.
	dip = 0.1
	// A gross miss is more than a stall of 150 ms explains: half of the use,
	// three times the delay, or a further tenth of the packets.
	grossUse, grossDelay, grossLoss = 0.5, 3, 0.1
)

// Interval is what was measured in one Span.
type Interval struct {
	// Use is the part of its link that the traffic used, over the part that a
	// plain flow used of a link of its own meanwhile.
	Use float64
	// Idle is the part of its link that the traffic left unused, whatever the cause.
	Idle       float64
	Delay      time.Duration // in queues
	Sent, Lost int           // packets
	// Amiss says what else was wrong, if anything. It makes the interval a miss.
	Amiss string
	// Stall is the most that a hypervisor took from a processor at a time.
	Stall time.Duration
}

// Standard is what a run must meet.
type Standard struct {
	Settle   time.Duration // by when the run must begin, without what is left out
	MinUse   float64       // in the mean
	MaxDelay time.Duration // in each interval, beyond the margin
	MaxLoss  float64       // the part of each interval's packets
}

// The ways to fail.
var (
	ErrUnsettled = errors.New("it did not settle")
	ErrUnsteady  = errors.New("it settled, but did not hold")
	ErrUnderused = errors.New("it left too much of the link idle")
	ErrShort     = errors.New("the intervals ended before the run did")
)

// Judge takes as many intervals as it needs. It returns a table of them, and why
// they fail the standard, if they do.
func (s Standard) Judge(intervals iter.Seq[Interval]) (table string, err error) {
	var rows []row
	var counted []row
	start := 0     // of the run in counted, for all that is known yet
	calmAgain := 0 // the first row that no stall has shaken
	err = ErrShort
	for in := range intervals {
		if in.Stall >= LongStall {
			calmAgain = len(rows) + shaken
		}
		r := row{in, s.margin(rows), leftOut}
		if len(rows) < calmAgain && len(rows)-len(counted) < maxLeftOut {
			rows = append(rows, r)
			continue
		}
		r.place = len(counted)
		rows, counted = append(rows, r), append(counted, r)
		if len(counted)-start <= opening && s.miss(r) != "" {
			start = len(counted)
		}
		if time.Duration(start)*Span > s.Settle {
			err = fmt.Errorf("%w within %v: %s", ErrUnsettled, s.Settle, s.miss(r))
			break
		}
		if len(counted)-start == RunLength {
			err = s.judgeRun(counted[start:])
			break
		}
	}
	return s.table(rows, start), err
}

// margin returns what the idle time before an interval adds to its bound. An interval
// that misses by its use is a sender's start or the router's fault, and adds nothing.
func (s Standard) margin(before []row) time.Duration {
	var idle float64
	for _, r := range before[max(0, len(before)-marginMemory):] {
		if r.Use >= s.MinUse-dip {
			idle += r.Idle / marginMemory
		}
	}
	return min(time.Duration(idle*float64(marginPerIdle)), maxMargin).Round(time.Millisecond)
}

func (s Standard) judgeRun(run []row) error {
	gross := Standard{MinUse: s.MinUse * grossUse, MaxDelay: s.MaxDelay * grossDelay, MaxLoss: s.MaxLoss + grossLoss}
	var misses []string
	var use float64
	for _, in := range run {
		if excess := gross.excess(in); excess != "" {
			return fmt.Errorf("%w: %s", ErrUnsteady, excess)
		}
		if miss := s.miss(in); miss != "" {
			misses = append(misses, miss)
		}
		use += in.Use
	}
	if len(misses) > maxMisses {
		return fmt.Errorf("%w: %s", ErrUnsteady, strings.Join(misses, "; "))
	}
	if use /= float64(len(run)); use < s.MinUse {
		return fmt.Errorf("%w: a use of %.2f in the mean, want %.2f", ErrUnderused, use, s.MinUse)
	}
	return nil
}

// miss says how an interval misses the standard, or is empty.
func (s Standard) miss(in row) string {
	if in.Amiss != "" {
		return in.Amiss
	}
	s.MinUse -= dip
	return s.excess(in)
}

// excess names a figure that is beyond its bound, or is empty.
func (s Standard) excess(in row) string {
	switch {
	case !(in.Use >= s.MinUse): // true of NaN too
		return fmt.Sprintf("a use of %.2f is under %.2f", in.Use, s.MinUse)
	case in.Delay > s.MaxDelay+in.margin:
		return fmt.Sprintf("a delay of %v is over %v", in.Delay, s.MaxDelay+in.margin)
	case float64(in.Lost) > s.MaxLoss*float64(in.Sent):
		return fmt.Sprintf("a loss of %d in %d is over %.1f%%", in.Lost, in.Sent, 100*s.MaxLoss)
	}
	return ""
}

// row is an interval, its margin, and its place among those that count.
type row struct {
	Interval
	margin time.Duration
	place  int
}

const leftOut = -1

func (s Standard) table(rows []row, start int) string {
	var b strings.Builder
	for i, r := range rows {
		phase, stall := "run", ""
		if r.place == leftOut {
			phase = "left out"
		} else if r.place < start {
			phase = "settling"
		}
		if r.Stall > 0 {
			stall = fmt.Sprintf("(a stall of %v) ", r.Stall)
		}
		fmt.Fprintf(&b, "%4.1f s  %-8s  use %.2f  delay %5.1f ms  lost %d of %d  %s%s\n",
			(time.Duration(i) * Span).Seconds(), phase, r.Use, r.Delay.Seconds()*1000, r.Lost, r.Sent, stall, s.miss(r))
	}
	return b.String()
}
