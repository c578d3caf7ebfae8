package top

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gdamore/tcell/v2"
	"go.uber.org/goleak"

	"acns/internal/status"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestPlot(t *testing.T) {
	want := []string{
		"   10 ms |    ▄█",
		"       0 |··▄███",
	}
	if got := plot([]float64{0, 2.5, 5, 7.5, 10}, 2, 16, 2); !slices.Equal(got, want) {
		t.Errorf("got\n%s", strings.Join(got, "\n"))
	}
	if got := plot([]float64{900, 1, 1}, 0, 12, 2)[0]; got != "    1 ms |██" {
		t.Errorf("a peak that has scrolled away still sets the scale: %q", got)
	}
}

func sample() Snapshot {
	s := Snapshot{Title: []string{"the title"}, Table: []string{"HEADING"}}
	for i := range 5 {
		s.Graphs = append(s.Graphs, Graph{Name: fmt.Sprint(i), Caption: fmt.Sprint("graph ", i), DelayMS: 3})
	}
	for i := range 50 {
		s.Table = append(s.Table, fmt.Sprintf("row %d.%90s", i, "end"))
	}
	return s
}

func TestAFrameFillsAnyScreen(t *testing.T) {
	m := model{row: 1000, column: 1000}
	m.update(reading{snapshot: sample()})
	for _, width := range []int{1, 9, 11, 80, 300} {
		for height := range 70 {
			if got := len(m.frame(width, height)); got != height {
				t.Fatalf("%d by %d gave %d lines", width, height, got)
			}
		}
	}
}

func TestHistoryIsBoundedAndPauses(t *testing.T) {
	var m model
	for range 2 * maxHistory {
		m.update(reading{snapshot: Snapshot{Graphs: []Graph{{Name: "a"}}}})
	}
	m.paused = true
	m.update(reading{snapshot: sample()})
	if len(m.history) != 1 || len(m.history["a"]) != maxHistory {
		t.Errorf("%d graphs, and %d points", len(m.history), len(m.history["a"]))
	}
}

func TestIdleConnectionsDoNotCountAsDelay(t *testing.T) {
	idle, busy := status.Connection{RTTMS: 500, MinRTTMS: 40}, status.Connection{RTTMS: 43, MinRTTMS: 40}
	if got := queueingDelay([]status.Connection{idle}, []status.Connection{idle, busy}); got != 3 {
		t.Errorf("got %g ms, want 3", got)
	}
}

// recorder is a screen that keeps the text last shown.
type recorder struct {
	tcell.SimulationScreen
	shown    atomic.Pointer[string]
	restored bool
}

func (r *recorder) Show() {
	var text strings.Builder
	width, height := r.Size()
	for i := range width * height {
		cell, _, _ := r.Get(i%width, i/width)
		text.WriteString(cell)
	}
	r.shown.Store(new(text.String()))
}

func (r *recorder) Fini() {
	r.restored = true
	r.SimulationScreen.Fini()
}

func (r *recorder) await(t *testing.T, want string, present bool) {
	t.Helper()
	for deadline := time.Now().Add(20 * time.Second); strings.Contains(*r.shown.Load(), want) != present; time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("want %q present: %v, but the screen has:\n%s", want, present, *r.shown.Load())
		}
	}
}

func TestRun(t *testing.T) {
	screen := &recorder{SimulationScreen: tcell.NewSimulationScreen("UTF-8")}
	screen.shown.Store(new(""))
	if err := screen.Init(); err != nil {
		t.Fatal(err)
	}
	var down atomic.Bool
	done := make(chan struct{})
	go func() {
		defer close(done)
		Run(t.Context(), screen, func(context.Context) (Snapshot, error) {
			if down.Load() {
				return Snapshot{}, errors.New("the daemon is gone")
			}
			return sample(), nil
		}, 5*time.Millisecond)
	}()
	screen.await(t, "row 0.", true)
	screen.await(t, "graph 0", true)
	screen.InjectKey(tcell.KeyTab, 0, 0)
	screen.await(t, "graph 0", false)
	screen.InjectKey(tcell.KeyDown, 0, 0)
	screen.await(t, "row 0.", false)
	screen.InjectKey(tcell.KeyRight, 0, 0)
	screen.InjectKey(tcell.KeyRight, 0, 0)
	screen.await(t, "  end", true)

	down.Store(true)
	screen.await(t, "the daemon is gone", true)
	down.Store(false)
	screen.await(t, "the daemon is gone", false)

	screen.InjectKey(tcell.KeyRune, 'q', 0)
	if <-done; !screen.restored {
		t.Error("the terminal was not restored")
	}
}
