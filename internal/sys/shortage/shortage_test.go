package shortage

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

func TestRoom(t *testing.T) {
	open, err := os.ReadDir("/proc/self/fd")
	if err != nil {
		t.Fatal(err)
	}
	var original unix.Rlimit
	if err := unix.Getrlimit(unix.RLIMIT_NOFILE, &original); err != nil {
		t.Fatal(err)
	}
	limit := func(l unix.Rlimit) {
		if err := unix.Setrlimit(unix.RLIMIT_NOFILE, &l); err != nil {
			t.Fatal(err)
		}
	}
	limit(unix.Rlimit{Cur: uint64(len(open)) + 50, Max: original.Max})
	defer limit(original)

	// The second round fails if the first kept what it opened.
	for range 2 {
		if err := Room(30); err != nil {
			t.Errorf("30 objects in 50 descriptors: %v", err)
		}
		if err := Room(100); !errors.Is(err, unix.EMFILE) {
			t.Errorf("100 objects in 50 descriptors gave %v", err)
		}
	}
}

func TestRemedy(t *testing.T) {
	for cause, want := range map[error]string{
		unix.EMFILE:          "ulimit -n",
		unix.ENFILE:          "fs.file-max",
		unix.ENOMEM:          "memory",
		unix.EPERM:           "another",
		ebpf.ErrNotSupported: "another",
	} {
		err := fmt.Errorf("load: %w", &ebpf.VerifierError{Cause: cause})
		if got := Remedy(err, "another"); !strings.Contains(got, want) || Is(err) == (want == "another") {
			t.Errorf("%v: shortage %v, remedy %q; want %q", cause, Is(err), got, want)
		}
	}
}
