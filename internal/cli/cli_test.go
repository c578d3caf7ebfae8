package cli

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/spf13/cobra"
	"go.uber.org/goleak"

	"acns/config"
	"acns/internal/cli/check"
	"acns/internal/status"
	"acns/internal/status/control"
)

func TestMain(m *testing.M) {
	ownCapabilities = func() (check.Capabilities, error) { return check.HostNeeds, nil }
	goleak.VerifyTestMain(m)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func contains(t *testing.T, text string, wants ...string) {
	t.Helper()
	for _, want := range wants {
		if !strings.Contains(text, want) {
			t.Errorf("no %q in:\n%s", want, text)
		}
	}
}

// fakeRouter is a daemon that reports its configuration, and refuses to change
// its dataplane.
type fakeRouter struct {
	mu       sync.Mutex
	cfg      config.Router
	closed   bool
	startErr error
}

func (f *fakeRouter) start(_ context.Context, cfg config.Router, _ *slog.Logger) (*fakeRouter, error) {
	if _, err := os.Stat(cfg.Control); err == nil {
		return nil, errors.New("the control socket appeared before the daemon was ready")
	}
	return f, errors.Join(f.startErr, f.Reload(cfg))
}

func (f *fakeRouter) Status() status.Router {
	f.mu.Lock()
	defer f.mu.Unlock()
	return status.Router{Law: f.cfg.Law.Law.String(), WatchOnly: f.cfg.WatchOnly, Bottlenecks: []status.Bottleneck{{Name: "wan", RateBPS: 1e7}}}
}

func (*fakeRouter) Flows() []status.Flow {
	return []status.Flow{{Source: netip.MustParseAddrPort("192.0.2.1:80"), RateBPS: 2e6}, {RateBPS: 1}}
}

func (f *fakeRouter) Reload(cfg config.Router) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if cfg.Dataplane != config.NFQueue {
		return errors.New("dataplane: takes a restart")
	}
	f.cfg = cfg
	return nil
}

func (f *fakeRouter) Close() error {
	f.closed = true
	return nil
}

func (f *fakeRouter) command() *cobra.Command {
	return Router(f.start, func(config.Router) []status.Finding { return nil })
}

func run(ctx context.Context, root *cobra.Command, args ...string) (string, int) {
	var output bytes.Buffer
	root.SetOut(&output)
	root.SetErr(&output)
	root.SetArgs(args)
	code := execute(ctx, root)
	return output.String(), code
}

func acnsd(t *testing.T, wantCode int, args ...string) string {
	t.Helper()
	output, code := run(t.Context(), new(fakeRouter).command(), args...)
	if code != wantCode {
		t.Errorf("acnsd %v exited with %d, want %d:\n%s", args, code, wantCode, output)
	}
	return output
}

// fixture is acnsd over a fakeRouter, under a stand-in for systemd.
type fixture struct {
	fakeRouter
	file    string
	client  control.Client
	manager *net.UnixConn
	stop    func() (log string, code int)
}

func (f *fixture) write(t *testing.T, extra string) {
	t.Helper()
	must(t, os.WriteFile(f.file, []byte("bottlenecks: [{interface: wan}]\ncontrol: s\n"+extra), 0o600))
}

func newFixture(t *testing.T, extra string) *fixture {
	t.Helper()
	dir := t.TempDir()
	f := &fixture{file: filepath.Join(dir, "r.yaml"), client: control.Client{Path: filepath.Join(dir, "s")}}
	f.write(t, extra)
	return f
}

func startFixture(t *testing.T, extra string, args ...string) *fixture {
	t.Helper()
	f := newFixture(t, extra)
	var err error
	f.manager, err = net.ListenUnixgram("unixgram", &net.UnixAddr{Name: f.file + ".n", Net: "unixgram"})
	must(t, err)
	t.Setenv("NOTIFY_SOCKET", f.file+".n")
	ctx, cancel := context.WithCancel(t.Context())
	var (
		running sync.WaitGroup
		log     string
		code    int
	)
	running.Go(func() { log, code = run(ctx, f.command(), append(args, "--config", f.file)...) })
	f.stop = func() (string, int) {
		cancel()
		running.Wait()
		return log, code
	}
	t.Cleanup(func() {
		f.stop()
		must(t, f.manager.Close())
	})
	f.await(t, "READY=1")
	return f
}

func (f *fixture) await(t *testing.T, want string) {
	t.Helper()
	must(t, f.manager.SetReadDeadline(time.Now().Add(20*time.Second)))
	message := make([]byte, 256)
	n, err := f.manager.Read(message)
	must(t, err)
	contains(t, string(message[:n]), want)
}

func (f *fixture) reload(t *testing.T) status.Router {
	t.Helper()
	must(t, syscall.Kill(os.Getpid(), syscall.SIGHUP))
	f.await(t, "RELOADING=1\nMONOTONIC_USEC=")
	f.await(t, "READY=1")
	state, err := f.client.Router(t.Context())
	must(t, err)
	return state
}

func TestLifeOfADaemon(t *testing.T) {
	f := startFixture(t, "", "--log-format", "json")
	contains(t, acnsd(t, 0, "status", "-c", f.file), "share law", "wan: ok", "10 Mbit/s")
	contains(t, acnsd(t, 0, "status", "--json", "--control", f.client.Path), `"rate_bps": 10000000`)
	contains(t, acnsd(t, 0, "flows", "-c", f.file), "192.0.2.1:80", "2 Mbit/s")
	var flows []status.Flow
	must(t, json.Unmarshal([]byte(acnsd(t, 0, "flows", "--json", "-n", "1", "-c", f.file)), &flows))
	if len(flows) != 1 {
		t.Errorf("a limit of 1 gave %+v", flows)
	}
	contains(t, acnsd(t, 1, "top", "-c", f.file), "needs a terminal")
	contains(t, acnsd(t, 1, "-c", f.file), "another daemon")

	log, code := f.stop()
	f.await(t, "STOPPING=1")
	if code != 0 || !f.closed || strings.Count(log, `{"time"`) != 2 {
		t.Errorf("exit status %d, closed %v, log:\n%s", code, f.closed, log)
	}
	contains(t, acnsd(t, 1, "status", "-c", f.file), "not running")
}

func TestARefusedReloadChangesNothing(t *testing.T) {
	f := startFixture(t, "", "--watch-only")
	for extra, reason := range map[string]string{
		"law: paper\ntarget: 5":       "r.yaml:4: target",
		"law: paper\ndataplane: ebpf": "takes a restart",
	} {
		f.write(t, extra)
		if state := f.reload(t); state.Law != "share" || !strings.Contains(state.ReloadError, reason) {
			t.Errorf("%q gave %+v", extra, state)
		}
	}
	must(t, os.WriteFile(f.file, []byte("bottlenecks: [{interface: wan}]\ncontrol: elsewhere"), 0o600))
	contains(t, f.reload(t).ReloadError, "control: moving")
	must(t, os.Remove(f.file))
	contains(t, f.reload(t).ReloadError, "no such file")
	contains(t, acnsd(t, 0, "status", "--control", f.client.Path), "reload was refused")

	f.write(t, "law: paper\nwatch_only: false")
	if state := f.reload(t); state.Law != "paper" || state.ReloadError != "" || !state.WatchOnly {
		t.Errorf("a good file gave %+v", state)
	}
	log, _ := f.stop()
	contains(t, log, "reload refused", "r.yaml:4", "reloaded")
}

func listen(t *testing.T) net.Listener {
	t.Helper()
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	return listener
}

func healthy(t *testing.T, address string) bool {
	t.Helper()
	return fetch(t, address, "/healthz") == "ok\n"
}

// fetch returns the body of an answer, or nothing if there is none.
func fetch(t *testing.T, address, path string) string {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+address+path, http.NoBody)
	must(t, err)
	response, err := new(http.Transport).RoundTrip(request)
	if err != nil {
		return ""
	}
	body, err := io.ReadAll(response.Body)
	must(t, errors.Join(err, response.Body.Close()))
	return string(body)
}

func TestMetricsFollowAReload(t *testing.T) {
	spare, taken := listen(t), listen(t)
	first, second := spare.Addr().String(), taken.Addr().String()
	must(t, spare.Close())
	f := startFixture(t, "metrics: "+first)

	f.write(t, "law: paper\nmetrics: "+second)
	if state := f.reload(t); state.Law != "share" || !strings.Contains(state.ReloadError, "in use") || !healthy(t, first) {
		t.Errorf("a taken port gave %+v, or ended the old one", state)
	}
	must(t, taken.Close())
	if state := f.reload(t); state.Law != "paper" || healthy(t, first) || !healthy(t, second) {
		t.Errorf("a free port gave %+v, or the metrics did not move", state)
	}
	f.write(t, "")
	if f.reload(t); healthy(t, second) {
		t.Error("the metrics outlive their key")
	}
}

func TestThePageIsServedApartFromMetrics(t *testing.T) {
	spare, other := listen(t), listen(t)
	page, metrics := spare.Addr().String(), other.Addr().String()
	f := startFixture(t, "")
	f.write(t, "web: "+page)
	contains(t, f.reload(t).ReloadError, "web: ", "in use")

	must(t, errors.Join(spare.Close(), other.Close()))
	f.write(t, "web: "+page+"\nmetrics: "+metrics)
	f.reload(t)
	contains(t, fetch(t, page, "/live.json"), `"name":"wan"`)
	contains(t, fetch(t, metrics, "/live.json"), "not found")
	f.write(t, "metrics: "+metrics)
	if f.reload(t); fetch(t, page, "/") != "" {
		t.Error("the page outlives its key")
	}
}

func TestAnAddressMayAppearAfterTheStart(t *testing.T) {
	f := startFixture(t, "web: 192.0.2.77:8080\nmetrics: 192.0.2.77:9464")
	if log, code := f.stop(); code != 0 {
		t.Error(log)
	}
}

func TestAFailedStartLeavesNothing(t *testing.T) {
	f := newFixture(t, "")
	f.startErr = errors.New("the kernel lacks something")
	output, code := run(t.Context(), f.command(), "-c", f.file)
	contains(t, output, "acnsd: the kernel lacks something")
	if left, _ := os.ReadDir(filepath.Dir(f.file)); code != 1 || len(left) != 1 {
		t.Errorf("exit status %d, and the directory has %v", code, left)
	}
}

func TestCheckingAFile(t *testing.T) {
	f := newFixture(t, "freeze_from: 0.5")
	contains(t, acnsd(t, 0, "check", "--file-only", "-c", f.file), "wan: watch the qdisc", "WARNING", "to mend:")
	f.write(t, "target: 5\nlaw: papre")
	contains(t, acnsd(t, 1, "check", "-c", f.file), "FAULT", "r.yaml:3: target", "r.yaml:4: law")
	contains(t, acnsd(t, 1, "check", "--json", "-c", f.file), `"level": "fault"`)
	contains(t, acnsd(t, 1, "status", "-c", f.file), "--control")
}

func TestMisuseIsExplained(t *testing.T) {
	for args, want := range map[string]string{
		"stats":                  "status",
		"--confg x":              "acnsd --help",
		"--log-level loud":       "debug, info",
		"--log-format xml":       "text or json",
		"-c /nonexistent/r.yaml": "acnsd init",
		"init --rate 10":         "--rate: \"10\" has no unit",
		"flows -n -1":            "negative",
		"top -i 0s":              "too short",
	} {
		contains(t, acnsd(t, 1, strings.Fields(args)...), want)
	}
}

func TestWhatPackagesAreMadeFrom(t *testing.T) {
	contains(t, acnsd(t, 0, "--version"), "acnsd devel")
	contains(t, acnsd(t, 0, "completion", "bash"), "__start_acnsd")
	dir := filepath.Join(t.TempDir(), "man8")
	acnsd(t, 0, "man", dir)
	page, err := os.ReadFile(filepath.Clean(filepath.Join(dir, "acnsd.8")))
	must(t, err)
	contains(t, string(page), "SIGHUP", "watch-only", "acnsd-check(8)")
}

func TestFlagsGoBeforeVariablesAndBothBeforeTheFile(t *testing.T) {
	t.Setenv("ACNS_RATE", "2mbit")
	t.Setenv("ACNS_DOWNLOAD", "3mbit")
	t.Setenv("ACNS_LAW", "paper")
	f := startFixture(t, "law: share", "--rate", "4mbit")
	contains(t, acnsd(t, 0, "check", "--file-only", "-c", f.file, "--rate", "4mbit"), "wan: shape to 4 Mbit/s", "download: shape to 3 Mbit/s")
	contains(t, acnsd(t, 0, "check", "--file-only", "-c", f.file, "--rate", "auto"), "wan: follow the link's rate, up to 10 Gbit/s")
	if state := f.reload(t); state.Law != "paper" || f.cfg.Bottlenecks[0].Rate != 4e6/8 {
		t.Errorf("a reload gave %+v", f.cfg)
	}
	t.Setenv("ACNS_DOWNLOAD", "3")
	contains(t, acnsd(t, 1, "-c", f.file, "--rate", "4"), `ACNS_DOWNLOAD: "3" has no unit`, `--rate: "4" has no unit`)
}
