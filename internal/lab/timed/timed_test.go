package timed

import (
	"strings"
	"testing"
)

func TestLeaksAreSoughtWhetherOrNotATestFailed(t *testing.T) {
	for status, want := range []string{"", NoLeak} {
		var out strings.Builder
		if got := CheckLeaks(&out, status); got != status || out.String() != want {
			t.Errorf("without a leak, status %d became %d and printed %q", status, got, out.String())
		}
	}
	release := make(chan struct{})
	defer close(release)
	go func() { <-release }()
	for status := range 2 {
		var out strings.Builder
		if got := CheckLeaks(&out, status); got != 1 || !strings.HasPrefix(out.String(), "goleak:") || strings.Contains(out.String(), NoLeak) {
			t.Errorf("with a leak, status %d became %d and printed %q", status, got, out.String())
		}
	}
}
