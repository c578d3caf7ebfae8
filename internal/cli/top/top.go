// Package top is the live terminal view of a daemon.
package top

import (
	"context"
	"sync"
	"time"

	"github.com/gdamore/tcell/v2"
)

// Snapshot is one reading of a daemon, worded for the screen.
type Snapshot struct {
	Title  []string
	Graphs []Graph
	Table  []string // a heading, then rows
}

// Graph is the newest point of one delay graph.
type Graph struct {
	Name     string // identifies the graph from one Snapshot to the next
	Caption  string
	Detail   string // a second line of caption
	DelayMS  float64
	TargetMS float64 // zero if there is none
}

// Source reads a daemon. It is called from one goroutine at a time.
type Source func(ctx context.Context) (Snapshot, error)

type reading struct {
	snapshot Snapshot
	err      error
}

// Run shows source on an initialised screen until the user quits or ctx ends,
// and then restores the terminal. A daemon that stops answering is reported on
// the screen, and picked up when it returns.
func Run(ctx context.Context, screen tcell.Screen, source Source, interval time.Duration) {
	ctx, cancel := context.WithCancel(ctx)
	var workers sync.WaitGroup
	defer workers.Wait()
	defer screen.Fini()
	defer cancel()

	for block, ascii := range asciiBlocks {
		screen.RegisterRuneFallback(block, ascii)
	}
	events, readings := make(chan tcell.Event), make(chan reading)
	workers.Go(func() { screen.ChannelEvents(events, ctx.Done()) })
	workers.Go(func() { poll(ctx, source, interval, readings) })

	m := model{interval: interval}
	for {
		select {
		case <-ctx.Done():
			return
		case r := <-readings:
			m.update(r)
		case event, open := <-events:
			if !open || !handle(screen, &m, event) {
				return
			}
		}
		draw(screen, m.frame(screen.Size()))
	}
}

// poll runs beside the screen, so that a slow daemon cannot hold up the keys.
func poll(ctx context.Context, source Source, interval time.Duration, readings chan<- reading) {
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for {
		snapshot, err := source(ctx)
		select {
		case readings <- reading{snapshot, err}:
		case <-ctx.Done():
			return
		}
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
	}
}

// handle applies an event, and reports whether to go on.
func handle(screen tcell.Screen, m *model, event tcell.Event) bool {
	switch event := event.(type) {
	case *tcell.EventError: // The terminal is gone.
		return false
	case *tcell.EventResize:
		screen.Sync()
	case *tcell.EventKey:
		switch key, char := event.Key(), event.Rune(); {
		case key == tcell.KeyCtrlC, key == tcell.KeyEscape, char == 'q', char == 'Q':
			return false
		case key == tcell.KeyCtrlL:
			screen.Sync()
		case char == ' ':
			m.paused = !m.paused
		case key == tcell.KeyTab:
			m.firstGraph++
		case key == tcell.KeyDown:
			m.row++
		case key == tcell.KeyUp:
			m.row--
		case key == tcell.KeyRight:
			m.column += scrollStep
		case key == tcell.KeyLeft:
			m.column -= scrollStep
		}
	}
	return true
}

func draw(screen tcell.Screen, lines []line) {
	styles := map[look]tcell.Style{
		strong:  tcell.StyleDefault.Bold(true),
		heading: tcell.StyleDefault.Reverse(true),
		faint:   tcell.StyleDefault.Dim(true),
		alarm:   tcell.StyleDefault.Foreground(tcell.ColorRed).Bold(true),
	}
	screen.Clear()
	for y, l := range lines {
		screen.PutStrStyled(0, y, l.text, styles[l.look])
	}
	screen.Show()
}
