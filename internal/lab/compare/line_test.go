package compare

import (
	"bytes"
	"errors"
	"strings"
	"testing"
	"time"

	"acns/internal/lab/result"
	"acns/internal/lab/scenario"
)

func TestAHouseholdHasARowForEachFeltFigure(t *testing.T) {
	o := DefaultOptions()
	o.Scenarios, o.Contenders = []string{"household"}, []string{"fifo", "cake", "acns"}
	res, err := Run(t.Context(), script(func(c scenario.Case) Outcome {
		run := float64(c.Name[len(c.Name)-1] - '0')
		call := &result.Felt{PictureMbps: run, FrameDelay: result.Distribute([]float64{50})}
		if c.Name == "household/fifo/2" {
			call = &result.Felt{FrozenS: 20}
		}
		return Outcome{PayloadMbps: 10, Entries: []result.Group{
			{Name: "video", Kind: result.VideoCall, Felt: call, Summary: result.Summary{Datagrams: 100, Loss: 0.03}},
			{Name: "tv", Kind: result.Player, Felt: &result.Felt{PictureMbps: 5.8, FrozenS: 1}},
			{Name: "pages", Kind: result.Page, Felt: &result.Felt{LoadTime: result.Distribute([]float64{400})}},
			{Name: "game", Kind: result.UDP, Summary: result.Summary{Datagrams: 100, AddedDelay: result.Distribute([]float64{12})}},
			{Name: "backup", Kind: result.Bulk, Summary: result.Summary{GoodputMbps: 6}},
		}}
	}), o)
	var table bytes.Buffer
	if err = errors.Join(err, res.WriteTable(&table)); err != nil {
		t.Fatal(err)
	}
	got := strings.Join(strings.Fields(table.String()), " ")
	for _, want := range []string{
		"household fifo cake acns",
		"video: picture, Mbit/s 1.00 (0.00-3.00) - 2.00 (1.00-3.00)",
		"video: frozen, s 0.00 (0.00-20.00) - 0.00",
		"video: lost, % 3.00 - 3.00",
		"video: p95 frame delay, ms - - 50.0", // one run had no frame
		"tv: stalled, s 1.00 - 1.00",
		"pages: mean load time, ms 400 - 400",
		"game: p99 added delay, ms 12.0 - 12.0",
		"backup: goodput, Mbit/s 6.00 - 6.00",
	} {
		if !strings.Contains(got, want) {
			t.Errorf("%q is missing from\n%s", want, &table)
		}
	}
}

func TestAShortComparisonLeavesAVideoCallItsWarmup(t *testing.T) {
	o := DefaultOptions()
	o.Duration = 6 * time.Second
	if _, err := o.plan(Guests{}); err != nil {
		t.Error(err)
	}
}

func TestAShaperThatNeedsARateStaysOutOfACaseWithoutOne(t *testing.T) {
	o := DefaultOptions()
	o.Scenarios, o.Contenders, o.Repeats = []string{"torrent"}, []string{"acns", "fq_codel"}, 1
	p, err := o.plan(script(nil))
	if err != nil || len(p.cases) != 5 {
		t.Fatalf("%d runs are planned, with the error %v", len(p.cases), err)
	}
	wantError(t, p.absent[place{setting: 1, contender: 1}], "fq_codel needs a rate")
}

func TestATorrentIsRefusedBeforeAGuestBoots(t *testing.T) {
	o := DefaultOptions()
	o.Scenarios = []string{"torrent/seed"}
	_, err := o.plan(Guests{})
	wantError(t, err, "without --vm")
}
