package integration

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"acns/config"
	"acns/internal/lab/daemon"
	"acns/internal/lab/network"
	"acns/internal/lab/traffic"
	"acns/internal/status/control"
)

// unitUser stands in for the units' user, which this machine need not have.
const unitUser = 65534

// unitCapabilities lists all that a unit may ask for.
var unitCapabilities = map[string]uintptr{
	"CAP_NET_ADMIN": unix.CAP_NET_ADMIN, "CAP_BPF": unix.CAP_BPF, "CAP_PERFMON": unix.CAP_PERFMON, "CAP_NET_RAW": unix.CAP_NET_RAW,
}

func readUnit(t *testing.T, program string) map[string]string {
	t.Helper()
	text, err := os.ReadFile("../packaging/systemd/" + program + ".service")
	must(t, err)
	settings := map[string]string{}
	for line := range strings.Lines(string(text)) {
		if key, value, ok := strings.Cut(strings.TrimSpace(line), "="); ok {
			settings[key] = value
		}
	}
	if settings["Type"] != "notify" || settings["User"] != "acns" || settings["AmbientCapabilities"] != settings["CapabilityBoundingSet"] {
		t.Fatalf("%s.service is not a notifying service of the user acns with one set of capabilities", program)
	}
	return settings
}

// unitService is a daemon run as systemd would run it: as a user of its own
// with the unit's capabilities, one directory, and a socket to notify.
type unitService struct {
	*network.Process
	control control.Client
	notices *net.UnixConn
	log     string
}

// prepareUnit returns the function that starts the daemon and awaits it. It goes
// without the capabilities that are named.
func prepareUnit(t *testing.T, ns *network.Namespace, program, yaml string, without ...string) func() unitService {
	t.Helper()
	var capabilities []uintptr
	var mask uint64
	for name := range strings.FieldsSeq(readUnit(t, program)["AmbientCapabilities"]) {
		c, ok := unitCapabilities[name]
		if !ok {
			t.Fatalf("%s.service asks for %s", program, name)
		}
		if !slices.Contains(without, name) {
			capabilities, mask = append(capabilities, c), mask|1<<c
		}
	}

	// Neither t.TempDir nor the checkout need be open to another user.
	dir, err := os.MkdirTemp("", "acns-unit-")
	must(t, err)
	closeAtEnd(t, func() error { return os.RemoveAll(dir) })
	in := func(name string) string { return filepath.Join(dir, name) }
	s := unitService{control: control.Client{Path: in("control.sock")}, log: in("log")}
	binary := publicBinary(t, program)
	log, err := os.Create(s.log)
	must(t, err)
	closeAtEnd(t, log.Close)
	s.notices, err = net.ListenUnixgram("unixgram", &net.UnixAddr{Name: in("notify")})
	must(t, err)
	closeAtEnd(t, s.notices.Close)
	must(t, os.WriteFile(in("config.yaml"), fmt.Appendf(nil, "%s\ncontrol: %s\n", yaml, s.control.Path), 0o600))
	for _, name := range []string{".", "notify", "config.yaml"} {
		must(t, os.Chown(in(name), unitUser, unitUser))
	}

	return func() unitService {
		t.Helper()
		cmd := exec.CommandContext(context.Background(), binary, "--config", in("config.yaml"))
		cmd.Dir, cmd.Env = "/", []string{"NOTIFY_SOCKET=" + in("notify")}
		cmd.Stdout, cmd.Stderr = log, log
		cmd.SysProcAttr = &syscall.SysProcAttr{
			Credential: &syscall.Credential{Uid: unitUser, Gid: unitUser}, AmbientCaps: capabilities,
		}
		process, err := ns.Start(cmd)
		must(t, err)
		t.Cleanup(process.Kill)
		s.Process = process
		s.await(t, "READY=1")

		status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", s.PID()))
		must(t, err)
		if want := fmt.Sprintf("CapPrm:\t%016x\n", mask); !strings.Contains(string(status), want) {
			t.Fatalf("%s does not run with %s%s", program, want, status)
		}
		return s
	}
}

func (s unitService) fatal(t *testing.T, what string, err error) {
	t.Helper()
	log, _ := os.ReadFile(s.log)
	t.Fatalf("%s: %v\n%s", what, err, log)
}

func (s unitService) await(t *testing.T, notice string) {
	t.Helper()
	must(t, s.notices.SetReadDeadline(time.Now().Add(30*time.Second)))
	for buf := make([]byte, 1024); ; {
		n, err := s.notices.Read(buf)
		if err != nil {
			s.fatal(t, "waiting for "+notice, err)
		}
		if strings.Contains(string(buf[:n]), notice) {
			return
		}
	}
}

func TestDaemonsNeedOnlyTheUnitsCapabilities(t *testing.T) {
	t.Parallel()
	eachDataplane(t, func(t *testing.T, dataplane string) {
		p := newPath(t, network.PathConfig{RTT: 20 * time.Millisecond})
		const congestion = "net.ipv4.tcp_congestion_control"
		original, err := p.Client.Sysctl(congestion)
		must(t, err)

		var services []unitService
		for _, start := range []func() unitService{
			prepareUnit(t, p.Router.Namespace, daemon.Router, shapeWAN("5mbit")+"    download: 5mbit\ndataplane: "+dataplane, "CAP_NET_RAW"), // which only probes need
			prepareUnit(t, p.Client.Namespace, daemon.Agent, ""),
			prepareUnit(t, p.Server.Namespace, daemon.Agent, "variant: cdg"),
		} {
			start().Kill() // the next one must clear the leftovers with no more rights
			s := start()
			must(t, s.Signal(syscall.SIGHUP))
			s.await(t, "RELOADING=1")
			s.await(t, "READY=1")
			services = append(services, s)
		}

		transferAll(t, traffic.TCP{Ends: upload(p), Size: 1_000_000})
		eventually(t, 5*time.Second, "the router counts its commands", func() bool {
			status, err := services[0].control.Router(t.Context())
			must(t, err)
			b := status.Bottlenecks[0]
			return b.Freeze+b.Fallback > 0 && b.NoProbe == ""
		})

		for _, s := range services {
			must(t, s.Signal(syscall.SIGTERM))
			s.await(t, "STOPPING=1")
			if err := s.Wait(); err != nil {
				s.fatal(t, "stopping", err)
			}
		}
		if now, err := p.Client.Sysctl(congestion); err != nil || now != original {
			t.Errorf("%s is %q (%v) after the stop, want %q", congestion, now, err, original)
		}
	})
}

func TestPackagedExamplesAreValid(t *testing.T) {
	t.Parallel()
	_, err := config.LoadRouter("../packaging/examples/router.yaml")
	must(t, err)
	_, err = config.LoadHost("../packaging/examples/host.yaml")
	must(t, err)
}
