package comparison

import (
	"strings"
	"testing"
)

func TestTheRowsThatAreWorseThanCAKEsAreNamed(t *testing.T) {
	contender := func(name string, figures ...float64) Contender {
		c := Contender{Name: name, Runs: 1, Line: &Line{}}
		for i, v := range figures {
			row := []string{"picture", "goodput", "load", "delay", "lost", "frozen", "frame"}[i]
			c.Line.Felt = append(c.Line.Felt, Felt{Name: row, HigherIsBetter: i < 2, Value: SpreadOf([]float64{v})})
		}
		return c
	}
	s := Scenario{Contenders: []Contender{contender("acns", 96, 94, 104, 106, 0.1, 0), contender("cake", 100, 100, 100, 100, 0, 0, 50)}}
	var table strings.Builder
	s.writeFelt(&table)
	if want := "acns does over 5% worse than cake in 4 of 7 rows\n  goodput\n  delay\n  lost\n  frame\n"; !strings.HasSuffix(table.String(), want) {
		t.Errorf("got\n%s", &table)
	}
	table.Reset()
	s.Contenders[1] = Contender{Name: "cake"}
	if s.writeFelt(&table); strings.Contains(table.String(), "worse") {
		t.Errorf("without a run of CAKE's, got\n%s", &table)
	}
}
