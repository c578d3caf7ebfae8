package compare

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"text/tabwriter"
	"time"

	"acns/config"
	"acns/internal/lab/result/comparison"
	"acns/internal/lab/scenario"
	"acns/marker"
)

const (
	frameBytes = 1514
	// fullLink is the utilization that counts as all of the link.
	fullLink = 0.9
	// A flow cannot have fewer than two segments in flight.
	leastWindow = 2 * frameBytes
	maxFlows    = 1000
	maxRate     = 10_000 * mbit
)

// Grid says which cells to sweep.
type Grid struct {
	Rates     []marker.Rate
	RTTs      []time.Duration
	Flows     []int
	Dataplane config.Dataplane
	// Duration, if not zero, is how long each cell is measured after its warm-up.
	Duration time.Duration
	// Set changes every run, as scenario.Adjustments.Set does.
	Set      []string
	Progress io.Writer
}

// DefaultGrid returns the range that one set of defaults must serve.
func DefaultGrid() Grid {
	return Grid{
		Rates:     []marker.Rate{mbit, 10 * mbit, 100 * mbit, 1000 * mbit},
		RTTs:      []time.Duration{5 * time.Millisecond, 40 * time.Millisecond, 200 * time.Millisecond},
		Flows:     []int{1, 10, 100},
		Dataplane: config.NFQueue, Progress: io.Discard,
	}
}

// Verdict says how a cell did.
type Verdict string

// The verdicts.
const (
	Good Verdict = "good"
	// Poor is a miss on a machine that carried the cell.
	Poor Verdict = "poor"
	// Uncarried is a miss that the machine may be to blame for.
	Uncarried Verdict = "not carried"
	Failed    Verdict = "failed"
)

// Sweep is what a grid measured. The JSON names are a stored format.
type Sweep struct {
	Version   int              `json:"version"`
	Machine   string           `json:"machine"`
	Dataplane config.Dataplane `json:"dataplane"`
	Cells     []Cell           `json:"cells"`
	// Worst is the cell with the highest Badness of those that were carried.
	Worst *Cell `json:"worst,omitempty"`
}

// Cell is ACNS on one path with one number of flows.
type Cell struct {
	RateMbps    float64 `json:"rate_mbps"`
	RTTMS       float64 `json:"rtt_ms"`
	Flows       int     `json:"flows"`
	Utilization float64 `json:"utilization"`
	MedianMS    float64 `json:"median_ms"`
	P99MS       float64 `json:"p99_ms"`
	// AllowedMS is the median delay that counts as good.
	AllowedMS float64 `json:"allowed_ms"`
	Jain      float64 `json:"jain"`
	Drops     uint64  `json:"drops"`
	// Badness is the largest of the idle part of the link, the median and p99
	// delays and the unfairness, each over what is allowed. Up to 1 is good.
	Badness float64 `json:"badness"`
	Verdict Verdict `json:"verdict"`
	Reason  string  `json:"reason,omitempty"` // unless it is good
}

// Name identifies the cell.
func (c Cell) Name() string {
	return fmt.Sprintf("%d × TCP at %g Mbit/s and %g ms", c.Flows, c.RateMbps, c.RTTMS)
}

func ms(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }

// newCell returns a cell without figures. Its allowance is 5 ms, or three
// packets on a slow link, above the queue that the flows' least windows force.
func newCell(rate marker.Rate, rtt time.Duration, flows int) Cell {
	msToSend := func(bytes int) float64 { return 1000 * float64(bytes) / float64(rate) }
	forced := max(0, msToSend(flows*leastWindow)-ms(rtt))
	return Cell{
		RateMbps: float64(rate) / float64(mbit), RTTMS: ms(rtt), Flows: flows,
		AllowedMS: max(5, msToSend(3*frameBytes)) + forced,
	}
}

// cellSetting gives a cell a bloated buffer, and time for many round trips and
// for many packets of each flow.
func cellSetting(rate marker.Rate, rtt time.Duration, flows int, measured time.Duration) setting {
	// The flows start together, and their initial windows take a while to drain.
	const settlePackets, measuredPackets, longest = 50, 60, 20 * time.Second
	packetEach := time.Duration(flows*frameBytes) * time.Second / time.Duration(rate)
	settle := max(warmup, 30*rtt) + min(settlePackets*packetEach, longest).Truncate(time.Second)
	if measured == 0 {
		measured = min(max(3*time.Second, 20*rtt, measuredPackets*packetEach), longest)
	}
	buffer := max(float64(rate)*max(rtt, 100*time.Millisecond).Seconds(), 64*frameBytes)
	return setting{
		name: newCell(rate, rtt, flows).Name(), flows: bulk(flows),
		link:   scenario.Link{Rate: rate, RTT: rtt, Buffer: uint32(min(buffer, 1<<30))},
		warmup: settle, duration: (settle + measured).Round(time.Second / 10),
	}
}

func (g Grid) validate() error {
	switch {
	case len(g.Rates) == 0 || slices.Min(g.Rates) < mbit/10 || slices.Max(g.Rates) > maxRate:
		return errors.New("each rate must be from 100kbit to 10gbit")
	case len(g.RTTs) == 0 || slices.Min(g.RTTs) <= 0 || slices.Max(g.RTTs) > 2*time.Second:
		return errors.New("each round-trip time must be above zero and at most 2s")
	case len(g.Flows) == 0 || slices.Min(g.Flows) < 1 || slices.Max(g.Flows) > maxFlows:
		return fmt.Errorf("each number of flows must be from 1 to %d", maxFlows)
	case g.Dataplane != config.NFQueue && g.Dataplane != config.EBPF:
		return fmt.Errorf("there is no dataplane %q; choose from %s, %s", g.Dataplane, config.NFQueue, config.EBPF)
	}
	return nil
}

// RunSweep runs ACNS in every cell. Where it misses, and the machine is not
// plainly to blame, plain CUBIC through a FIFO runs the same cell to show
// whether the machine can fill that link at all. With an error the result holds
// the cells that had ended.
func RunSweep(ctx context.Context, v Venue, g Grid) (Sweep, error) {
	if err := g.validate(); err != nil {
		return Sweep{}, err
	}
	var cells []Cell
	var cases, controls []scenario.Case
	for _, rate := range g.Rates {
		for _, rtt := range g.RTTs {
			for _, flows := range g.Flows {
				s := cellSetting(rate, rtt, flows, g.Duration)
				own, err := s.trial(contender{"acns", scenario.ACNS, "cubic", g.Dataplane}, 0, g.Set)
				if err != nil {
					return Sweep{}, err
				}
				control, err := s.trial(contender{"cubic", scenario.FIFO, "cubic", ""}, 0, g.Set)
				if err != nil {
					return Sweep{}, err
				}
				cells, cases, controls = append(cells, newCell(rate, rtt, flows)), append(cases, own), append(controls, control)
			}
		}
	}
	err := runAll(ctx, v, cases, g.Progress, func(i int, o Outcome) { cells[i].judge(o, v.cores()) })

	var doubtful []int
	var checks []scenario.Case
	for i, c := range cells {
		if c.Verdict == Poor && c.Utilization < fullLink {
			doubtful, checks = append(doubtful, i), append(checks, controls[i])
		}
	}
	if len(checks) > 0 && ctx.Err() == nil {
		err = errors.Join(err, runAll(ctx, v, checks, g.Progress, func(n int, o Outcome) { cells[doubtful[n]].excuse(o, v.cores()) }))
	}

	s := Sweep{Version: comparison.Version, Machine: v.describe(), Dataplane: g.Dataplane}
	s.Cells = slices.DeleteFunc(cells, func(c Cell) bool { return c.Verdict == "" })
	for i, c := range s.Cells {
		if (c.Verdict == Good || c.Verdict == Poor) && (s.Worst == nil || c.Badness > s.Worst.Badness) {
			s.Worst = &s.Cells[i]
		}
	}
	return s, err
}

func (c *Cell) judge(o Outcome, cores int) {
	if o.Failure != "" {
		c.Verdict, c.Reason = Failed, o.Failure
		return
	}
	s := o.Summary
	c.Utilization, c.MedianMS, c.P99MS, c.Jain, c.Drops = s.Utilization, s.Delay.Median, s.Delay.P99, s.Jain, s.LateDrops
	const fairEnough, p99Factor = 0.9, 3
	for _, miss := range []struct {
		badness float64
		reason  string
	}{
		{(1 - c.Utilization) / (1 - fullLink), "the link is not full"},
		{c.MedianMS / c.AllowedMS, "the median delay is high"},
		{c.P99MS / (p99Factor * c.AllowedMS), "the p99 delay is high"},
		{(1 - c.Jain) / (1 - fairEnough), "the shares are unequal"},
	} {
		if miss.badness > c.Badness {
			c.Badness, c.Reason = miss.badness, miss.reason
		}
	}
	switch strain := o.strain(cores); {
	case c.Badness <= 1:
		c.Verdict, c.Reason = Good, ""
	case strain != "":
		c.Verdict, c.Reason = Uncarried, strain
	default:
		c.Verdict = Poor
	}
}

// excuse clears a cell that the machine could not fill without ACNS either.
// CUBIC that falls short with the machine at ease is no excuse.
func (c *Cell) excuse(control Outcome, cores int) {
	if control.Failure != "" {
		return
	}
	reached := fmt.Sprintf("plain CUBIC fills %.0f%%", 100*control.Summary.Utilization)
	if strain := control.strain(cores); strain != "" && control.Summary.Utilization < fullLink {
		c.Verdict, c.Reason = Uncarried, reached+": "+strain
	} else {
		c.Reason += "; " + reached
	}
}

// WriteTable prints the sweep for a terminal.
func (s Sweep) WriteTable(out io.Writer) error {
	fmt.Fprintf(out, "%s\nACNS on the %s dataplane. Delays are the bottleneck's, in ms.\n\n", s.Machine, s.Dataplane)
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(w, "Mbit/s\tRTT\tflows\tof link\tmedian\tallowed\tp99\tJain\tdrops\tbadness\tverdict\twhy")
	for _, c := range s.Cells {
		fmt.Fprintf(w, "%g\t%g\t%d\t%.1f%%\t%.1f\t%.0f\t%.1f\t%.3f\t%d\t%.2f\t%s\t%s\n", c.RateMbps, c.RTTMS, c.Flows,
			100*c.Utilization, c.MedianMS, c.AllowedMS, c.P99MS, c.Jain, c.Drops, c.Badness, c.Verdict, c.Reason)
	}
	if c := s.Worst; c != nil {
		fmt.Fprintf(w, "\nThe worst cell that the machine carried is %s: %.1f%% of the link, median %.1f ms, p99 %.1f ms, Jain %.3f.\n",
			c.Name(), 100*c.Utilization, c.MedianMS, c.P99MS, c.Jain)
	} else {
		fmt.Fprintln(w, "\nThe machine carried no cell.")
	}
	return w.Flush()
}
