// Package bench measures what the dataplanes and the agent cost, each against
// a baseline of the same run.
//
// Every case runs in rounds, and every round measures the baseline and the
// contenders, in an order that turns. A ratio is taken within each round, so a
// machine whose speed drifts moves both of its terms.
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

	"acns/config"
	"acns/internal/lab/usage"
	"acns/marker"
)

// Case names one thing to measure.
type Case string

// The cases.
const (
	Offloads Case = "offloads" // four TCP flows in 64 kB aggregates
	Packets  Case = "packets"  // four TCP flows in 1500-byte packets
	Latency  Case = "latency"  // one datagram at a time on an idle link
	Flows    Case = "flows"    // datagrams spread over few and over many flows
	Agent    Case = "agent"    // the agent against plain CUBIC, alone and with the eBPF dataplane
	Steered  Case = "steered"  // Offloads, Packets and Flows, for TCP without agents
	Gigabit  Case = "gigabit"  // 100 downloads on a shaped line of 1 Gbit/s
	Crowd    Case = "crowd"    // few and many downloads on that line
	Home     Case = "home"     // instructions at a home's rates, in a virtual machine

	steeredFlows Case = "steered flows" // the last part of Steered, in the progress
)

func (c Case) needsAgents() bool {
	return slices.Contains([]Case{Offloads, Packets, Latency, Flows, Agent}, c)
}

// The contenders that are not dataplanes.
const (
	plain    = "plain"
	cubic    = "cubic"
	hostSide = "agent"
)

// MaxFlows is the most flows that the Flows case can tell apart.
const MaxFlows = 1_000_000

// Options say what to measure.
type Options struct {
	Cases      []Case
	Dataplanes []config.Dataplane
	FlowCounts []int // for the Flows and Steered cases; the least is the reference
	Crowds     []int // counts of downloads for the Crowd case; likewise
	CrowdRate  marker.Rate
	Repeats    int
	Duration   time.Duration // of one measurement
	// RouterConfig and HostConfig are YAML to add to the daemons' files.
	RouterConfig, HostConfig string
	Progress                 io.Writer
	Home                     HomeOptions
	Guest                    Guest // for the Home case
}

// DefaultOptions returns the whole benchmark.
func DefaultOptions() Options {
	return Options{
		Cases:      []Case{Offloads, Packets, Latency, Flows, Agent, Steered, Gigabit, Crowd, Home},
		Dataplanes: []config.Dataplane{config.NFQueue, config.EBPF},
		FlowCounts: []int{10, 1000, 100_000},
		Crowds:     []int{200, 2000, 20_000},
		CrowdRate:  gigabit,
		Repeats:    5,
		Duration:   2 * time.Second,
		Progress:   io.Discard,
		Home: HomeOptions{
			Rates: []marker.Rate{0, 50e6 / 8, 100e6 / 8}, Downloads: []int{8, 200}, Modes: []Mode{Fixed, Auto, Page},
			Repeats: 1, // the guest's clock has none of the host's noise
		},
	}
}

// Validate names the first option that will not do.
func (o Options) Validate() error {
	all := DefaultOptions()
	switch {
	case o.Repeats < 1:
		return fmt.Errorf("%d repeats: at least one is needed", o.Repeats)
	case o.Duration < 100*time.Millisecond || o.Duration > time.Minute:
		return fmt.Errorf("a measurement of %s: it must last from 100ms to 1m", o.Duration)
	case len(o.FlowCounts) == 0 || slices.Min(o.FlowCounts) < 1 || slices.Max(o.FlowCounts) > MaxFlows:
		return fmt.Errorf("flow counts %v: each must be from 1 to %d", o.FlowCounts, MaxFlows)
	case o.CrowdRate < minCrowdRate || o.CrowdRate > maxCrowdRate:
		return fmt.Errorf("a crowd's rate of %gmbit: it must be from 100mbit to 100gbit", megabits(o.CrowdRate))
	}
	return errors.Join(among("case", o.Cases, all.Cases), among("dataplane", o.Dataplanes, all.Dataplanes), validateDownloads(o.Crowds, MaxDownloads), o.Home.validate())
}

func among[Name ~string](what string, chosen, known []Name) error {
	if len(chosen) == 0 {
		return fmt.Errorf("no %s is chosen: there are %v", what, known)
	}
	for i, name := range chosen {
		if !slices.Contains(known, name) {
			return fmt.Errorf("there is no %s %q: there are %v", what, name, known)
		}
		if slices.Contains(chosen[:i], name) {
			return fmt.Errorf("the %s %q is chosen twice", what, name)
		}
	}
	return nil
}

// Run measures the cases. With an error it returns those that it had finished.
func Run(ctx context.Context, o Options) (res Result, err error) {
	if err := o.Validate(); err != nil {
		return Result{}, err
	}
	res = Result{Version: Version, Machine: usage.Machine(), Repeats: o.Repeats, Seconds: o.Duration.Seconds()}
	b := bench{Options: o}
	if slices.ContainsFunc(o.Cases, Case.needsAgents) {
		if b.rig, err = newRig(); err != nil {
			return res, err
		}
		defer func() { err = errors.Join(err, b.rig.close()) }()
		if err := b.rig.startAgents(ctx, o.HostConfig); err != nil {
			return res, err
		}
	}
	for _, c := range o.Cases {
		if err := b.run(ctx, c, &res); err != nil {
			if ctx.Err() != nil {
				return res, context.Cause(ctx)
			}
			return res, fmt.Errorf("case %s: %w", c, err)
		}
	}
	return res, nil
}

type bench struct {
	Options
	rig *rig // its hosts run the agent, except in the Steered case
}

// entrant is one thing to measure in every round.
type entrant struct {
	name    string
	measure func(context.Context) (sample, error)
}

func (e entrant) String() string { return e.name }

func (b bench) run(ctx context.Context, c Case, res *Result) (err error) {
	switch c {
	case Offloads, Packets:
		entrants, samples, err := b.throughput(ctx, c, c == Offloads)
		if err == nil {
			res.Throughput = append(res.Throughput, throughputRows(c == Offloads, entrants, samples)...)
		}
		return err
	case Latency:
		entrants := b.routers(0, func(context.Context) (load, error) { return startEcho(b.rig) })
		samples, err := b.rounds(ctx, c, entrants)
		if err == nil {
			res.Latency = latencyRows(names(entrants), samples)
		}
		return err
	case Flows:
		entrants, samples, err := b.flows(ctx, c, startSpray)
		if err == nil {
			res.Flows = flowRows(b.flowCounts(), entrants, samples)
		}
		return err
	case Steered:
		return b.steered(ctx, res)
	case Gigabit:
		res.Gigabit, err = b.gigabit(ctx, c, gigabit, []int{gigabitDownloads})
		return err
	case Crowd:
		res.Crowd, err = b.gigabit(ctx, c, b.CrowdRate, b.Crowds)
		return err
	case Home:
		return b.home(ctx, res)
	default:
		return b.agent(ctx, res)
	}
}

// routers returns plain forwarding and the dataplanes, under one load.
func (b bench) routers(flows int, start starter) []entrant {
	entrants := []entrant{{plain, func(ctx context.Context) (sample, error) {
		return b.rig.measure(ctx, b.Duration, start, nil)
	}}}
	for _, dataplane := range b.Dataplanes {
		entrants = append(entrants, entrant{string(dataplane), func(ctx context.Context) (sample, error) {
			router, err := b.rig.startRouter(ctx, dataplane, flows, b.RouterConfig)
			if err != nil {
				return sample{}, err
			}
			s, err := b.rig.measure(ctx, b.Duration, start, router)
			return s, errors.Join(err, router.Close())
		}})
	}
	return entrants
}

// throughput returns the contenders' names and their samples.
func (b bench) throughput(ctx context.Context, c Case, offloads bool) ([]string, [][]sample, error) {
	if err := b.rig.setOffloads(offloads); err != nil {
		return nil, nil, err
	}
	entrants := b.routers(0, func(ctx context.Context) (load, error) { return startStreams(ctx, b.rig) })
	samples, err := b.rounds(ctx, c, entrants)
	return names(entrants), samples, err
}

func (b bench) steered(ctx context.Context, res *Result) (err error) {
	if b.rig, err = newRig(); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, b.rig.close()) }()
	for _, offloads := range []bool{true, false} {
		contenders, samples, err := b.throughput(ctx, Steered, offloads)
		if err != nil {
			return err
		}
		res.Steered = append(res.Steered, throughputRows(offloads, contenders, samples)...)
		res.noteUnsteered("steering", contenders, samples)
	}
	contenders, samples, err := b.flows(ctx, steeredFlows, startExchange)
	if err == nil {
		res.SteeredFlows = flowRows(b.flowCounts(), contenders, samples)
		res.noteUnsteered("many steered", contenders, samples)
	}
	return err
}

// noteUnsteered keeps the benchmark from crediting steering with the speed of
// flows that were left alone.
func (r *Result) noteUnsteered(table string, contenders []string, samples [][]sample) {
	for i, own := range samples {
		if j := slices.IndexFunc(own, func(s sample) bool { return s.notSteered != "" }); j >= 0 {
			r.Notes = append(r.Notes, fmt.Sprintf("%s: of its %d flows, %s left some unsteered: %s.", table, own[j].tracked, contenders[i%len(contenders)], own[j].notSteered))
		}
	}
}

func (b bench) agent(ctx context.Context, res *Result) (err error) {
	bare, err := newRig()
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, bare.close()) }()
	on := func(r *rig) func(context.Context) (sample, error) {
		return func(ctx context.Context) (sample, error) {
			return r.measure(ctx, b.Duration, func(ctx context.Context) (load, error) { return startStreams(ctx, r) }, nil)
		}
	}
	entrants := []entrant{{cubic, on(bare)}, {hostSide, on(b.rig)}}
	for _, e := range b.routers(0, func(ctx context.Context) (load, error) { return startStreams(ctx, b.rig) }) {
		if e.name == string(config.EBPF) {
			entrants = append(entrants, entrant{hostSide + "+" + e.name, e.measure})
		}
	}
	for _, offloads := range []bool{true, false} {
		if err := errors.Join(bare.setOffloads(offloads), b.rig.setOffloads(offloads)); err != nil {
			return err
		}
		samples, err := b.rounds(ctx, Agent, entrants)
		if err != nil {
			return err
		}
		res.Agent = append(res.Agent, throughputRows(offloads, names(entrants), samples)...)
	}
	return nil
}

func (o Options) flowCounts() []int { return ascending(o.FlowCounts) }

// ascending returns each of the values once, the least first.
func ascending[Value cmp.Ordered](values []Value) []Value {
	return slices.Compact(slices.Sorted(slices.Values(values)))
}

// flows returns the contenders' names, and the samples of all of them for each
// count of flows in turn.
func (b bench) flows(ctx context.Context, c Case, start func(context.Context, *rig, int) (load, error)) ([]string, [][]sample, error) {
	if err := b.rig.setOffloads(true); err != nil {
		return nil, nil, err
	}
	var entrants []entrant
	for _, n := range b.flowCounts() {
		entrants = append(entrants, b.routers(n, func(ctx context.Context) (load, error) { return start(ctx, b.rig, n) })...)
	}
	samples, err := b.rounds(ctx, c, entrants)
	return names(entrants[:1+len(b.Dataplanes)]), samples, err
}

// rounds returns each entrant's samples, in the order of the rounds.
func (b bench) rounds(ctx context.Context, c Case, entrants []entrant) ([][]sample, error) {
	var figures []string
	return alternate(entrants, b.Repeats, func(e entrant, round int) (sample, error) {
		s, err := e.measure(ctx)
		if err != nil {
			return s, err
		}
		if figures = append(figures, e.name+" "+s.brief(c)); len(figures) == len(entrants) {
			fmt.Fprintf(b.Progress, "%s %d/%d: %s\n", c, round+1, b.Repeats, strings.Join(figures, ", "))
			figures = nil
		}
		return s, nil
	})
}

// alternate measures each contender once a round, and lets another go first each time.
// It returns each one's samples, in the order of the rounds.
func alternate[Contender fmt.Stringer, Sample sample | lineSample](
	contenders []Contender, repeats int, measure func(c Contender, round int) (Sample, error),
) ([][]Sample, error) {
	samples := make([][]Sample, len(contenders))
	for round := range repeats {
		for turn := range contenders {
			i := (round + turn) % len(contenders)
			s, err := measure(contenders[i], round)
			if err != nil {
				return nil, fmt.Errorf("%s: %w", contenders[i], err)
			}
			samples[i] = append(samples[i], s)
		}
	}
	return samples, nil
}

func names(entrants []entrant) []string {
	all := make([]string, len(entrants))
	for i, e := range entrants {
		all[i] = e.name
	}
	return all
}
