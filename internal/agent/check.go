package agent

import (
	"golang.org/x/sys/unix"

	"acns/config"
	"acns/endhost"
	"acns/internal/status"
	"acns/internal/sys/shortage"
)

// Check reports whether an agent with cfg could start here. It changes nothing.
func Check(cfg config.Host) []status.Finding {
	kernel := status.Finding{Level: status.OK, Subject: "kernel", Text: "it accepts the shim and the congestion controls"}
	if err := endhost.Probe(cfg); err != nil {
		kernel.Level, kernel.Text = status.Fault, err.Error()
		kernel.Remedy = shortage.Remedy(err, "run as root on Linux 6.6 or later, built with CONFIG_DEBUG_INFO_BTF and CONFIG_BPF_JIT")
	}
	findings := []status.Finding{kernel, checkSettings()}

	all, err := listPorts()
	if err == nil {
		_, err = choosePorts(cfg, all)
	}
	if err != nil {
		findings = append(findings, status.Finding{
			Level: status.Fault, Subject: "interfaces", Text: err.Error(),
			Remedy: shortage.Remedy(err, "name only Ethernet and raw-IP interfaces, or leave interfaces out"),
		})
	}
	return findings
}

func checkSettings() status.Finding {
	for _, s := range []sysctl{defaultAlgorithm, ecnPolicy} {
		if err := unix.Faccessat(unix.AT_FDCWD, s.path(), unix.W_OK, unix.AT_EACCESS); err != nil {
			return status.Finding{
				Level: status.Fault, Subject: "sysctls", Text: "cannot set net.ipv4." + string(s) + ": " + err.Error(),
				Remedy: "run with CAP_NET_ADMIN and with /proc/sys/net writable",
			}
		}
	}
	return status.Finding{Level: status.OK, Subject: "sysctls", Text: "the default congestion control and tcp_ecn can be set"}
}
