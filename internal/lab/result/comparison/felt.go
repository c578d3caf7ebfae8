package comparison

import (
	"fmt"
	"io"
	"slices"
	"strings"

	"acns/internal/lab/result"
)

// Felt is one number by which a user judges an entry of a scenario.
type Felt struct {
	Name           string `json:"name"` // the entry's and the figure's, with its unit
	HigherIsBetter bool   `json:"higher_is_better"`
	Value          Spread `json:"value"`
}

// FeltRows returns each felt figure that some contender has, once.
func (s Scenario) FeltRows() []Felt {
	var rows []Felt
	for _, c := range s.Contenders {
		if c.Line == nil {
			continue
		}
		for _, f := range c.Line.Felt {
			if !slices.ContainsFunc(rows, func(row Felt) bool { return row.Name == f.Name }) {
				rows = append(rows, f)
			}
		}
	}
	return rows
}

// Felt returns the contender's figure of that name, or nil.
func (c Contender) Felt(name string) *Spread {
	if c.Line == nil {
		return nil
	}
	for _, f := range c.Line.Felt {
		if f.Name == name {
			return &f.Value
		}
	}
	return nil
}

// writeFelt prints a row for each felt figure, if there are any, with a tab before each
// contender's column.
func (s Scenario) writeFelt(w io.Writer) {
	rows := s.FeltRows()
	if len(rows) == 0 {
		return
	}
	fmt.Fprint(w, "\n", s.Name)
	for _, c := range s.Contenders {
		fmt.Fprint(w, "\t", c.Name)
	}
	fmt.Fprintln(w)
	for _, row := range rows {
		fmt.Fprint(w, row.Name)
		for _, c := range s.Contenders {
			text := "-"
			if f := c.Felt(row.Name); f != nil {
				text = f.Text(result.Decimals(f.Median))
			}
			fmt.Fprint(w, "\t", text)
		}
		fmt.Fprintln(w)
	}
	s.writeAgainstCAKE(w, rows)
}

// tolerance is the part by which acnsd's figure may be worse than CAKE's.
const tolerance = 0.05

// writeAgainstCAKE names the rows in which acnsd does worse than CAKE, if both ran.
func (s Scenario) writeAgainstCAKE(w io.Writer, rows []Felt) {
	at := slices.IndexFunc(s.Contenders, func(c Contender) bool { return c.Name == "cake" && c.Runs > 0 })
	for _, c := range s.Contenders {
		if at < 0 || c.Runs == 0 || !strings.HasPrefix(c.Name, "acns") {
			continue
		}
		worse := slices.DeleteFunc(slices.Clone(rows), func(row Felt) bool {
			return !row.isWorse(c.Felt(row.Name), s.Contenders[at].Felt(row.Name))
		})
		fmt.Fprintf(w, "\n%s does over %g%% worse than cake in %d of %d rows\n", c.Name, 100*tolerance, len(worse), len(rows))
		for _, row := range worse {
			fmt.Fprintln(w, " ", row.Name)
		}
	}
}

// isWorse compares two medians of the figure. To lack one that the rival has is worse.
func (f Felt) isWorse(own, rival *Spread) bool {
	switch {
	case own == nil || rival == nil:
		return rival != nil
	case f.HigherIsBetter:
		return own.Median < (1-tolerance)*rival.Median
	}
	return own.Median > (1+tolerance)*rival.Median
}
