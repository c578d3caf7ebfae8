package endhost

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"acns/config"
	"acns/internal/lab/roottest"
)

func TestProbe(t *testing.T) {
	roottest.Require(t)
	cfg := config.DefaultHost()
	noError(t, Probe(cfg))
	cfg.MaxConnections = 0
	if err := Probe(cfg); err == nil || !strings.Contains(err.Error(), "max_connections") {
		t.Errorf("an empty table gave %v", err)
	}
}

func TestExplainNamesWhatIsMissing(t *testing.T) {
	for want, cause := range map[string]error{
		"CAP_BPF":            unix.EPERM,
		"CONFIG_BPF_SYSCALL": unix.ENOSYS,
		"Linux 6.6":          ebpf.ErrNotSupported,
		"CAP_PERFMON":        &ebpf.VerifierError{Cause: unix.EACCES},
	} {
		err := explain("step", fmt.Errorf("map: %w", cause))
		if !errors.Is(err, cause) || !strings.HasPrefix(err.Error(), "step: ") || !strings.Contains(err.Error(), want) {
			t.Errorf("%v gave %q, which lacks %q", cause, err, want)
		}
	}
}

func TestExplainDoesNotBlameTheKernelForAShortage(t *testing.T) {
	for _, cause := range []error{unix.EMFILE, unix.ENFILE, unix.ENOMEM} {
		err := explain("step", &ebpf.VerifierError{Cause: cause})
		if !errors.Is(err, cause) || strings.Contains(err.Error(), "Linux") {
			t.Errorf("%v gave %q", cause, err)
		}
	}
}
