package scenario

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"acns/internal/lab/traffic"
	"acns/internal/sys/yamlfile"
	"acns/marker"
)

// Program names what a flow runs in place of a plain transfer.
type Program string

// The programs.
const (
	VideoCall Program = "video-call" // one direction of it
	Player    Program = "player"
	Page      Program = "page"
	Echo      Program = "echo"
	Torrent   Program = "torrent"
)

func (p Program) overUDP() bool { return p == VideoCall || p == Torrent }

const (
	kbit marker.Rate = 125

	// defaultCallRate is the most that Chromium sends of a picture of 720 lines.
	defaultCallRate = 2500 * kbit
	// A page is by default 2 MB, about the median of the web, and is read for a second.
	defaultObjects, defaultObjectBytes, defaultReading = 20, 100_000, time.Second
	// maxObjects bounds the sockets that one page opens at once.
	maxObjects = 256
)

// defaultSteps are a streaming service's, from a phone's picture to a television's.
var defaultSteps = []marker.Rate{375 * kbit, 750 * kbit, 1750 * kbit, 3000 * kbit, 4300 * kbit, 5800 * kbit, 8000 * kbit}

// The keys that a program takes beyond those of an Entry: all take anyProgramKeys, those
// over TCP take senderKeys, and each takes its ownKeys.
var (
	anyProgramKeys = []string{"program", "count", "every"}
	senderKeys     = []string{"variant", "sender", "ecn", "agent", "timestamps", "window_scaling"}
	ownKeys        = map[Program][]string{VideoCall: {"rate"}, Player: {"steps"}, Page: {"objects", "size", "pause"}, Torrent: {"peers"}}
)

// finishProgram refuses the keys of a decoded flow that its program would not heed, and
// gives the defaults of those that are left out.
func (f *Flow) finishProgram(v value) error {
	if f.Program == "" {
		if f.Objects > 0 || f.Steps != nil || f.Peers > 0 {
			return v.fail("objects needs program: page, steps program: player, and peers program: torrent")
		}
		return nil
	}
	taken := slices.Concat(ownKeys[f.Program], anyProgramKeys, new(Entry).fields(fields{}).names())
	if !f.Program.overUDP() {
		taken = append(taken, senderKeys...)
	}
	var given []string
	for _, pair := range yamlfile.Pairs(v.node) {
		if !slices.Contains(taken, pair.Name) {
			return v.child(pair.Value, "."+pair.Name).fail("program: %s does not take this key; it takes %s", f.Program, strings.Join(taken, ", "))
		}
		given = append(given, pair.Name)
	}
	switch f.Program {
	case VideoCall:
		f.Rate = cmp.Or(f.Rate, defaultCallRate)
	case Player:
		if f.Steps == nil {
			f.Steps = defaultSteps
		}
	case Page:
		if f.Objects = cmp.Or(f.Objects, defaultObjects); len(f.Sizes) == 0 {
			f.Sizes = []int64{defaultObjectBytes}
		}
		if !slices.Contains(given, "pause") {
			f.Pause = defaultReading
		}
	case Torrent:
		f.Peers = cmp.Or(f.Peers, 1)
	}
	return nil
}

func (c Case) validateProgram(f Flow) error {
	switch {
	case f.Program == VideoCall && (f.Rate < traffic.MinCallRate || f.Rate > traffic.MaxCallRate):
		return fmt.Errorf("a video call's rate must be %dkbit to %dkbit", traffic.MinCallRate/kbit, traffic.MaxCallRate/kbit)
	case f.Program == Player && len(f.Steps) == 0:
		return errors.New("a player needs a step at least, as in steps: [1mbit, 4mbit]")
	case f.Program == Torrent && float64(c.PeakRate())*(cmp.Or(f.Stop, c.Duration)-f.Start).Seconds() > float64(traffic.TorrentBytes):
		return fmt.Errorf("the link could carry more than the torrent's %d GiB, which are written to disk; stop it sooner", traffic.TorrentBytes>>30)
	}
	return nil
}

// checkProgram says why a figure's flow lacks a metric that only some programs have.
func (c Case) checkProgram(f Figure, programs []Program) error {
	if len(programs) == 0 || slices.ContainsFunc(c.Flows, func(flow Flow) bool { return flow.Name == f.Flow && slices.Contains(programs, flow.Program) }) {
		return nil
	}
	names := make([]string, len(programs))
	for i, p := range programs {
		names[i] = string(p)
	}
	return fmt.Errorf("%s needs a flow with program: %s, which %s of case %s is not", f.Metric, strings.Join(names, " or "), f.Flow, f.Case)
}
