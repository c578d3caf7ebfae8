package loop

import (
	"context"
	"log/slog"
	"time"
)

// tracesPerSecond is about 4 kB of log a second, which a router's log in memory
// can take for the minutes that it takes to find a fault.
const tracesPerSecond = 20

// tracer logs changes of state, at a bounded rate.
type tracer struct {
	log           *slog.Logger
	second        time.Duration // when the present one began
	lines, missed int
}

type state interface {
	comparable
	String() string
}

// change traces a change in one of a flow's states, or with nil in the link's.
func change[S state](s *side, now time.Duration, f *flow, what string, from, to S) {
	t := s.trace
	if from == to || s.bottleneck == nil || !t.log.Enabled(context.Background(), slog.LevelDebug) {
		return
	}
	if now-t.second >= time.Second {
		t.second, t.lines = now, 0
	}
	if t.lines++; t.lines > tracesPerSecond {
		t.missed++
		return
	}
	attrs := []slog.Attr{slog.String("bottleneck", s.bottleneck.policy.Name), slog.String("of", what), slog.String("from", from.String()), slog.String("to", to.String())}
	if f != nil {
		attrs = append(attrs, slog.String("flow", f.inside.Source().String()+">"+f.inside.Destination().String()))
	}
	if t.missed > 0 {
		attrs, t.missed = append(attrs, slog.Int("not_shown", t.missed)), 0
	}
	t.log.LogAttrs(context.Background(), slog.LevelDebug, "change of state", attrs...)
}
