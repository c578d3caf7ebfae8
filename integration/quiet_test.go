package integration

import (
	"sync"
	"sync/atomic"
	"testing"

	"acns/internal/lab/daemon"
)

// The suite must not starve its own timed tests, for nothing excuses that. Three
// rigs under load take up to one core, and a daemon's start takes another for up
// to a second, in the BPF verifier. So starts take turns while a run is judged. A
// test that does little else than start programs does not call t.Parallel, which
// keeps it and its subtests apart from all others.
var quiet struct {
	runs atomic.Int32 // that are being judged
	turn sync.Mutex
}

// keepQuiet makes starts take turns until the returned function is called.
func keepQuiet() (release func()) {
	quiet.runs.Add(1)
	return func() { quiet.runs.Add(-1) }
}

// startDaemon starts a daemon, or starts it again, in its turn.
func startDaemon(t testing.TB, d *daemon.Daemon) {
	t.Helper()
	if quiet.runs.Load() > 0 {
		quiet.turn.Lock()
		defer quiet.turn.Unlock()
	}
	must(t, d.Start(t.Context()))
}
