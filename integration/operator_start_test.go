package integration

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"acns/internal/lab/daemon"
	"acns/internal/lab/network"
	"acns/internal/status"
	"acns/internal/status/control"
)

func TestOperatorMovesFromSQM(t *testing.T) {
	t.Parallel()
	ns := newNamespace(t, "router")
	// SQM cuts the name of its IFB device to 15 letters.
	feedTool(t, ns, "ip -batch -", "link add long-name-wan type veth peer name peer", "link set long-name-wan up",
		"link add ifb4long-name-w type ifb", "tuntap add raw0 mode tun", "link set raw0 up")
	var queues string
	for _, name := range []string{"long-name-wan", "raw0"} {
		queues += "config queue\noption enabled 1\noption upload 9500\noption download 0\noption qdisc cake\n" +
			"option linklayer ethernet\noption overhead 44\noption interface " + name + "\n"
	}
	from := filepath.Join(t.TempDir(), "sqm")
	must(t, os.WriteFile(from, []byte(queues), 0o600))
	draft, err := ns.Run(exec.CommandContext(t.Context(), "sh", "-c", `"$0" init --from "$1" 2>/dev/null`, binaryPath(t, daemon.Router), from))
	must(t, err)
	d := newDaemon(t, ns, daemon.Router, draft)

	found := operatorRun(t, ns, nil, 0, daemon.Router, "check", "--config", d.ConfigPath)
	for _, want := range []string{"long-name-wan: shape to 9.5 Mbit/s, overhead 30 B", "raw0: shape to 9.5 Mbit/s, overhead 44 B", "sqm@long-name-wan"} {
		if !strings.Contains(found, want) || strings.Count(found, "SQM still runs") != 1 {
			t.Errorf("want %q, and one warning of SQM, in:\n%s", want, found)
		}
	}
	feedTool(t, ns, "ip link delete ifb4long-name-w")
	if found := operatorRun(t, ns, nil, 0, daemon.Router, "check", "--config", d.ConfigPath); strings.Contains(found, "SQM") {
		t.Errorf("SQM is gone, yet:\n%s", found)
	}
	startDaemon(t, d)
}

func TestOperatorNeedsNoFile(t *testing.T) {
	t.Parallel()
	if _, err := os.Lstat("/etc/acns/router.yaml"); err == nil {
		skipOrFail(t, "this machine has a router.yaml of its own")
	}
	p := newPath(t, network.PathConfig{})
	client := control.Client{Path: filepath.Join(t.TempDir(), "s")}
	cmd := exec.CommandContext(t.Context(), binaryPath(t, daemon.Router), "--interface", "wan")
	cmd.Env = []string{"ACNS_CONTROL=" + client.Path, "ACNS_DATAPLANE=" + defaultDataplane()}
	acnsd, err := p.Router.Start(cmd)
	must(t, err)
	t.Cleanup(acnsd.Kill)
	eventually(t, 20*time.Second, "both directions are governed at rates that acnsd finds", func() bool {
		s, _ := client.Router(t.Context())
		return len(s.Bottlenecks) == 2 && !slices.ContainsFunc(s.Bottlenecks, func(b status.Bottleneck) bool { return !b.Auto || b.Problem != "" })
	})
	ask := exec.CommandContext(t.Context(), cmd.Path, "status")
	ask.Env = cmd.Env
	if out, err := ask.CombinedOutput(); err != nil || !strings.Contains(string(out), "wan:download: ok") {
		t.Errorf("status gave %v:\n%s", err, out)
	}
}
