package endhost

import (
	"slices"
	"testing"

	"golang.org/x/sys/unix"
)

func FuzzParseSocket(f *testing.F) {
	message := make([]byte, diagMessageBytes)
	message[0] = unix.AF_INET
	f.Add(message[:diagMessageBytes-1])
	f.Add(message)
	f.Add(slices.Concat(message, []byte{8, 0, diagInfo, 0, 1, 2, 3, 4, 9, 0, diagCongestion, 0, 'r', 'e', 'n', 'o', 0, 0, 0, 0}))
	f.Fuzz(func(t *testing.T, b []byte) {
		if s, err := parseSocket(b); err == nil && (!s.local.IsValid() || !s.remote.IsValid() || s.rtt < 0) {
			t.Errorf("% x gave %+v", b, s)
		}
	})
}
