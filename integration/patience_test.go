package integration

import (
	"testing"
	"time"

	"acns/internal/lab/usage"
)

// expiry returns a function that reports whether the timeout has run out. Time
// that went to programs outside the suite does not count, up to a bound.
func expiry(timeout time.Duration) (expired func() bool) {
	start, starved := time.Now(), usage.Starvation()
	return func() bool {
		excess := time.Since(start) - timeout
		return excess > 0 && excess > min(usage.Starvation()-starved, 30*time.Second)
	}
}

// eventually fails the test unless ok comes true in time.
func eventually(t testing.TB, timeout time.Duration, what string, ok func() bool) {
	t.Helper()
	for expired := expiry(timeout); !ok(); time.Sleep(20 * time.Millisecond) {
		if expired() {
			t.Fatalf("not within %v: %s", timeout, what)
		}
	}
}
