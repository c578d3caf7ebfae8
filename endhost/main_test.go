package endhost

import (
	"os"
	"testing"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// needRoot skips a test that cannot load BPF. In CI that is a failure.
func needRoot(tb testing.TB) {
	tb.Helper()
	const reason = "this test needs root, to load BPF programs"
	switch {
	case os.Geteuid() == 0:
	case os.Getenv("CI") == "true":
		tb.Fatal(reason)
	default:
		tb.Skip(reason)
	}
}

func noError(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}
