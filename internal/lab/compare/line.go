package compare

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"acns/internal/lab/result"
	"acns/internal/lab/result/comparison"
	"acns/internal/lab/scenario"
)

// defaultLines are the cases on a subscriber's line that a whole comparison runs.
var defaultLines = []string{
	"bulk-flows/down-cubic-4", "bulk-flows/down-bbr-4", "bulk-flows/up-cubic-4", "bulk-flows/up-bbr-4", "busy-fetches", "quic/plain",
	"household",
}

// chooseSettings finds the settings with the given names. A name is one of the
// paths', or a scenario with a modem, or scenario/case.
func chooseSettings(names []string) ([]setting, error) {
	var chosen []setting
	for _, name := range names {
		found, err := findSettings(name)
		if err != nil {
			return nil, err
		}
		for _, s := range found {
			if slices.ContainsFunc(chosen, func(other setting) bool { return other.name == s.name }) {
				return nil, fmt.Errorf("the scenario %q is chosen twice", s.name)
			}
			chosen = append(chosen, s)
		}
	}
	if len(chosen) == 0 {
		return nil, fmt.Errorf("no scenario is chosen; %s", settingChoices())
	}
	return chosen, nil
}

func settingChoices() string {
	var names []string
	for _, s := range settings {
		names = append(names, s.name)
	}
	return "choose from " + strings.Join(names, ", ") + `, or a scenario with a modem, as NAME or NAME/CASE ("acnslab list" shows them)`
}

func findSettings(name string) ([]setting, error) {
	if i := slices.IndexFunc(settings, func(s setting) bool { return s.name == name }); i >= 0 {
		return settings[i : i+1], nil
	}
	source, only := name, ""
	if before, after, _ := strings.Cut(name, "/"); slices.Contains(scenario.Names(), before) {
		source, only = before, after
	} else if !strings.ContainsAny(name, "./") {
		return nil, fmt.Errorf("there is no scenario %q; %s", name, settingChoices())
	}
	s, err := scenario.Load(source)
	if err != nil {
		return nil, err
	}
	var found []setting
	var others []string
	for _, c := range s.Cases {
		switch {
		case !c.HasModem():
		case only != "" && c.Name != only:
			others = append(others, c.Name)
		default:
			found = append(found, lineSetting(s, c))
		}
	}
	switch {
	case len(found) > 0:
		return found, nil
	case len(others) > 0:
		return nil, fmt.Errorf("%s has no case %q; choose from %s", s.Name, only, strings.Join(others, ", "))
	}
	return nil, fmt.Errorf("%s has no modem; %s", s.Name, settingChoices())
}

func lineSetting(s *scenario.Scenario, c scenario.Case) setting {
	line := setting{name: s.Name, description: s.Description, duration: c.Duration, line: &c}
	if len(s.Cases) > 1 {
		line.name += "/" + c.Name
	}
	line.scripted = len(c.Link.Changes)+len(c.Modem.Down.Changes)+len(c.Modem.Up.Changes) > 0 ||
		slices.ContainsFunc(c.Entries(), func(e scenario.Entry) bool { return e.Start > 0 || e.Stop > 0 }) ||
		slices.ContainsFunc(c.Flows, func(f scenario.Flow) bool { return f.Program == scenario.VideoCall }) // it needs its warm-up
	return line
}

// feltFigures returns the spread of each figure that a user notices, if every run has it.
func feltFigures(runs []Outcome) []comparison.Felt {
	values := map[string][]float64{}
	for _, o := range runs {
		for _, f := range result.FeltFigures(o.Entries) {
			values[f.Name] = append(values[f.Name], f.Value)
		}
	}
	var felt []comparison.Felt
	for _, f := range result.FeltFigures(runs[0].Entries) {
		if len(values[f.Name]) == len(runs) {
			felt = append(felt, comparison.Felt{Name: f.Name, HigherIsBetter: f.HigherIsBetter, Value: comparison.SpreadOf(values[f.Name])})
		}
	}
	return felt
}

// lineTrial returns the setting's own case under a contender. Flows that would
// start together are spread out a little.
func (s setting) lineTrial(c contender, random *rand.Rand) scenario.Case {
	t := *s.line
	t.Duration, t.Queue, t.Dataplane, t.Flows = s.duration, c.queue, string(c.dataplane), slices.Clone(t.Flows)
	for i := range t.Flows {
		f := &t.Flows[i]
		f.Start += time.Duration(random.Int64N(int64(maxJitter / 2)))
		if f.Every == 0 {
			f.Every = time.Duration(random.Int64N(int64(maxJitter/2))) / time.Duration(f.Count)
		}
	}
	return t
}
