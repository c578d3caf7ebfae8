package integration

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/google/nftables"
	"github.com/vishvananda/netlink"

	"acns/config"
	"acns/internal/lab/daemon"
	"acns/internal/lab/network"
)

// operatorRun runs a daemon's command line in ns as user (nil is root), and
// returns what it printed. The exit status must be wantCode.
func operatorRun(t *testing.T, ns *network.Namespace, user *syscall.Credential, wantCode int, name string, args ...string) string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), binaryPath(t, name), args...)
	if user != nil {
		cmd.Path = publicBinary(t, name)
	}
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: user}
	output, err := ns.Run(cmd)
	var exit *exec.ExitError
	if err != nil && !errors.As(err, &exit) {
		t.Fatal(err)
	}
	if code := cmd.ProcessState.ExitCode(); code != wantCode {
		t.Errorf("%s %v exited with %d, want %d:\n%s", name, args, code, wantCode, output)
	}
	return output
}

func operatorSees(t *testing.T, output string, wants ...string) {
	t.Helper()
	for _, want := range wants {
		if !strings.Contains(output, want) {
			t.Errorf("no %q in:\n%s", want, output)
		}
	}
}

// operatorState describes what either daemon could change in a namespace.
func operatorState(t *testing.T, ns *network.Namespace) string {
	t.Helper()
	var state []string
	must(t, ns.Do(func() error {
		qdiscs, err := netlink.QdiscList(nil)
		for _, q := range qdiscs {
			state = append(state, fmt.Sprint(q.Type(), q.Attrs().LinkIndex, q.Attrs().Handle))
		}
		links, linksErr := netlink.LinkList()
		for _, l := range links {
			state = append(state, l.Attrs().Name)
		}
		tables, tablesErr := new(nftables.Conn).ListTables()
		for _, table := range tables {
			state = append(state, table.Name)
		}
		return errors.Join(err, linksErr, tablesErr)
	}))
	for _, key := range []string{"net.ipv4.tcp_congestion_control", "net.ipv4.tcp_ecn", "net.ipv4.ip_forward"} {
		value, err := ns.Sysctl(key)
		must(t, err)
		state = append(state, value)
	}
	return strings.Join(state, " ")
}

func TestOperatorInitGivesAConfigThatRuns(t *testing.T) {
	t.Parallel()
	p := newPath(t, network.PathConfig{})
	for name, c := range map[string]struct {
		ns   *network.Namespace
		args []string
	}{
		daemon.Router: {p.Router.Namespace, []string{"init", "--rate", "5 Mbit/s", "--download", "10Mbps"}},
		daemon.Agent:  {p.Client.Namespace, []string{"init"}},
	} {
		before := operatorState(t, c.ns)
		d := newDaemon(t, c.ns, name, operatorRun(t, c.ns, nil, 0, name, c.args...))
		if report := operatorRun(t, c.ns, nil, 0, name, "check", "--config", d.ConfigPath); strings.Contains(report, "WARNING") {
			t.Errorf("the draft draws a warning:\n%s", report)
		}
		if after := operatorState(t, c.ns); after != before {
			t.Errorf("%s check changed %q to %q", name, before, after)
		}
		startDaemon(t, d)
		operatorSees(t, operatorRun(t, c.ns, nil, 0, name, "check", "--config", d.ConfigPath), "a daemon is running")
		if name == daemon.Router {
			operatorSees(t, operatorRun(t, c.ns, nil, 0, name, "status", "--config", d.ConfigPath), "wan: ok", "of 5 Mbit/s", "wan:download: ok")
		}
		must(t, d.Stop())
		if lines := strings.Count(d.Log(), "\n") + 1; lines != 2 {
			t.Errorf("a healthy run should log its start and its end, not:\n%s", d.Log())
		}
	}
}

func TestOperatorInitKeepsAShaper(t *testing.T) {
	t.Parallel()
	p := newPath(t, network.PathConfig{})
	must(t, p.Router.WAN().Shape(network.Queue{Shaper: network.HTB, Rate: 8 * mbit, Buffer: 100_000}))
	d := newDaemon(t, p.Router.Namespace, daemon.Router, operatorRun(t, p.Router.Namespace, nil, 0, daemon.Router, "init"))
	cfg, err := config.LoadRouter(d.ConfigPath)
	must(t, err)
	if want := (config.Bottleneck{Interface: network.WAN, Steer: true}); cfg.Bottlenecks[0] != want {
		t.Errorf("got %+v, want %+v", cfg.Bottlenecks, want)
	}
	operatorSees(t, operatorRun(t, d.NS, nil, 0, daemon.Router, "check", "--config", d.ConfigPath), "8 Mbit/s")
}

func TestOperatorCheckSaysHowToMend(t *testing.T) {
	t.Parallel()
	ns := newNamespace(t, "router")
	wan := network.Port{NS: ns, Name: "wan"}
	must(t, network.Veth(wan, network.Port{NS: ns, Name: "peer"}))
	must(t, wan.AddAddress(netip.MustParsePrefix("192.0.2.1/24")))
	must(t, ns.SetSysctl("net.ipv4.ip_forward", "1")) // so that the next write reaches every interface
	must(t, ns.SetSysctl("net.ipv4.ip_forward", "0"))

	d := newDaemon(t, ns, daemon.Router, "bottlenecks: [{interface: wan}, {interface: ppp0, rate: 1mbit}]")
	operatorSees(t, operatorRun(t, ns, nil, 1, daemon.Router, "check", "--config", d.ConfigPath),
		"no such interface; this machine has", "sysctl -w net.ipv4.ip_forward=1", "to mend: set rate")
	a := newDaemon(t, ns, daemon.Agent, "interfaces: [eth7]\nmetrics: 192.0.2.77:9465")
	operatorSees(t, operatorRun(t, ns, nil, 1, daemon.Agent, "check", "--config", a.ConfigPath),
		"no such interface", "nobody can connect yet")
}

// operatorUser returns an unprivileged user in the given groups, and lets
// everybody reach d's files.
func operatorUser(t *testing.T, d *daemon.Daemon, groups ...uint32) *syscall.Credential {
	t.Helper()
	const nobody = 65534
	must(t, os.Chmod(filepath.Dir(d.ConfigPath), 0o777))
	must(t, os.Chmod(d.ConfigPath, 0o644))
	return &syscall.Credential{Uid: nobody, Gid: nobody, Groups: groups}
}

func TestOperatorWithoutRoot(t *testing.T) {
	t.Parallel()
	p := newPath(t, network.PathConfig{})
	before := operatorState(t, p.Router.Namespace)
	for name, settings := range map[string]string{daemon.Router: shapeWAN("5mbit"), daemon.Agent: ""} {
		d := newDaemon(t, p.Router.Namespace, name, settings)
		user := operatorUser(t, d)
		operatorSees(t, operatorRun(t, d.NS, user, 1, name, "--config", d.ConfigPath), "lacks CAP_NET_ADMIN", "sudo")
		operatorSees(t, operatorRun(t, d.NS, user, 1, name, "check", "--config", d.ConfigPath), "lacks CAP_NET_ADMIN", "not checked")
		operatorRun(t, d.NS, user, 0, name, "check", "--file-only", "--config", d.ConfigPath)
		operatorSees(t, operatorRun(t, d.NS, user, 0, name, "init"), "version: 1")
		if files, _ := os.ReadDir(filepath.Dir(d.ConfigPath)); len(files) != 1 {
			t.Errorf("%s left %v", name, files)
		}
	}
	if after := operatorState(t, p.Router.Namespace); after != before {
		t.Errorf("%q became %q", before, after)
	}
}

func TestOperatorSocketAdmitsTheDaemonsGroupOnly(t *testing.T) {
	t.Parallel()
	p := newPath(t, network.PathConfig{})
	d := startRouter(t, p.Router.Namespace, shapeWAN("5mbit"))
	outsider, member := operatorUser(t, d), operatorUser(t, d, uint32(os.Getegid()))
	operatorSees(t, operatorRun(t, d.NS, outsider, 1, daemon.Router, "flows", "--control", d.Control), "permission denied", "join the group")
	operatorSees(t, operatorRun(t, d.NS, member, 0, daemon.Router, "flows", "--control", d.Control), "DESTINATION")
	operatorSees(t, operatorRun(t, d.NS, nil, 1, daemon.Agent, "status", "--control", d.Control), `belongs to "acnsd"`)

	operatorSees(t, operatorRun(t, d.NS, nil, 1, daemon.Router, "--config", d.ConfigPath), "another daemon")
	d.Kill()
	operatorSees(t, operatorRun(t, d.NS, nil, 1, daemon.Router, "status", "--control", d.Control), "has died")
	startDaemon(t, d)
	must(t, d.Signal(syscall.SIGINT))
	must(t, d.Wait())
	d.Kill() // tells the harness that the end was meant
	if _, err := os.Lstat(d.Control); err == nil {
		t.Error("the socket outlives the daemon")
	}
}
