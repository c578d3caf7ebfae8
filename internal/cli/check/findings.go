package check

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"

	"acns/config"
	"acns/internal/status"
	"acns/internal/status/control"
)

func ok(subject, text string) status.Finding {
	return status.Finding{Level: status.OK, Subject: subject, Text: text}
}

func warning(subject, text, remedy string) status.Finding {
	return status.Finding{Level: status.Warning, Subject: subject, Text: text, Remedy: remedy}
}

func fault(subject, text, remedy string) status.Finding {
	return status.Finding{Level: status.Fault, Subject: subject, Text: text, Remedy: remedy}
}

// Router checks a machine for acnsd. kernel probes what only the daemon's own
// code can judge; it is called only with the privileges that it needs.
func Router(cfg config.Router, m Machine, kernel func(config.Router) []status.Finding) []status.Finding {
	privileges := Privileges(m.Capabilities, RouterNeeds(cfg))
	findings := []status.Finding{privileges}
	seen, bridging := map[string]bool{}, false
	for _, b := range cfg.Bottlenecks {
		if seen[b.Interface] {
			continue
		}
		seen[b.Interface] = true
		findings = append(findings, m.interfaceFinding(b.Interface))
		l, _ := m.link(b.Interface)
		if l.SQM {
			findings = append(findings, warning(l.Name, "SQM still runs on it, and the two would undo each other's work",
				`on OpenWrt run "service sqm stop; service sqm disable", and elsewhere "systemctl disable --now sqm@`+l.Name+`"`))
		}
		bridging = bridging || l.Bridge != ""
	}
	if m.Forwarding {
		findings = append(findings, ok("forwarding", "on"))
	} else if !bridging {
		findings = append(findings, warning("forwarding", "off, so no other machine's traffic passes through here",
			"on a router, run: sysctl -w net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1"))
	}
	if privileges.Level != status.OK {
		return append(findings, unprobed)
	}
	return append(findings, kernel(cfg)...)
}

var unprobed = warning("kernel", "not checked, for want of privileges", "run the check again with them")

// Host checks a machine for acns-agent. kernel is as for Router.
func Host(cfg config.Host, m Machine, kernel func(config.Host) []status.Finding) []status.Finding {
	privileges := Privileges(m.Capabilities, HostNeeds)
	findings := []status.Finding{privileges}
	for _, name := range cfg.Interfaces {
		findings = append(findings, m.interfaceFinding(name))
	}
	if len(cfg.Interfaces) == 0 {
		findings = append(findings, ok("interfaces", "at present "+m.names()))
	}
	if privileges.Level != status.OK {
		return append(findings, unprobed)
	}
	return append(findings, kernel(cfg)...)
}

func (m Machine) interfaceFinding(name string) status.Finding {
	switch l, exists := m.link(name); {
	case !exists:
		return fault(name, "there is no such interface; this machine has "+m.names(),
			"correct the name; if the interface appears later, the daemon waits for it")
	case !l.Up:
		return warning(name, "the interface is down", "run: ip link set "+name+" up")
	}
	return ok(name, "the interface is up")
}

// Endpoints checks that a daemon could open its control socket and, unless their
// addresses are empty, its ports for metrics and the live page.
func Endpoints(ctx context.Context, socket, metrics, web string) []status.Finding {
	err := control.Vacant(ctx, socket)
	running := errors.Is(err, control.ErrInUse)
	if err == nil {
		err = writable(filepath.Dir(socket))
	}
	var findings []status.Finding
	switch {
	case running:
		findings = append(findings, ok("control", "a daemon is running on "+socket))
	case err != nil:
		findings = append(findings, fault("control", err.Error(), `set "control" to a path where the daemon may create a socket`))
	default:
		findings = append(findings, ok("control", socket+" is free"))
	}
	if metrics != "" {
		findings = append(findings, portFinding(ctx, "metrics", metrics, running))
	}
	if web != "" {
		findings = append(findings, portFinding(ctx, "web", web, running))
	}
	return findings
}

// writable reports whether dir, or the ancestor that it would be made in,
// takes new entries.
func writable(dir string) error {
	for {
		if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) || dir == filepath.Dir(dir) {
			break
		}
		dir = filepath.Dir(dir)
	}
	if err := unix.Faccessat(unix.AT_FDCWD, dir, unix.W_OK|unix.X_OK, unix.AT_EACCESS); err != nil {
		return fmt.Errorf("cannot write to %s: %w", dir, err)
	}
	return nil
}

func portFinding(ctx context.Context, key, address string, running bool) status.Finding {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	switch {
	case err == nil:
		_ = listener.Close()
		return ok(key, address+" is free")
	case running && errors.Is(err, syscall.EADDRINUSE):
		return ok(key, address+" is taken, as it would be by the running daemon")
	case errors.Is(err, syscall.EADDRNOTAVAIL):
		return warning(key, "no interface has the address of "+address+", so nobody can connect yet", "correct it, unless the address appears later")
	}
	return fault(key, err.Error(), `set "`+key+`" to a free port on an address of this machine`)
}
