package compare

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"acns/internal/lab/result"
	"acns/internal/lab/result/comparison"
	"acns/internal/lab/scenario"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// script is a venue with two processors, without CAKE, whose runs end as told.
type script func(scenario.Case) Outcome

func (script) describe() string { return "a script" }
func (script) cores() int       { return 2 }

func (script) lacks(c scenario.Case) error {
	if c.Queue == scenario.CAKE {
		return errors.New("no cake here")
	}
	return nil
}

func (s script) run(_ context.Context, cases []scenario.Case, done func(int, Outcome)) error {
	for i, c := range cases {
		done(i, s(c))
	}
	return nil
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got error %v, want one with %q", err, text)
	}
}

func allCases(t *testing.T) plan {
	t.Helper()
	p, err := DefaultOptions().plan(Guests{})
	if err != nil {
		t.Fatal(err)
	}
	return p
}

func TestContendersMeetTheSameLinkAndTraffic(t *testing.T) {
	p := allCases(t)
	timetable := func(c scenario.Case) []scenario.Flow {
		flows := slices.Clone(c.Flows)
		for i := range flows {
			flows[i].Variant = ""
		}
		return flows
	}
	for i, c := range p.cases {
		first := p.cases[i-slices.Index(p.places, p.places[i])+slices.Index(p.places, place{p.places[i].setting, 0})]
		if !reflect.DeepEqual(c.Link, first.Link) || !reflect.DeepEqual(c.Modem, first.Modem) || c.Duration != first.Duration || !reflect.DeepEqual(timetable(c), timetable(first)) {
			t.Errorf("%s differs from %s", c.Name, first.Name)
		}
		if managed := c.Queue == scenario.CAKE || c.Queue == scenario.FQCoDel; managed && !c.HasModem() && !c.HostOf(c.Flows[0]).ECN {
			t.Errorf("%s runs without ECN", c.Name)
		}
		if c.HasModem() && (!slices.Equal(c.Hosts(), first.Hosts()) || !reflect.DeepEqual(c.Flows, first.Flows)) {
			t.Errorf("%s has other senders than %s", c.Name, first.Name)
		}
		if before := i - len(p.cases)/DefaultOptions().Repeats; before >= 0 && reflect.DeepEqual(c.Flows, p.cases[before].Flows) {
			t.Errorf("%s repeats %s exactly", c.Name, p.cases[before].Name)
		}
	}
}

func TestCasesSurviveTheWayToAGuest(t *testing.T) {
	cases := allCases(t).cases
	text, err := json.Marshal(cases)
	var back []scenario.Case
	if err = errors.Join(err, json.Unmarshal(text, &back)); err != nil || !reflect.DeepEqual(cases, back) {
		t.Errorf("the cases changed; error %v", err)
	}
}

func TestGuestsGetEveryCaseOnceAndEqualWork(t *testing.T) {
	cases := allCases(t).cases
	for _, n := range []int{1, 2, 3} {
		var loads []time.Duration
		shares := divide(cases, n)
		for _, share := range shares {
			var load time.Duration
			for _, i := range share {
				load += effort(cases[i])
			}
			loads = append(loads, load)
		}
		all := slices.Concat(shares...)
		if len(all) != len(cases) || len(slices.Compact(slices.Sorted(slices.Values(all)))) != len(cases) || slices.Max(loads) > slices.Min(loads)*11/10 {
			t.Errorf("%d guests get %v, which take %v", n, shares, loads)
		}
	}
	if shares := divide(cases[:1], 4); len(shares) != 1 {
		t.Errorf("one case boots %d guests", len(shares))
	}
}

func TestOutcomesBeforeAGuestsDeathAreKept(t *testing.T) {
	var got []float64
	booted, err := readOutcomes(strings.NewReader("true\n{\"Cores\":0.5}\n{\"Cor"), 3, func(o Outcome) { got = append(got, o.Cores) })
	if !booted || err == nil || !slices.Equal(got, []float64{0.5}) {
		t.Errorf("booted %t, error %v, outcomes %v", booted, err, got)
	}
}

func TestRunGivesTheSpreadAndNamesWhatIsMissing(t *testing.T) {
	o := DefaultOptions()
	o.Scenarios, o.Contenders = []string{"s1"}, []string{"acns", "cubic", "cake"}
	res, err := Run(t.Context(), script(func(c scenario.Case) Outcome {
		if c.Name == "s1/cubic/2" {
			return Outcome{Failure: "it broke"}
		}
		n := float64(c.Name[len(c.Name)-1] - '0')
		return Outcome{
			PayloadMbps: 10, Cores: n * 0.65,
			Summary: result.Summary{GoodputMbps: n * n, Delay: result.Distribute([]float64{10 * n, 10*n + 1})},
		}
	}), o)
	wantError(t, err, "1 of 6 runs failed")
	all := res.Scenarios[0].Contenders
	if all[0].GoodputMbps != (comparison.Spread{Median: 4, Min: 1, Max: 9}) || all[1].GoodputMbps.Median != 5 || all[2].Runs != 0 {
		t.Errorf("got %+v", all)
	}
	if cdf := all[0].Delay.CDF; cdf[0].MS != 10 || cdf[40].MS != 20 || cdf[100] != (comparison.Point{MS: 31, Fraction: 1}) {
		t.Errorf("the pooled delays are %v", cdf)
	}
	var table bytes.Buffer
	if err := res.WriteTable(&table); err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{"4.00 (1.00-9.00)", "40.0%", "cubic: it broke", "cake: no cake here", "all busy"} {
		if !strings.Contains(table.String(), want) {
			t.Errorf("%q is missing from\n%s", want, &table)
		}
	}
}

func TestALineReportsItsWorstCallAndEachEntry(t *testing.T) {
	o := DefaultOptions()
	o.Scenarios, o.Contenders, o.Repeats = []string{"home-both-ways"}, []string{"acns", "bbr", "fifo"}, 1
	call := func(name string, p99, loss float64) result.Group {
		return result.Group{Name: name, Kind: result.UDP, Summary: result.Summary{Datagrams: 100, Loss: loss, AddedDelay: result.Distribution{P99: p99}}}
	}
	res, err := Run(t.Context(), script(func(scenario.Case) Outcome {
		return Outcome{PayloadMbps: 10, Summary: result.Summary{Retransmits: 77}, Entries: []result.Group{
			{Name: "down", Summary: result.Summary{GoodputMbps: 8}},
			{Name: "page", Summary: result.Summary{Completion: result.Distribute([]float64{250})}},
			call("call-down", 4.5, 0), call("call-up", 2, 0.03),
			{Name: "call-video", Kind: result.VideoCall, Summary: result.Summary{Datagrams: 100, Loss: 0.5}}, // it has no added delay
		}}
	}), o)
	var table bytes.Buffer
	if err = errors.Join(err, res.WriteTable(&table)); err != nil {
		t.Fatal(err)
	}
	got := strings.Join(strings.Fields(table.String()), " ")
	if !strings.Contains(got, "77 0.00 4.5 3.00 down 8.00 Mbit/s, page 250 ms") || !strings.Contains(got, "fifo") || strings.Contains(got, "bbr") {
		t.Errorf("got\n%s", &table)
	}
}

func TestBadOptionsAreNamed(t *testing.T) {
	for want, spoil := range map[string]func(*Options){
		`no scenario "s2"`:           func(o *Options) { o.Scenarios = []string{"s2"} },
		`no case "x"`:                func(o *Options) { o.Scenarios = []string{"quic/x"} },
		"has no modem":               func(o *Options) { o.Scenarios = []string{"nat"} },
		`"quic/ecn" is chosen twice`: func(o *Options) { o.Scenarios = []string{"quic", "quic/ecn"} },
		"nothing to run":             func(o *Options) { o.Scenarios, o.Contenders = []string{"quic"}, []string{"bbr"} },
		"chosen twice":               func(o *Options) { o.Contenders = []string{"bbr", "bbr"} },
		"0 repeats":                  func(o *Options) { o.Repeats = 0 },
		"nothing to measure":         func(o *Options) { o.Duration = time.Second },
		"unknown key":                func(o *Options) { o.Set = []string{"link.rat=1mbit"} },
		"no cake here":               func(o *Options) { o.Contenders = []string{"cake"} },
	} {
		o := DefaultOptions()
		spoil(&o)
		_, err := Run(t.Context(), script(nil), o)
		wantError(t, err, want)
	}
}
