package integration

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"acns/internal/lab/daemon"
	"acns/internal/lab/frame"
	"acns/internal/lab/network"
	"acns/internal/lab/traffic"
	"acns/protocol"
)

// netAdminOnly runs a command as a router without BPF would.
const netAdminOnly = "setpriv --bounding-set=-all,+net_admin --inh-caps=-all"

// startUnder is start, with acnsd run by another command.
func (r *rig) startUnder(command, yaml string) {
	r.Helper()
	r.acnsd = newDaemon(r, r.path.Router.Namespace, daemon.Router, r.config(yaml))
	shell, err := exec.LookPath("sh")
	must(r, err)
	script := filepath.Join(r.TempDir(), daemon.Router)
	syscall.ForkLock.RLock() // a child that inherited the open file would make it busy
	err = os.WriteFile(script, fmt.Appendf(nil, "#!%s\nexec %s %s \"$@\"\n", shell, command, r.acnsd.Binary), 0o700)
	syscall.ForkLock.RUnlock()
	must(r, err)
	r.acnsd.Binary = script
	must(r, r.acnsd.Start(r.Context()))
}

// wireCounts is what a capture at a receiver shows, by command.
type wireCounts struct{ data, echoes [protocol.Fallback + 1]int }

// watchWire adds a second of what a receiver gets and echoes to c.
func (c *wireCounts) watchWire(t testing.TB, receiver *network.Host) {
	t.Helper()
	stop := startCapture(t, receiver.Port())
	time.Sleep(time.Second)
	for _, p := range stop() {
		switch f, ok := frame.Parse(p.Data); {
		case !ok || f.Flags()&(protocol.ACK|protocol.SYN) != protocol.ACK:
		case p.Outgoing:
			c.echoes[f.Flags().Echo()]++
		default:
			c.data[f.Bits().Command()]++
		}
	}
}

// commandsCross starts four ACNS flows and waits until all commands and both
// echoes have been on the wire. A wrong checksum would leave an echo out.
func (r *rig) commandsCross(ends traffic.Ends) {
	r.Helper()
	var transfers []*traffic.Transfer
	for range 4 {
		transfers = append(transfers, startTCP(r, traffic.TCP{Ends: ends}))
	}
	receiver := ends.Server
	if ends.Download {
		receiver = ends.Client
	}
	var c wireCounts
	for expired := expiry(4 * rigRecovery); min(c.data[protocol.Normal], c.data[protocol.Freeze], c.data[protocol.Fallback], c.echoes[protocol.Freeze], c.echoes[protocol.Fallback]) < 3; {
		if expired() {
			r.Fatalf("IPv6 %v, download %v: the wire had %+v; status %+v", ends.IPv6, ends.Download, c, r.status())
		}
		c.watchWire(r, receiver)
	}
	for _, tr := range transfers {
		must(r, tr.Finish())
	}
}

func (r *rig) everyCommandCrosses() {
	r.Helper()
	startAgent(r, r.path.Client.Namespace, "")
	startAgent(r, r.path.Server.Namespace, "")
	for _, ipv6 := range []bool{false, true} {
		for _, download := range []bool{false, true} {
			r.commandsCross(traffic.Ends{Client: r.path.Client, Server: r.path.Server, IPv6: ipv6, Download: download})
		}
	}
	// A fallback looks like a plain mark, so make sure that they were none.
	for _, b := range r.status().Bottlenecks[:2] {
		if b.Fallback < 6 || b.Marked > b.Fallback {
			r.Errorf("%s: %+v", b.Name, b.Traffic)
		}
	}
}

func TestRouterPutsEveryCommandOnTheWire(t *testing.T) {
	eachRig(t, network.PathConfig{NAT: true}, func(r *rig) {
		r.start(rigBothWays)
		want := "bpf"
		if r.dataplane == "nfqueue" && kernelWrites(r, asRoot).nftCommands {
			want = "nftables"
		}
		if s := r.status(); s.Writer != want || s.Warning != "" {
			r.Errorf("the writer is %q, want %s: %s", s.Writer, want, s.Warning)
		}
		r.everyCommandCrosses()
	})
}

func nfqueueRig(t *testing.T, cfg network.PathConfig) *rig {
	t.Helper()
	t.Parallel()
	cfg.RTT = rigRTT
	return &rig{T: t, path: newPath(t, cfg), dataplane: "nfqueue"}
}

// A kernel that ignores the writes of nftables looks the same to acnsd as one
// on which they cannot be tried.
func (r *rig) failTrialsOnLoopback() { r.ip("address flush dev lo") }

func TestRouterWritesCommandsByBPFWhereNFTablesCannot(t *testing.T) {
	r := nfqueueRig(t, network.PathConfig{})
	r.failTrialsOnLoopback()
	// A download's mark is still on a packet when the second bottleneck judges it.
	r.start(rigBothWays + "  - {interface: lan, rate: 100mbit}\n")
	if s := r.status(); s.Writer != "bpf" || s.Warning != "" {
		r.Errorf("the writer is %q: %s", s.Writer, s.Warning)
	}
	r.everyCommandCrosses()
	if strings.Contains(r.acnsd.Log(), "mark_mask") {
		t.Error("acnsd took its own marks for another's")
	}
}

// writerWithoutBPF returns the writer that acnsd must choose if it may not load
// BPF programs, and what its check must say of that.
func (w headerWrites) writerWithoutBPF() (name, finding string) {
	switch {
	case w.nftCommands:
		return "nftables", "written by nftables"
	case w.pedit:
		return "tc", "written by tc"
	case w.nftECN:
		return "none", "cannot be written, so all flows are governed by ECN marks and drops"
	}
	return "none", "cannot be written, so all flows are governed by drops"
}

// Older kernels let nftables write. Newer ones need pedit, which not all have.
func TestRouterWithoutBPFWritesWhatTheKernelAllows(t *testing.T) {
	r := nfqueueRig(t, network.PathConfig{NoOffloads: true})
	offered := kernelWrites(t, asRoot)
	want, finding := offered.writerWithoutBPF()
	t.Logf("the kernel offers %+v, so the writer must be %s", offered, want)
	before := r.kernel() + r.tc("qdisc show")
	r.startUnder(netAdminOnly, rigBothWays)
	if s := r.status(); s.Writer != want || (s.Warning != "") != (want == "none") {
		t.Fatalf("the writer is %q: %s", s.Writer, s.Warning)
	}
	if out, err := runByShell(r, r.acnsd, `"$@"`, "check"); err != nil || !strings.Contains(out, finding) {
		t.Errorf("want %q, but check ended with %v:\n%s", finding, err, out)
	}
	switch {
	case want != "none":
		r.everyCommandCrosses()
	case offered.nftECN:
		r.saysSoAndMarks()
	default:
		r.saysSoAndDrops()
	}
	must(r, r.acnsd.Stop())
	if after := r.kernel() + r.tc("qdisc show"); after != before {
		t.Errorf("before acnsd:\n%s\nafter it:\n%s", before, after)
	}
}

func TestRouterThatCannotWriteSaysSoAndDrops(t *testing.T) {
	r := nfqueueRig(t, network.PathConfig{})
	r.failTrialsOnLoopback()
	r.startUnder(netAdminOnly, rigShaped)
	r.saysSoAndDrops()
}

// governsWithoutWriter checks that acnsd warns of having no writer, and governs an
// ACNS flow all the same.
func (r *rig) governsWithoutWriter(how string) {
	r.Helper()
	if s := r.status(); s.Writer != "none" || !strings.Contains(s.Warning, "CAP_BPF") || !strings.Contains(r.acnsd.Log(), "cannot be written") {
		r.Errorf("the writer is %q: %s", s.Writer, s.Warning)
	}
	r.loadACNS()
	r.governed(how)
}

func (r *rig) saysSoAndDrops() {
	r.Helper()
	r.governsWithoutWriter("by drops")
	var c wireCounts
	c.watchWire(r, r.path.Server)
	if b := r.status().Bottlenecks[0]; c.data[protocol.Normal] == 0 || c.data[protocol.Freeze]+c.data[protocol.Fallback] > 0 || b.Freeze+b.Fallback > 0 || b.Dropped == 0 {
		r.Errorf("the wire had %+v, and acnsd counts %+v", c, b.Traffic)
	}
	r.finish()
}

// On the wire a CE mark reads as a fallback, so only acnsd's counters tell them apart.
func (r *rig) saysSoAndMarks() {
	r.Helper()
	r.governsWithoutWriter("by marks")
	var c wireCounts
	for expired := expiry(4 * rigRecovery); c.echoes[protocol.Fallback] == 0 && !expired(); {
		c.watchWire(r, r.path.Server)
	}
	if b := r.status().Bottlenecks[0]; c.echoes[protocol.Fallback] == 0 || c.data[protocol.Freeze] > 0 || b.Freeze+b.Fallback > 0 || b.Marked <= b.Dropped {
		r.Errorf("the wire had %+v, and acnsd counts %+v", c, b.Traffic)
	}
	r.finish()
}

// A container without privileges has CAP_NET_ADMIN in a user namespace only.
func TestRouterStartsInAnUnprivilegedContainer(t *testing.T) {
	t.Parallel()
	d := newDaemon(t, newNamespace(t, "host"), daemon.Router, rigBothWays)
	const script = `ip link set lo up && ip link add wan type veth peer name peer && ip link set wan up && "$@" check || exit
		timeout 5 "$@" 2>&1 | { grep -m1 ready && "$@" status; }`
	offered := kernelWrites(t, inContainer)
	want, finding := offered.writerWithoutBPF()
	t.Logf("the kernel offers %+v, so the writer must be %s", offered, want)
	out, err := runByShell(t, d, "exec "+inContainer+` sh -c '`+script+`' sh "$@"`)
	if err != nil || !strings.Contains(out, "wan: ok") || !strings.Contains(out, "writer: "+want) || !strings.Contains(out, finding) {
		t.Errorf("want %q, but it ended with %v:\n%s", finding, err, out)
	}
}
