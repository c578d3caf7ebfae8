// Package timed is how a test tells internal/lab/retest that it may be repeated.
package timed

import (
	"fmt"
	"io"
	"testing"

	"go.uber.org/goleak"
)

const (
	// Attribute is the key that Mark leaves in go test's events.
	Attribute = "timed"
	// NoLeak is the line by which a package that failed says that it leaked nothing.
	NoLeak = "no goroutine was leaked\n"
)

// Mark says that a test and its subtests assert on rates or delays, which a
// starved machine can spoil.
func Mark(t testing.TB) { t.Attr(Attribute, "true") }

// CheckLeaks takes what testing.M's Run returned, and returns the exit status.
// Unlike goleak.VerifyTestMain it also looks after a failure, since a repeat runs
// one test and would not show what the others leaked. No test of a package is
// repeated unless its TestMain calls this with the standard output.
func CheckLeaks(out io.Writer, status int) int {
	if err := goleak.Find(); err != nil {
		fmt.Fprintln(out, "goleak:", err)
		return 1
	}
	if status != 0 {
		fmt.Fprint(out, NoLeak)
	}
	return status
}
