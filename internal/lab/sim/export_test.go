package sim

import (
	"errors"
	"math"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"acns/internal/lab/capacity"
	"acns/internal/lab/scenario"
	"acns/internal/router/loop"
	"acns/marker"
)

func parse(t *testing.T, text string) scenario.Case {
	t.Helper()
	s, err := scenario.Parse("test.yaml", []byte(text))
	if err != nil {
		t.Fatalf("%v\n%s", err, text)
	}
	return s.Cases[0]
}

// readBack is a household beside what its export gives.
type readBack struct {
	*testing.T
	drawn, got Household
	comment    string
}

// same requires two things to be equal, unless the comment names one of the excuses.
func (r readBack) same(what string, equal bool, excuses ...string) {
	r.Helper()
	if !equal && !slices.ContainsFunc(excuses, func(words string) bool { return strings.Contains(r.comment, words) }) {
		r.Fatalf("%s: %s changed, and the comment does not say so:\n%s", r.drawn.Name, what, Export(r.drawn))
	}
}

func TestAnExportReadsBackAsItsHouseholdOrSaysWhatDiffers(t *testing.T) {
	for seed := range uint64(200) {
		text := string(Export(Draw(seed)))
		c := parse(t, text)
		got, err := FromCase(c)
		if err != nil || len(c.Hosts()) > mostClients {
			t.Fatalf("seed %d needs %d clients, and reads back with %v", seed, len(c.Hosts()), err)
		}
		comment, _, _ := strings.Cut(text, "version:")
		r := readBack{t, Draw(seed), got, comment}
		r.compareLines()
		r.compareFlows()
	}
}

func (r readBack) compareLines() {
	want, got := r.drawn, r.got
	r.same("the stalls", want.Stalls == got.Stalls, "stalls")
	r.same("the download's capacity", reflect.DeepEqual(want.Lines[loop.Download].Capacity, got.Lines[loop.Download].Capacity), "outages")
	r.same("the probes", want.HopRTT > 0 == (got.HopRTT > 0))
	r.same("the far buffer", math.Abs(float64(want.Far.Buffer)-float64(got.Far.Buffer)) <= 1)
	for _, h := range []*Household{&want, &got} {
		h.Name, h.Seed, h.Stalls, h.Flows, h.HopRTT, h.Far.Buffer = "", 0, Stalls{}, nil, 0, 0
		h.Lines[loop.Download].Capacity = capacity.Steady(h.Lines[loop.Download].firstRate())
	}
	r.same("a line or a setting", reflect.DeepEqual(want, got))
}

func (r readBack) compareFlows() {
	r.same("the number of flows", len(r.drawn.Flows) == len(r.got.Flows))
	hostOf, clientOf := map[uint8]uint8{}, map[uint8]uint8{}
	for _, want := range r.drawn.Flows {
		i := slices.IndexFunc(r.got.Flows, func(f Flow) bool { return f.Name == want.Name })
		r.same("the name of "+want.Name, i >= 0)
		got := r.got.Flows[i]
		r.same("which hosts are apart", hostOf[got.Host] == 0 || hostOf[got.Host] == want.Host)
		r.same("which flows have one share", !r.drawn.ByHost || clientOf[want.Host] == 0 || clientOf[want.Host] == got.Host)
		hostOf[got.Host], clientOf[want.Host] = want.Host, got.Host

		r.same("a server", want.Server == r.drawn.Flows[0].Server, "one server")
		r.same("a round trip", want.RTT == got.RTT, "medians")
		r.same("a round trip, by much,", got.RTT > want.RTT/3 && got.RTT < 3*want.RTT)
		r.same("a rate", math.Abs(float64(want.Rate)-float64(got.Rate)) <= float64(want.Rate)/1000)
		r.same("a way or a time", want.Direction == got.Direction && want.Place == got.Place && want.DSCP == got.DSCP && want.WiFi == got.WiFi && want.Start == got.Start && want.Stop == got.Stop)
		r.compareEnds(want, got)
	}
}

func (r readBack) compareEnds(want, got Flow) {
	switch {
	case want.Kind == Datagrams:
		r.same("a stream", got.Kind == Datagrams && got.Payload == want.Payload && got.Burst == max(want.Burst, 1))
	case want.Kind == ACNS && got.Kind == CUBIC:
		r.same("a sender", false, "no agent")
	default:
		r.same("a sender", want.Kind == got.Kind)
	}
	if want.Kind.isReliable() {
		r.same("a program", want.Size == got.Size && want.Repeat == got.Repeat && want.Pause == got.Pause && want.RestFor == got.RestFor)
		r.same("ECN", want.ECN == got.ECN, "no ECN")
		r.same("an ACK delay", want.AckDelay == got.AckDelay, "ACK")
	}
	if want.Kind.isTCP() {
		r.same("a window scale", want.Scale == got.Scale)
		r.same("timestamps", want.NoTimestamps == got.NoTimestamps, "timestamps")
	}
}

func TestThePathsStallsBecomeOutagesOfAVaryingLine(t *testing.T) {
	const msec = time.Millisecond
	h := shapedLine(download("bulk", CUBIC))
	h.Duration, h.Stalls = 3*time.Second, Stalls{Every: time.Second, For: 20 * msec, OfPath: true}
	h.Lines[loop.Download].Capacity.Steps = []capacity.Step{{Rate: 8 * mbit}, {At: 1010 * msec, Rate: 6 * mbit}, {At: 1500 * msec, Rate: 7 * mbit}}
	want := []capacity.Step{
		{Rate: 8 * mbit}, {At: 1000 * msec}, {At: 1010 * msec}, {At: 1020 * msec, Rate: 6 * mbit},
		{At: 1500 * msec, Rate: 7 * mbit}, {At: 2000 * msec}, {At: 2020 * msec, Rate: 7 * mbit},
	}
	if got, _ := nearest(h); !slices.Equal(got.Lines[loop.Download].Capacity.Steps, want) {
		t.Errorf("got %v", got.Lines[loop.Download].Capacity.Steps)
	}
}

func TestACaseBecomesItsHousehold(t *testing.T) {
	h, err := FromCase(parse(t, `version: 1
link: {rate: 8mbit, rtt: 30ms, buffer: 50kB}
flows: [{name: pages, size: [1kB, 2kB], count: 3, start: 1s, every: 2s}, {name: far, variant: bbr, rtt: 90ms}]
udp: {name: call, size: 200, interval: 20ms, rtt: 90ms}`))
	if err != nil || len(h.Flows) != 5 {
		t.Fatalf("%v, %+v", err, h)
	}
	if want := [2]Line{loop.Upload: {Shaped: 8 * mbit, Queue: 50_000}}; !reflect.DeepEqual(h.Lines, want) {
		t.Errorf("the lines are %+v", h.Lines)
	}
	page, far, call := h.Flows[2], h.Flows[3], h.Flows[4]
	if page.Kind != ACNS || page.Size != 1000 || page.Start != 5*time.Second || page.RTT != 30*time.Millisecond {
		t.Errorf("the third page is %+v", page)
	}
	if far.Kind != BBR || far.Host == page.Host || call.Host != far.Host || call.RTT != 90*time.Millisecond || call.Rate != marker.Rate(10_000) {
		t.Errorf("the far host has\n%+v\n%+v", far, call)
	}
}

func TestWhatHasNoModelIsNamed(t *testing.T) {
	for keys, want := range map[string]string{
		"queue: cake\nflows: {}":                   "queue: cake",
		"restart: 5s\nflows: {}":                   "a restart",
		"pauses: {every: 1s, for: 9ms}\nflows: {}": "a pause",
		"udp: {rate: 1mbit, scan: 9}":              "a scan",
		"law: paper\nflows: {}":                    "law: paper",
		"link: {loss: 1%}\nflows: {}":              "random loss",
		"link: {rtt: 0s}\nflows: {}":               "without delay",
		"router: {target: 1ms}\nflows: {}":         "the setting target: 1ms",
		"link: {direction: download}\nbottleneck: {share_by: source}\nflows: {}": "share_by",
		"flows: {name: old, variant: reno}":                                      "reno with sender: kernel, which flow old has",
		"flows: {sender: kernel, ect1: true}":                                    "ect1",
		"udp: {size: 12, interval: 1h}":                                          "under a byte a second",
	} {
		if _, err := FromCase(parse(t, "version: 1\n"+keys)); !errors.Is(err, errors.ErrUnsupported) || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", keys, err, want)
		}
	}
	if _, err := FromCase(parse(t, "version: 1\nduration: 3500ms\nflows: {}")); err == nil || !strings.Contains(err.Error(), "whole seconds") {
		t.Errorf("half a second to judge gave %v", err)
	}
}
