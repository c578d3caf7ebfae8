// Package roottest is for tests that load BPF programs or make namespaces, which needs root.
package roottest

import (
	"os"
	"testing"
)

// Require skips a test that is not run by root. In CI that is a failure.
func Require(tb testing.TB) {
	tb.Helper()
	const reason = "this test needs root, to load BPF programs or make namespaces"
	switch {
	case os.Geteuid() == 0:
	case os.Getenv("CI") == "true":
		tb.Fatal(reason)
	default:
		tb.Skip(reason)
	}
}
