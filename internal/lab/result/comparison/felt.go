package comparison

import (
	"fmt"
	"io"
	"slices"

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
}
