package endhost

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"
	"golang.org/x/sys/unix"

	"acns/config"
	"acns/endhost/internal/cc"
	"acns/internal/sys/shortage"
)

// Probe returns the error that Load or Attach would give for something the
// kernel or the process lacks. It registers and attaches nothing.
func Probe(cfg config.Host) error {
	s, err := loadShim(cfg)
	if err != nil {
		return err
	}
	if err = explain("attach a tcx program", s.ProbeAttach()); err == nil {
		err = explain("load the congestion controls", cc.Probe(cfg, s.Shared()))
	}
	return errors.Join(err, s.Close())
}

// explain adds to a failed step what is most likely missing.
func explain(step string, err error) error {
	var verifier *ebpf.VerifierError
	switch {
	case err == nil:
		return nil
	case shortage.Is(err):
		// It may come as a verifier error, but the kernel lacks nothing.
	case errors.Is(err, unix.EPERM):
		// The library's own text blames the memory limit.
		return fmt.Errorf("%s: %w: run as root, or with CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN", step, unix.EPERM)
	case errors.Is(err, unix.ENOSYS):
		return fmt.Errorf("%s: the kernel has no bpf system call (CONFIG_BPF_SYSCALL): %w", step, err)
	case kernelLacksBTF():
		return fmt.Errorf("%s: the kernel does not describe its types (CONFIG_DEBUG_INFO_BTF): %w", step, err)
	case errors.Is(err, ebpf.ErrNotSupported):
		return fmt.Errorf("%s: needs Linux 6.6 or later with CONFIG_BPF_JIT and CONFIG_NET_XGRESS: %w", step, err)
	case errors.As(err, &verifier):
		return fmt.Errorf("%s: the kernel refused a program; it needs Linux 6.6 or later, and CAP_PERFMON: %w", step, err)
	}
	return fmt.Errorf("%s: %w", step, err)
}

func kernelLacksBTF() bool {
	_, err := btf.LoadKernelSpec()
	return err != nil && !shortage.Is(err)
}
