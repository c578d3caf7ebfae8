package report

import (
	"testing"

	"acns/internal/lab/result"
	"acns/internal/lab/result/comparison"
)

func TestRunShowsWhatTheUsersNotice(t *testing.T) {
	c := madeUpCase("with", 1, 10, true)
	c.Groups = []result.Group{
		{
			Name: "video", Kind: result.VideoCall, Summary: result.Summary{Datagrams: 100, Loss: 0.06},
			Felt: &result.Felt{PictureMbps: 2.1, FrozenS: 0.4, FrameDelay: result.Distribute([]float64{40, 90})},
		},
		{Name: "pages", Kind: result.Page, Felt: &result.Felt{LoadTime: result.Distribute([]float64{400, 600})}},
	}
	d, _ := renderRuns(t, result.Result{Cases: []result.Case{c}})
	d.wantRow(t, "video", "2.10", "0.40", "6.00", "40.0", "90.0", absent, absent)
	d.wantRow(t, "pages", absent, absent, absent, absent, absent, "500", "600")
}

func TestComparisonMarksTheBestOfEachFeltFigure(t *testing.T) {
	feeling := func(name string, picture, load float64) comparison.Contender {
		c := contender(name, 9, 5)
		c.Line = &comparison.Line{Felt: []comparison.Felt{
			{Name: "picture", HigherIsBetter: true, Value: comparison.SpreadOf([]float64{picture})},
			{Name: "load", Value: comparison.SpreadOf([]float64{load})},
		}}
		return c
	}
	d := renderComparison(t, feeling("one", 2, 500), comparison.Contender{Name: "absent"}, feeling("other", 1, 400))
	d.wantRow(t, "picture", "*2.00", absent, "1.00")
	d.wantRow(t, "load", "500", absent, "*400")
}
