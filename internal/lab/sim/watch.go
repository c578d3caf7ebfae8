package sim

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"time"

	"acns/internal/router/loop"
	"acns/internal/status"
)

// Watch is Run for a caller that may give up. Unless trace is nil it gets the router's
// debug log, with the times of the run.
func (s *Simulator) Watch(ctx context.Context, h Household, trace io.Writer) (*Run, error) {
	var n *network
	handler := slog.DiscardHandler
	if trace != nil {
		handler = slog.NewTextHandler(trace, &slog.HandlerOptions{Level: slog.LevelDebug, ReplaceAttr: func(_ []string, a slog.Attr) slog.Attr {
			switch {
			case a.Key == slog.LevelKey, a.Key == slog.TimeKey && n == nil:
				return slog.Attr{}
			case a.Key == slog.TimeKey:
				return slog.String(a.Key, fmt.Sprintf("%.3fs", n.now.Seconds()))
			}
			return a
		}})
	}
	n = newNetwork(&h, s.script, slog.New(handler))
	for end := time.Second; end <= h.Duration && n.router.err == nil; end += time.Second {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		n.run.beginSecond()
		n.runUntil(end)
		for dir := range n.run.Lines {
			var b status.Bottleneck
			n.router.loop.Status(loop.Direction(dir), &b)
			n.run.Lines[dir][end/time.Second-1].Target = seconds(b.TargetMS / 1000)
		}
	}
	return n.run, n.router.err
}
