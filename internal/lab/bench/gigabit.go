package bench

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"acns/internal/lab/result"
	"acns/internal/lab/result/comparison"
	"acns/internal/lab/usage"
	"acns/marker"
)

const (
	gigabit marker.Rate = 1e9 / 8
	// At minCrowdRate the largest crowd is measured for over half a minute.
	minCrowdRate, maxCrowdRate = gigabit / 10, 100 * gigabit
	gigabitDownloads           = 100
	// A measurement lasts until an equal share is so many segments, so that one more
	// or less does not look like unfairness.
	leastSegments = 20
	// patience ends a load that the machine cannot carry. It is several times what
	// the most downloads take to connect and begin.
	patience = 90 * time.Second
)

// What it takes for all flows to count as governed.
const (
	// Under leastUsed of the rate there may have been nothing to share out.
	leastUsed = 0.9
	// leastShare of the mean leaves room for windows of one segment beside those of two.
	leastShare = 0.5
	// mostResent of the segments is well under what a FIFO costs a crowd.
	mostResent = 0.01
	// The queue may hold two frames of each flow, as TCP does not go below that by
	// itself, and baseDelay, which is CoDel's target.
	framesEach, baseDelay = 2, 5 * time.Millisecond
)

// GigabitRow is one shaper of a fast line, which downloads fill. The line has no
// delay of its own, so a round trip is the time in its queues.
type GigabitRow struct {
	Contender   string            `json:"contender"`
	LineMbps    float64           `json:"line_mbps"`
	Downloads   int               `json:"downloads"`
	UsedPercent comparison.Spread `json:"used_percent"` // of the rate, by the goodput and its headers
	Retransmits comparison.Spread `json:"retransmits_per_s"`
	Lost        comparison.Spread `json:"lost_per_s"` // the retransmits that the receivers did not report as duplicates
	RoundTripMS comparison.Spread `json:"round_trip_ms"`
	Jain        comparison.Spread `json:"jain"`
	LeastShare  comparison.Spread `json:"least_share"` // the slowest download's goodput over the mean
	Cores       comparison.Spread `json:"cores"`
	// Growth is the machine's time for a byte over the same contender's with the
	// fewest downloads.
	Growth comparison.Spread `json:"growth"`
	// DaemonUS is acnsd's processor time each second for each download, and Steered
	// the flows that its status calls so.
	DaemonUS *comparison.Spread `json:"daemon_us,omitempty"`
	Steered  *comparison.Spread `json:"steered,omitempty"`
	// Ungoverned names the signs, in any round, that not all flows were governed:
	// "unfilled", "starved", "resent" and "delayed".
	Ungoverned []string `json:"ungoverned,omitempty"`
}

// gigabit measures a FIFO and the dataplanes with each count of downloads.
func (o Options) gigabit(ctx context.Context, c Case, rate marker.Rate, counts []int) ([]GigabitRow, error) {
	shapers := []shaper{{name: fifo}}
	for _, dataplane := range o.Dataplanes {
		shapers = append(shapers, acnsd(dataplane, Fixed))
	}
	var rows []GigabitRow
	var fewest [][]lineSample
	for _, flows := range ascending(counts) {
		samples, err := alternate(shapers, o.Repeats, func(s shaper, round int) (lineSample, error) {
			sample, err := o.measureGigabit(ctx, s, rate, flows)
			if err == nil {
				fmt.Fprintf(o.Progress, "%s %d/%d, %d downloads: %s %.0f Mbit/s\n", c, round+1, o.Repeats, flows, s.name, sample.mbps())
			}
			return sample, err
		})
		if err != nil {
			return rows, fmt.Errorf("%d downloads: %w", flows, err)
		}
		if fewest == nil {
			fewest = samples
		}
		for i, s := range shapers {
			rows = append(rows, gigabitRow(s, rate, samples[i], fewest[i]))
		}
	}
	return rows, nil
}

func (o Options) measureGigabit(ctx context.Context, s shaper, rate marker.Rate, flows int) (_ lineSample, err error) {
	length := max(o.Duration, timeOfFrames(leastSegments*flows, rate))
	ctx, cancel := context.WithTimeoutCause(ctx, patience+3*length, errors.New("this machine is too slow or too busy for them"))
	defer cancel()
	defer func() {
		if err != nil {
			err = cmp.Or(context.Cause(ctx), err)
		}
	}()
	l, err := newLine()
	if err != nil {
		return lineSample{}, err
	}
	defer func() { err = errors.Join(err, l.close()) }()
	if err := l.shape(ctx, s, rate, o.RouterConfig); err != nil {
		return lineSample{}, err
	}
	d, err := startWorkers(ctx, l.Path, flows, rate)
	if err != nil {
		return lineSample{}, err
	}
	defer d.stop()
	if err := sleep(ctx, length); err != nil {
		return lineSample{}, err
	}
	return l.measure(ctx, d, length, machineBusy)
}

// machineBusy is the busyMeter of a real machine.
func machineBusy(during func() error) (float64, error) {
	before, beforeErr := usage.MachineCPU()
	began := time.Now()
	err := during()
	after, afterErr := usage.MachineCPU()
	return (after - before).Seconds() / time.Since(began).Seconds(), errors.Join(beforeErr, err, afterErr)
}

func (s lineSample) used(rate marker.Rate) float64 {
	return s.goodput() * frameBytes / segmentBytes / float64(rate)
}

func (s lineSample) leastShare() float64 {
	return slices.Min(s.flows) * float64(len(s.flows)) / s.goodput()
}

// ungoverned goes by what the hosts saw, and not by acnsd's word.
func ungoverned(rate marker.Rate, samples []lineSample) (signs []string) {
	check := func(sign string, shows func(lineSample) bool) {
		if slices.ContainsFunc(samples, shows) {
			signs = append(signs, sign)
		}
	}
	check("unfilled", func(s lineSample) bool { return s.used(rate) < leastUsed })
	check("starved", func(s lineSample) bool { return s.leastShare() < leastShare })
	check("resent", func(s lineSample) bool { return s.resent > mostResent*s.goodput()/segmentBytes })
	check("delayed", func(s lineSample) bool { return s.roundTrip > baseDelay+timeOfFrames(framesEach*len(s.flows), rate) })
	return signs
}

// gigabitRow takes a shaper's samples, and its samples with the fewest downloads.
func gigabitRow(s shaper, rate marker.Rate, own, fewest []lineSample) GigabitRow {
	flows := len(own[0].flows)
	row := GigabitRow{
		Contender: s.name, LineMbps: megabits(rate), Downloads: flows, Ungoverned: ungoverned(rate, own),
		UsedPercent: comparison.SpreadBy(own, func(s lineSample) float64 { return 100 * s.used(rate) }),
		Retransmits: comparison.SpreadBy(own, func(s lineSample) float64 { return s.resent }),
		Lost:        comparison.SpreadBy(own, func(s lineSample) float64 { return max(s.resent-s.twice, 0) }),
		RoundTripMS: comparison.SpreadBy(own, lineSample.roundTripMS),
		Jain:        comparison.SpreadBy(own, func(s lineSample) float64 { return result.Jain(s.flows) }),
		LeastShare:  comparison.SpreadBy(own, lineSample.leastShare),
		Cores:       comparison.SpreadBy(own, func(s lineSample) float64 { return s.busy }),
		Growth:      paired(own, fewest, func(s, few lineSample) float64 { return (s.busy / s.goodput()) / (few.busy / few.goodput()) }),
	}
	if s.dataplane != "" {
		row.DaemonUS = new(comparison.SpreadBy(own, func(s lineSample) float64 { return 1e6 * s.daemon / float64(flows) }))
		row.Steered = new(comparison.SpreadBy(own, func(s lineSample) float64 { return float64(s.download.SteeredFlows) }))
	}
	return row
}

func writeGigabit(w io.Writer, c Case, rows []GigabitRow) {
	if len(rows) > 0 {
		fmt.Fprintf(w, "\n%s, %g Mbit/s\tdownloads\tused %%\tresent/s\tlost/s\tRTT ms\tJain\tleast share\tcores\tgrowth\tacnsd's µs a flow\tsteered\tall governed\n", c, rows[0].LineMbps)
	}
	for _, row := range rows {
		governed := "yes"
		if len(row.Ungoverned) > 0 {
			governed = "no: " + strings.Join(row.Ungoverned, ", ")
		}
		fmt.Fprintf(w, "%s\t%d\t%s\t%s\t%s\t%.1f\t%.2f\t%.2f\t%.2f\t%.2f\t%s\t%s\t%s\n", row.Contender, row.Downloads, row.UsedPercent.Text(1),
			row.Retransmits.Text(1), row.Lost.Text(1), row.RoundTripMS.Median, row.Jain.Median, row.LeastShare.Min, row.Cores.Median, row.Growth.Median,
			row.DaemonUS.TextOrDash(0), row.Steered.TextOrDash(0), governed)
	}
}

func explainGoverned(w io.Writer) {
	fmt.Fprintf(w, "Governed: in every round %g%% of the rate was used, each download got %g of the mean,\nat most %g%% was resent, and the RTT was within %s plus %d frames for each download.\n",
		100*leastUsed, leastShare, 100*mostResent, baseDelay, framesEach)
}
