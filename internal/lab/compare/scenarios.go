package compare

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"acns/config"
	"acns/internal/lab/scenario"
	"acns/marker"
)

// The flows that some figures are about.
const (
	shortFlows  = "short"
	lateFlow    = "late"
	callStreams = "call" // how their names start
)

const (
	mbit   marker.Rate = 125_000
	warmup             = 3 * time.Second
	// maxJitter is how much later than planned a flow may start.
	maxJitter = 200 * time.Millisecond
)

var (
	pathS = scenario.Link{Rate: 10 * mbit, RTT: 40 * time.Millisecond, Buffer: 126_000}
	pathF = scenario.Link{Rate: 100 * mbit, RTT: 20 * time.Millisecond, Buffer: 1_250_000}
)

// setting is a path and its traffic, with no contender yet.
type setting struct {
	name, description string
	link              scenario.Link
	duration, warmup  time.Duration
	flows             []scenario.Flow
	// line, if not nil, is a case with a modem, and stands for link and flows.
	line *scenario.Case
	// scripted traffic has a timetable, which another duration would break.
	scripted bool
}

func bulk(count int) []scenario.Flow {
	return []scenario.Flow{{Entry: scenario.Entry{Name: "bulk"}, Count: count}}
}

func short(size int64, atSecond int) scenario.Flow {
	return scenario.Flow{Entry: scenario.Entry{Name: shortFlows, Start: time.Duration(atSecond) * time.Second}, Sizes: []int64{size}}
}

var settings = []setting{
	{name: "s1", description: "One flow at 10 Mbit/s and 40 ms", link: pathS, duration: 15 * time.Second, flows: bulk(1)},
	{name: "s4", description: "Four flows at 10 Mbit/s and 40 ms", link: pathS, duration: 15 * time.Second, flows: bulk(4)},
	{name: "f1", description: "One flow at 100 Mbit/s and 20 ms", link: pathF, duration: 8 * time.Second, flows: bulk(1)},
	{name: "f4", description: "Four flows at 100 Mbit/s and 20 ms", link: pathF, duration: 8 * time.Second, flows: bulk(4)},
	{
		name: "short", description: "Transfers of 100 kB to 1 MB beside four old flows, at 10 Mbit/s and 40 ms",
		link: pathS, duration: 30 * time.Second, scripted: true,
		flows: append(bulk(4), short(100_000, 5), short(250_000, 8), short(500_000, 12), short(1_000_000, 18)),
	},
	{
		name: "join", description: "A flow joins three others, at 10 Mbit/s and 40 ms",
		link: pathS, duration: 13 * time.Second, scripted: true,
		flows: append(bulk(3), scenario.Flow{Entry: scenario.Entry{Name: lateFlow, Start: 5 * time.Second}}),
	},
	{
		name: "rtts", description: "Flows with round trips of 10 and 100 ms, at 10 Mbit/s",
		link: pathS, duration: 15 * time.Second, warmup: 5 * time.Second,
		flows: []scenario.Flow{{Entry: scenario.Entry{Name: "near", RTT: 10 * time.Millisecond}}, {Entry: scenario.Entry{Name: "far", RTT: 100 * time.Millisecond}}},
	},
	{
		name: "priorities", description: "Flows with DSCP 0, 26 and 46, at 10 Mbit/s and 40 ms",
		link: pathS, duration: 12 * time.Second, warmup: 5 * time.Second,
		flows: []scenario.Flow{{Entry: scenario.Entry{Name: "default"}}, {Entry: scenario.Entry{Name: "af31", DSCP: 26}}, {Entry: scenario.Entry{Name: "ef", DSCP: 46}}},
	},
}

// contender is a way to run the bottleneck and its senders. On a path the lab
// turns ECN on for the senders behind CAKE and fq_codel. On a subscriber's line
// the senders are the scenario's, whoever contends.
type contender struct {
	name      string
	queue     scenario.Queue
	variant   string
	dataplane config.Dataplane
}

var contenders = []contender{
	{"acns", scenario.ACNS, "cubic", config.NFQueue},
	{"acns-ebpf", scenario.ACNS, "cubic", config.EBPF},
	{"cubic", scenario.FIFO, "cubic", ""},
	{"bbr", scenario.FIFO, "bbr", ""},
	{"fifo", scenario.FIFO, "", ""},
	{"cake", scenario.CAKE, "cubic", ""},
	{"fq_codel", scenario.FQCoDel, "cubic", ""},
}

// enters reports whether the contender has a place in a setting. On a line the
// FIFO is one contender, and on a path one for each sender.
func (c contender) enters(s setting) bool {
	return c.queue != scenario.FIFO || (c.variant == "") == (s.line != nil)
}

// choose returns the named entries of a list, in the order of the names.
func choose[T any](what string, names []string, list []T, nameOf func(T) string) ([]T, error) {
	known := make([]string, len(list))
	for i, entry := range list {
		known[i] = nameOf(entry)
	}
	if len(names) == 0 {
		return nil, fmt.Errorf("no %s is chosen; choose from %s", what, strings.Join(known, ", "))
	}
	chosen := make([]T, len(names))
	for i, name := range names {
		at := slices.Index(known, name)
		if at < 0 {
			return nil, fmt.Errorf("there is no %s %q; choose from %s", what, name, strings.Join(known, ", "))
		}
		if slices.Contains(names[:i], name) {
			return nil, fmt.Errorf("the %s %q is chosen twice", what, name)
		}
		chosen[i] = list[at]
	}
	return chosen, nil
}

// trial returns one run of a setting. The virtual machine would repeat itself
// to the microsecond, so each repeat starts its flows at other moments, which
// are the same for all contenders.
func (s setting) trial(c contender, repeat int, set []string) (scenario.Case, error) {
	trial := s.pathTrial
	if s.line != nil {
		trial = s.lineTrial
	}
	t := trial(c, rand.New(rand.NewPCG(uint64(repeat), 0)))
	t.Name = fmt.Sprintf("%s/%s/%d", s.name, c.name, repeat+1)
	one := scenario.Scenario{Name: s.name, Cases: []scenario.Case{t}}
	err := one.Adjust(scenario.Adjustments{Set: set})
	return one.Cases[0], err
}

func (s setting) pathTrial(c contender, random *rand.Rand) scenario.Case {
	t := scenario.Case{
		Duration: s.duration, Warmup: max(warmup, s.warmup),
		Link: s.link, Queue: c.queue, Law: marker.Share.String(), Dataplane: string(c.dataplane),
	}
	t.Link.Shaper, t.Link.Offloads = scenario.ShapeAcnsd, true
	for _, entry := range s.flows {
		for range max(1, entry.Count) {
			f := entry
			f.Variant, f.Count = c.variant, 1
			f.Start += time.Duration(random.Int64N(int64(maxJitter)))
			if f.Name != lateFlow {
				f.Name += fmt.Sprint("-", len(t.Flows)+1)
			}
			t.Flows = append(t.Flows, f)
		}
	}
	return t
}
