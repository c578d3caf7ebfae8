package integration

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"acns/internal/lab/daemon"
	"acns/internal/lab/network"
	"acns/internal/lab/traffic"
)

// hostPrograms returns how many tcx programs the host's interface has, in and out.
func hostPrograms(t *testing.T, h *network.Host) (n [2]int) {
	t.Helper()
	must(t, h.WithLink(network.HostInterface, func(l netlink.Link) error {
		for i, hook := range []ebpf.AttachType{ebpf.AttachTCXIngress, ebpf.AttachTCXEgress} {
			result, err := link.QueryPrograms(link.QueryOptions{Target: l.Attrs().Index, Attach: hook})
			if err != nil {
				return err
			}
			n[i] = len(result.Programs)
		}
		return nil
	}))
	return n
}

// hostWantSpeed checks that the transfer does about as well as a plain one, for a whole run.
func hostWantSpeed(t *testing.T, tr *traffic.Transfer, when string) {
	t.Helper()
	holds(t, "the transfer fills the link "+when, fullLink, use(t, hostRate, tr))
}

// The agent goes while it holds the flow at a small window.
func TestAgentEndsInAFreeze(t *testing.T) {
	t.Parallel()
	for _, side := range []string{"sender", "receiver"} {
		for _, how := range []string{"killed", "stopped"} {
			t.Run(side+" "+how, func(t *testing.T) {
				t.Parallel()
				p := hostPath(t, network.PathConfig{WANHop: hostFreezer()})
				host := map[string]*network.Host{"sender": p.Client, "receiver": p.Server}[side]
				original := hostSettings(t, host.Namespace)
				sender, receiver := hostAgents(t, p)
				victim := map[string]*daemon.Daemon{"sender": sender, "receiver": receiver}[side]

				tr := startTCP(t, traffic.TCP{Ends: upload(p)})
				hostWantEvent(t, sender, "freeze_received", 20)
				if rate := goodputOver(tr, 500*time.Millisecond); rate > 0.65*hostRate {
					t.Fatalf("the frozen flow runs at %.1f Mbit/s", rate)
				}
				// The hop goes on freezing whatever still asks.
				if how == "killed" {
					victim.Kill()
				} else {
					must(t, victim.Stop())
				}
				hostWantSpeed(t, tr, "without the agent")
				if side == "receiver" {
					hostWantEvent(t, sender, "peer_stopped", 1)
				}
				transferAll(t, traffic.TCP{Ends: upload(p), Size: 20_000})

				startDaemon(t, victim)
				hostWantSpeed(t, tr, "after the restart")
				if side == "sender" && tr.Info().Congestion != hostStatus(t, victim).Algorithms["cubic"] {
					t.Errorf("the transfer still has %s", tr.Info().Congestion)
				}
				must(t, tr.Finish())
				transferAll(t, traffic.TCP{Ends: upload(p), Size: 20_000})
				hostWantEvent(t, victim, "negotiated_acns", 1)
				if n := hostPrograms(t, host); n != [2]int{1, 1} {
					t.Errorf("%v programs are attached", n)
				}
				must(t, victim.Stop())
				if got, n := hostSettings(t, host.Namespace), hostPrograms(t, host); got != original || n != [2]int{} {
					t.Errorf("the stop left %v and %v programs, want %v and none", got, n, original)
				}
			})
		}
	}
}

func TestAgentEndsBehindARouter(t *testing.T) {
	t.Parallel()
	for i, side := range []string{"sender", "receiver"} {
		t.Run(side, func(t *testing.T) {
			t.Parallel()
			p := newPath(t, network.PathConfig{RTT: hostRTT})
			startRouter(t, p.Router.Namespace, shapeWAN("10mbit"))
			sender, receiver := hostAgents(t, p)
			victim := []*daemon.Daemon{sender, receiver}[i]
			tr := startTCP(t, traffic.TCP{Ends: upload(p)})
			hostWantEvent(t, sender, "freeze_received", 100)
			victim.Kill()
			hostWantSpeed(t, tr, "without the agent")
			startDaemon(t, victim)
			holds(t, "after the restart", byAnyMeans, use(t, hostRate, tr), senderDelay(tr), resent(tr))
			must(t, tr.Finish())
		})
	}
}

func TestAKilledAgentLeavesItsRecordWhereItWasTold(t *testing.T) {
	t.Parallel()
	ns := newNamespace(t, "host")
	startAgent(t, ns, "").Kill()
	var cookie uint64
	must(t, ns.Do(func() error {
		fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		cookie, err = unix.GetsockoptUint64(fd, unix.SOL_SOCKET, unix.SO_NETNS_COOKIE)
		return errors.Join(err, unix.Close(fd))
	}))
	record := fmt.Sprintf("agent-%d.json", cookie)
	if _, err := os.Stat(filepath.Join(os.Getenv(daemon.RunDirectory), record)); err != nil {
		t.Error(err)
	}
	if _, err := os.Stat(filepath.Join("/run/acns", record)); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("looking in /run/acns gave %v", err)
	}
}

// The shim and the congestion controls need nothing of the process.
func TestAgentSuspended(t *testing.T) {
	t.Parallel()
	p := hostPath(t, network.PathConfig{})
	client, _ := hostAgents(t, p)
	must(t, client.Signal(syscall.SIGSTOP))
	t.Cleanup(func() { _ = client.Signal(syscall.SIGCONT) })
	transferAll(t, traffic.TCP{Ends: upload(p), Size: 200_000})
	must(t, client.Signal(syscall.SIGCONT))
	hostWantEvent(t, client, "normal_received", 10)
}

func TestSecondAgentLeavesTheFirstAlone(t *testing.T) {
	t.Parallel()
	p := newPath(t, network.PathConfig{})
	first, _ := hostAgents(t, p)
	settings := hostSettings(t, p.Client.Namespace)
	second := newDaemon(t, p.Client.Namespace, daemon.Agent, "variant: htcp")
	out, err := p.Client.Run(exec.CommandContext(t.Context(), second.Binary, "--config", second.ConfigPath))
	if err == nil || !strings.Contains(out, "already running") {
		t.Errorf("the second agent ended with %v: %s", err, out)
	}
	if got, n := hostSettings(t, p.Client.Namespace), hostPrograms(t, p.Client); got != settings || n != [2]int{1, 1} {
		t.Errorf("it left %v and %v programs", got, n)
	}
	transferAll(t, traffic.TCP{Ends: upload(p), Size: 100_000})
	hostWantEvent(t, first, "normal_received", 1)
}

// hostAttachOthers attaches programs that accept each packet and end the chain,
// as many as the kernel takes, up to n.
func hostAttachOthers(t *testing.T, h *network.Host, hook ebpf.AttachType, n int) {
	t.Helper()
	must(t, h.WithLink(network.HostInterface, func(l netlink.Link) error {
		for range n {
			program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.SchedCLS, Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, 0), asm.Return()}})
			if err != nil {
				return err
			}
			closeAtEnd(t, program.Close)
			attached, err := link.AttachTCX(link.TCXOptions{Interface: l.Attrs().Index, Program: program, Attach: hook})
			if errors.Is(err, unix.ERANGE) {
				return nil
			} else if err != nil {
				return err
			}
			closeAtEnd(t, attached.Close)
		}
		return nil
	}))
}

func TestAgentBesideOtherPrograms(t *testing.T) {
	t.Parallel()
	p := newPath(t, network.PathConfig{})
	hostAttachOthers(t, p.Client, ebpf.AttachTCXIngress, 1)
	hostAttachOthers(t, p.Client, ebpf.AttachTCXEgress, 1)
	client, _ := hostAgents(t, p)
	transferAll(t, traffic.TCP{Ends: upload(p), Size: 100_000})
	hostWantEvent(t, client, "normal_received", 1)
	must(t, client.Stop())
	if n := hostPrograms(t, p.Client); n != [2]int{1, 1} {
		t.Errorf("%v programs are left, want the others", n)
	}
}

// Its many starts take both cores, so this test runs alone.
func TestAgentFailsToLoad(t *testing.T) {
	// fails runs the agent by a shell command, in which "$@" is the agent.
	fails := func(t *testing.T, h *network.Host, shell string, want ...string) string {
		t.Helper()
		settings, programs := hostSettings(t, h.Namespace), hostPrograms(t, h)
		out, err := runByShell(t, newDaemon(t, h.Namespace, daemon.Agent, ""), shell)
		for _, words := range want {
			if err == nil || !strings.Contains(out, words) {
				t.Errorf("%s: the agent ended with %v, without %q: %s", shell, err, words, out)
			}
		}
		if got, n := hostSettings(t, h.Namespace), hostPrograms(t, h); got != settings || n != programs {
			t.Errorf("%s: it left %v and %v programs, want %v and %v", shell, got, n, settings, programs)
		}
		return out
	}
	steps := map[string]func(*testing.T, *network.Host){
		"capabilities": func(t *testing.T, h *network.Host) {
			for _, name := range []string{"bpf", "perfmon", "net_admin"} {
				fails(t, h, `exec setpriv --bounding-set -sys_admin,-`+name+` "$@"`, "CAP_"+strings.ToUpper(name))
			}
		},
		// How far a limit lets it get depends on what the process has open at its
		// start, so the limits rise until the last of these steps is reached.
		"descriptors": func(t *testing.T, h *network.Host) {
			limit := 16
			for _, step := range []string{"header shim", "acns_cubic", "acns_cdg"} {
				for out := ""; !strings.Contains(out, step) && !t.Failed(); limit += 3 {
					out = fails(t, h, withDescriptors(limit), "too many open files")
					if strings.Contains(out, "Linux") {
						t.Errorf("with %d descriptors it blames the kernel: %s", limit, out)
					}
				}
			}
		},
		"sysctls": func(t *testing.T, h *network.Host) {
			const file = "/proc/sys/net/ipv4/tcp_congestion_control"
			fails(t, h, fmt.Sprintf(`exec unshare -m sh -c 'mount --bind -o ro %s %[1]s && exec "$@"' sh "$@"`, file), "net.ipv4.tcp_congestion_control")
		},
	}
	for name, hook := range map[string]ebpf.AttachType{"ingress": ebpf.AttachTCXIngress, "egress": ebpf.AttachTCXEgress} {
		steps[name] = func(t *testing.T, h *network.Host) {
			hostAttachOthers(t, h, hook, 100)
			fails(t, h, `exec "$@"`, network.HostInterface, name)
		}
	}
	for name, step := range steps {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			step(t, newPath(t, network.PathConfig{}).Client)
		})
	}
}

func TestAgentFollowsItsInterface(t *testing.T) {
	t.Parallel()
	ns, other := newNamespace(t, "host"), newNamespace(t, "other")
	agent := startAgent(t, ns, "interfaces: [eth0]")
	for range 2 {
		eventually(t, 5*time.Second, "the agent says that it waits", func() bool { return strings.Contains(hostStatus(t, agent).Problem, "eth0") })
		must(t, network.Veth(network.Port{NS: ns, Name: "eth0"}, network.Port{NS: other, Name: "eth0"}))
		eventually(t, 5*time.Second, "the agent is healthy", func() bool { return hostStatus(t, agent).Problem == "" })
		if n := hostPrograms(t, &network.Host{Namespace: ns}); n != [2]int{1, 1} {
			t.Errorf("%v programs are attached", n)
		}
		must(t, ns.WithLink("eth0", netlink.LinkDel))
	}
}

func TestAgentReloads(t *testing.T) {
	t.Parallel()
	p := hostPath(t, network.PathConfig{})
	original := hostSettings(t, p.Client.Namespace)
	agent, _ := hostAgents(t, p)
	tr := startTCP(t, traffic.TCP{Ends: upload(p)})
	hostWantEvent(t, agent, "normal_received", 1)
	reload := func(config, variant, mode, ecn string) {
		t.Helper()
		must(t, agent.Reload(config))
		eventually(t, 5*time.Second, "the agent reloads", func() bool { return hostStatus(t, agent).Variant == variant })
		want := [2]string{hostStatus(t, agent).Algorithms[variant], ecn}
		if got, c := hostSettings(t, p.Client.Namespace), hostConnection(t, agent); got != want || c.Variant != "cubic" || c.Negotiated != mode {
			t.Errorf("%q gave %v and %+v, want %v and %s", config, got, c, want, mode)
		}
	}
	asking := hostSettings(t, p.Client.Namespace)[1]
	reload("variant: htcp", "htcp", "acns", asking)

	must(t, agent.Reload("variant: cdg\nmax_connections: 100"))
	eventually(t, 5*time.Second, "the agent refuses", func() bool { return strings.Contains(agent.Log(), "max_connections") })
	reload("variant: htcp", "htcp", "acns", asking)

	reload("variant: cdg\nacns: false", "cdg", "ecn", original[1])
	if n := hostPrograms(t, p.Client); n != [2]int{} {
		t.Errorf("without ACNS, %v programs are attached", n)
	}
	must(t, tr.Finish())
}
