package check

import (
	"fmt"
	"strings"

	"golang.org/x/sys/unix"

	"acns/config"
	"acns/internal/status"
)

// Capabilities is a set of Linux capabilities, one bit each.
type Capabilities uint64

const (
	netAdmin Capabilities = 1 << unix.CAP_NET_ADMIN
	sysAdmin Capabilities = 1 << unix.CAP_SYS_ADMIN
	perfmon  Capabilities = 1 << unix.CAP_PERFMON
	bpf      Capabilities = 1 << unix.CAP_BPF
)

// HostNeeds is what acns-agent cannot run without.
const HostNeeds = netAdmin | bpf | perfmon

// RouterNeeds returns what acnsd cannot run without.
func RouterNeeds(cfg config.Router) Capabilities {
	if cfg.Dataplane == config.EBPF {
		return netAdmin | bpf | perfmon
	}
	return netAdmin
}

func (c Capabilities) String() string {
	var names []string
	for _, known := range []struct {
		bit  Capabilities
		name string
	}{{netAdmin, "CAP_NET_ADMIN"}, {bpf, "CAP_BPF"}, {perfmon, "CAP_PERFMON"}} {
		if c&known.bit != 0 {
			names = append(names, known.name)
		}
	}
	return strings.Join(names, ", ")
}

// OwnCapabilities returns the effective capabilities of this process.
func OwnCapabilities() (Capabilities, error) {
	var sets [2]unix.CapUserData
	if err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]); err != nil {
		return 0, fmt.Errorf("read this process's capabilities: %w", err)
	}
	return Capabilities(sets[1].Effective)<<32 | Capabilities(sets[0].Effective), nil
}

// Privileges holds the capabilities that a process has against those it needs.
func Privileges(have, need Capabilities) status.Finding {
	if have&sysAdmin != 0 {
		have |= bpf | perfmon // The kernel accepts it in their place.
	}
	if missing := need &^ have; missing != 0 {
		return fault("privileges", "this process lacks "+missing.String(), "run it as root (sudo), or through its systemd unit")
	}
	return ok("privileges", need.String())
}
