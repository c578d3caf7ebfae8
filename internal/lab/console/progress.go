package console

import (
	"fmt"
	"os"
	"strings"
	"sync"
	"time"

	"golang.org/x/term"

	"acns/internal/lab"
)

const barWidth = 20 // characters

// Progress shows how far the running cases are. On a terminal that is one line,
// redrawn; elsewhere it is a line now and then.
type Progress struct {
	out   *os.File
	every time.Duration

	mu    sync.Mutex
	owner string // the case that the terminal's line shows
	drawn time.Time
}

// NewProgress returns a display on out. If out is not a terminal, each case
// prints a line at the given interval; zero prints none.
func NewProgress(out *os.File, every time.Duration) *Progress {
	return &Progress{out: out, every: every}
}

// Update shows a case's state. It is safe for concurrent use.
func (d *Progress) Update(p lab.Progress) {
	name := p.Scenario + "/" + p.Case
	done := int(barWidth * p.Elapsed / p.Duration)
	line := fmt.Sprintf("  %-14s [%-*s] %3.0f/%.0f s %7.2f Mbit/s  RTT %3d ms", name, barWidth, strings.Repeat("#", done),
		p.Elapsed.Seconds(), p.Duration.Seconds(), p.GoodputMbps, p.RTT.Milliseconds())

	d.mu.Lock()
	defer d.mu.Unlock()
	width, _, err := term.GetSize(int(d.out.Fd()))
	if err != nil || width == 0 {
		if d.every > 0 && p.Elapsed%d.every == 0 {
			fmt.Fprintln(d.out, line)
		}
		return
	}
	// Of several cases, one keeps the line until it falls silent.
	if name == d.owner || time.Since(d.drawn) > 300*time.Millisecond {
		d.owner, d.drawn = name, time.Now()
		fmt.Fprint(d.out, "\r\x1b[K"+line[:min(len(line), width-1)])
	}
}

// Count shows how many of a survey's households have been simulated.
func (d *Progress) Count(done, all, failed int) {
	line := fmt.Sprintf("  [%-*s] %d of %d households, %d failed", barWidth, strings.Repeat("#", barWidth*done/all), done, all, failed)
	d.mu.Lock()
	defer d.mu.Unlock()
	switch width, _, err := term.GetSize(int(d.out.Fd())); {
	case err == nil && width > 0:
		d.owner = "households"
		fmt.Fprint(d.out, "\r\x1b[K"+line[:min(len(line), width-1)])
	case d.drawn.IsZero():
		d.drawn = time.Now()
	case d.every > 0 && time.Since(d.drawn) >= d.every:
		d.drawn = time.Now()
		fmt.Fprintln(d.out, line)
	}
}

// Print clears the terminal's line and calls fn, which may then print undisturbed.
func (d *Progress) Print(fn func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.owner != "" {
		d.owner = ""
		fmt.Fprint(d.out, "\r\x1b[K")
	}
	fn()
}
