package scenario

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"acns/internal/lab/result"
)

// Figure names one number of a result.
type Figure struct {
	Case   string
	Metric string
	Flow   string // an entry of the case's flows or udp; empty is the whole case
	// Direction narrows a case with a modem to the traffic that goes one way.
	Direction Direction
	// From and Level are for the metrics that follow an event.
	From  time.Duration
	Level float64
}

// Target bounds a figure, or its ratio to another. Without bounds it only
// reports.
type Target struct {
	Figure
	Over     *Figure
	Min, Max *float64
}

// addTargets reads an entry, which gives a target for each case that it names.
func (s *Scenario) addTargets(v value) error {
	var t Target
	var cases []string
	err := fields{
		"case":      list(&cases, label),
		"metric":    oneOf(&t.Metric, Metrics()...),
		"flow":      label(&t.Flow),
		"direction": oneOf(&t.Direction, Upload, Download),
		"from":      duration(&t.From),
		"level":     number(&t.Level),
		"min":       optional(&t.Min, number),
		"max":       optional(&t.Max, number),
		"over": optional(&t.Over, func(f *Figure) decoder {
			return fields{"case": label(&f.Case), "flow": label(&f.Flow)}.decode
		}),
	}.decode(v)
	if err != nil {
		return err
	}
	if len(cases) == 0 {
		for _, c := range s.Cases {
			cases = append(cases, c.Name)
		}
	}
	for _, name := range cases {
		one := t
		one.Case = name
		err := s.checkFigure(one.Figure)
		if t.Over != nil {
			over := one.Figure
			over.Case, over.Flow = cmp.Or(t.Over.Case, name), cmp.Or(t.Over.Flow, t.Flow)
			one.Over, err = &over, cmp.Or(err, s.checkFigure(over))
		}
		if err != nil {
			return v.fail("%v", err)
		}
		s.Targets = append(s.Targets, one)
	}
	return nil
}

func (s *Scenario) checkFigure(f Figure) error {
	c := s.find(f.Case)
	m, known := metrics[f.Metric]
	switch {
	case !known:
		return errors.New("a target needs a metric")
	case c == nil:
		return fmt.Errorf("there is no case named %s", f.Case)
	case f.Flow != "" && f.Direction != "":
		return errors.New("a flow has one direction; remove direction")
	case (f.Direction != "" || m.ofModem != nil) && !c.HasModem():
		return fmt.Errorf("case %s has no modem, which direction and the modem's metrics need", f.Case)
	case m.ofModem != nil && f.Direction == "":
		return fmt.Errorf("%s needs a direction", f.Metric)
	case f.Metric == "invalid" && !c.Link.Firewall:
		return errors.New("invalid counts the firewall's drops; add firewall: true to link")
	case f.Flow == "" && m.ofCase == nil && m.ofModem == nil:
		return fmt.Errorf("%s needs a flow", f.Metric)
	case f.Flow != "" && m.ofFlows == nil:
		return fmt.Errorf("%s is a figure of the whole case; remove flow", f.Metric)
	case m.needsLevel != (f.Level > 0):
		return errors.New("level is needed by converge, drain and refill, and allowed with no other metric")
	case f.From > 0 && !m.timed:
		return fmt.Errorf("%s takes no from; it covers all after the warmup", f.Metric)
	case f.Flow != "" && !slices.ContainsFunc(c.Entries(), func(e Entry) bool { return e.Name == f.Flow }):
		return fmt.Errorf("case %s has no flow named %s", f.Case, f.Flow)
	}
	return c.checkProgram(f, m.programs)
}

// Metrics returns the names of the metrics.
func Metrics() []string { return slices.Sorted(maps.Keys(metrics)) }

// Judge sets each target beside its figure. It leaves out the targets that
// need a case that was not run.
func (s *Scenario) Judge(r *result.Result) []result.Target {
	var judged []result.Target
	for _, t := range s.Targets {
		if r.Case(t.Case) == nil || t.Over != nil && r.Case(t.Over.Case) == nil {
			continue
		}
		out := result.Target{Name: t.name(), Goal: t.goal()}
		if measured, err := t.measure(r); err != nil {
			out.Problem = err.Error()
		} else {
			out.Measured = result.Round(measured)
			out.Met = (t.Min == nil || measured >= *t.Min) && (t.Max == nil || measured <= *t.Max)
		}
		judged = append(judged, out)
	}
	return judged
}

func (t Target) measure(r *result.Result) (float64, error) {
	measured, err := t.Figure.measure(r)
	if err != nil || t.Over == nil {
		return measured, err
	}
	base, err := t.Over.measure(r)
	if err != nil {
		return 0, err
	}
	if base == 0 {
		return 0, fmt.Errorf("%g against zero", measured)
	}
	return measured / base, nil
}

func (f Figure) measure(r *result.Result) (float64, error) {
	c, m := r.Case(f.Case), metrics[f.Metric]
	if f.Direction != "" {
		d := c.Direction(string(f.Direction))
		switch {
		case d == nil:
			return 0, errNoSamples
		case m.ofModem != nil:
			return m.ofModem(d.Modem)
		}
		c = c.Only(d)
	}
	if f.Flow == "" {
		return m.ofCase(c, f)
	}
	flows := slices.DeleteFunc(slices.Clone(c.Flows), func(flow result.Flow) bool { return flow.Group != f.Flow })
	if len(flows) == 0 {
		return 0, errors.New("the flow did not run")
	}
	return m.ofFlows(c, flows, f)
}

func (t Target) name() string {
	m := metrics[t.Metric]
	words := []string{t.Case + ":", m.words}
	if t.Flow != "" {
		words = append(words, "of", t.Flow)
	}
	if t.Direction != "" {
		words = append(words, "of the", string(t.Direction))
	}
	if t.From > 0 {
		words = append(words, "from", t.From.String())
	}
	switch {
	case t.Over == nil && m.unit != "":
		words = append(words, "("+m.unit+")")
	case t.Over == nil:
	case t.Over.Flow == t.Flow:
		words = append(words, "÷ case", t.Over.Case)
	case t.Over.Case == t.Case:
		words = append(words, "÷", t.Over.Flow)
	default:
		words = append(words, "÷", t.Over.Flow, "in case", t.Over.Case)
	}
	return strings.Join(words, " ")
}

func (t Target) goal() string {
	switch {
	case t.Min != nil && t.Max != nil:
		return fmt.Sprintf("%g to %g", *t.Min, *t.Max)
	case t.Min != nil:
		return fmt.Sprintf("≥ %g", *t.Min)
	case t.Max != nil:
		return fmt.Sprintf("≤ %g", *t.Max)
	}
	return ""
}
