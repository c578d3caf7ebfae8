package bench

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"acns/config"
	"acns/internal/lab/usage"
	"acns/marker"
)

const (
	homeRoundTrip = 30 * time.Millisecond
	// shapedPercent of the modem's rate is what the manual advises for a shaper.
	shapedPercent = 95
	// idleRate is the line's rate while it carries nothing.
	idleRate marker.Rate = 50e6 / 8
	// An idle line is watched this many times longer, to catch what acnsd does rarely.
	idleFactor = 5
	// settling lets slow start end, and autoSettling lets acnsd also find the rate
	// and end the pings with which it checks that.
	settling, autoSettling = 2 * time.Second, 8 * time.Second
	// Each download connects on an idle line, and has a wide first window to use up.
	settlingPerDownload = 40 * time.Millisecond
)

// The modems' rates that the Home case takes. Below them a second has too few
// packets, and the guest's processor is full far short of the most.
const minHomeRate, maxHomeRate marker.Rate = 1e6 / 8, 1e9 / 8

// HomeOptions say what the Home case measures.
type HomeOptions struct {
	Rates     []marker.Rate // of the modem's download; zero is an idle line
	Downloads []int         // perWorker at most, since one process runs them
	Modes     []Mode
	Repeats   int
}

func (o HomeOptions) validate() error {
	switch {
	case o.Repeats < 1:
		return fmt.Errorf("%d repeats: at least one is needed", o.Repeats)
	case len(o.Rates) == 0 || slices.ContainsFunc(o.Rates, func(r marker.Rate) bool { return r != 0 && r < minHomeRate || r > maxHomeRate }):
		return errors.New("a home's rates must each be idle, or from 1mbit to 1gbit")
	}
	return errors.Join(validateDownloads(o.Downloads, perWorker), among("mode", o.Modes, DefaultOptions().Home.Modes))
}

func validateDownloads(counts []int, most int) error {
	if len(counts) == 0 || slices.Min(counts) < 1 || slices.Max(counts) > most {
		return fmt.Errorf("counts of downloads %v: each must be from 1 to %d", counts, most)
	}
	return nil
}

// homePlan is the Home case as the host hands it to the guest.
type homePlan struct {
	HomeOptions
	Dataplanes   []config.Dataplane
	Duration     time.Duration
	RouterConfig string
}

// homeLoad is downloads that fill a line, or none.
type homeLoad struct {
	rate      marker.Rate // the modem's
	downloads int
}

func (l homeLoad) String() string {
	if l.downloads == 0 {
		return "idle"
	}
	return fmt.Sprintf("%g Mbit/s, %d downloads", megabits(l.rate), l.downloads)
}

func megabits(r marker.Rate) float64 { return float64(r) * 8 / 1e6 }

func (p homePlan) loads() (all []homeLoad) {
	for _, rate := range ascending(p.Rates) {
		if rate == 0 {
			all = append(all, homeLoad{rate: idleRate})
			continue
		}
		for _, n := range ascending(p.Downloads) {
			all = append(all, homeLoad{rate, n})
		}
	}
	return all
}

// shapers returns the baseline, then CAKE, then acnsd in all its forms.
func (p homePlan) shapers() []shaper {
	all := []shaper{{name: plain}, {name: cake}}
	for _, dataplane := range p.Dataplanes {
		for _, mode := range p.Modes {
			all = append(all, acnsd(dataplane, mode))
		}
	}
	return all
}

// ServeHome is the guest's side of the Home case. It writes the rows of each
// load as JSON.
func ServeHome(ctx context.Context, plan string, out, progress io.Writer) (err error) {
	var p homePlan
	if err := json.Unmarshal([]byte(plan), &p); err != nil {
		return fmt.Errorf("read the plan: %w", err)
	}
	meter, err := usage.NewSpareMeter(ctx)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, meter.Close()) }()
	if err := checkMeter(ctx, meter.Busy, progress); err != nil {
		return err
	}
	shapers := p.shapers()
	for _, load := range p.loads() {
		samples, err := alternate(shapers, p.Repeats, func(s shaper, round int) (lineSample, error) {
			sample, err := p.measure(ctx, load, s, meter.Busy)
			if err == nil {
				fmt.Fprintf(progress, "%s %d/%d, %s: %s %.2f%% busy\n", Home, round+1, p.Repeats, load, s.name, 100*sample.busy)
			}
			return sample, err
		})
		if err != nil {
			return fmt.Errorf("%s: %w", load, err)
		}
		if err := json.NewEncoder(out).Encode(homeRows(load, shapers, samples)); err != nil {
			return err
		}
	}
	return nil
}

func (p homePlan) measure(ctx context.Context, load homeLoad, s shaper, meter busyMeter) (_ lineSample, err error) {
	l, err := newLine()
	if err != nil {
		return lineSample{}, err
	}
	defer func() { err = errors.Join(err, l.close()) }()
	modem, shaped := load.rate, load.rate*shapedPercent/100
	if s.name == plain {
		modem = shaped // so that the baseline carries as much as the others
	}
	if err := l.addModem(modem, homeRoundTrip); err != nil {
		return lineSample{}, err
	}
	if err := l.shape(ctx, s, shaped, p.RouterConfig); err != nil {
		return lineSample{}, err
	}
	d, err := startDownloads(ctx, l.Path, load.downloads, shaped)
	if err != nil {
		return lineSample{}, err
	}
	defer func() { err = errors.Join(err, d.stop()) }()
	// Any part of a pause would hold one of the page's requests too many or too few.
	wait, length := settling, (p.Duration + pagePause - 1).Truncate(pagePause)
	if s.mode == Auto {
		wait = autoSettling
	}
	wait = max(wait, time.Duration(load.downloads)*settlingPerDownload)
	if load.downloads == 0 {
		wait, length = idleFactor*settling, idleFactor*length
	}
	if err := sleep(ctx, wait); err != nil {
		return lineSample{}, err
	}
	return l.measure(ctx, d, length, meter)
}
