package integration

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"acns/internal/lab/capture"
	"acns/internal/lab/daemon"
	"acns/internal/lab/network"
	"acns/internal/lab/timed"
	"acns/internal/lab/traffic"
	"acns/marker"
)

// mbit is one megabit a second.
const mbit marker.Rate = 125_000

// buildDir holds the binaries that the tests build.
var buildDir string

func TestMain(m *testing.M) {
	// The tests mostly wait for slow links, so more run at once than there are
	// cores, unless -parallel says otherwise. A rig under load takes up to 0.4 of a
	// slow core, so four would leave two cores little idle time, and their delays would show it.
	err := flag.Set("test.parallel", "3")
	if err == nil {
		buildDir, err = os.MkdirTemp("", "acns-test-")
	}
	if err == nil {
		err = os.Chmod(buildDir, 0o755) // some tests run the binaries as another user
	}
	if err == nil {
		err = os.Setenv(daemon.RunDirectory, filepath.Join(buildDir, "run")) // for what killed agents leave
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	status := timed.CheckLeaks(os.Stdout, m.Run())
	_ = os.RemoveAll(buildDir)
	os.Exit(status)
}

// skipOrFail skips a test that this machine cannot run. In CI that is a failure.
func skipOrFail(t testing.TB, reason string) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatal(reason)
	}
	t.Skip(reason)
}

func requireRoot(t testing.TB) {
	t.Helper()
	if os.Geteuid() != 0 {
		skipOrFail(t, "this test needs root, to create network namespaces")
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func builder(name string) func() error {
	return sync.OnceValue(func() error {
		cmd := exec.CommandContext(context.Background(), "go", "build", "-buildvcs=false", "-o", buildDir, "acns/cmd/"+name)
		cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
		if out, err := cmd.CombinedOutput(); err != nil {
			return fmt.Errorf("build %s: %w\n%s", name, err, out)
		}
		return nil
	})
}

var builders = map[string]func() error{
	daemon.Router: builder(daemon.Router), daemon.Agent: builder(daemon.Agent), "acnslab": builder("acnslab"),
}

// binaryPath returns the path of acnsd, acns-agent or acnslab, which it builds
// on first use. All three share a directory.
func binaryPath(t testing.TB, name string) string {
	t.Helper()
	if dir := os.Getenv("ACNS_BIN_DIR"); dir != "" {
		return filepath.Join(dir, name)
	}
	must(t, builders[name]())
	return filepath.Join(buildDir, name)
}

// publicBinary returns a copy of a binary that any user can run. The original
// may lie in a private home directory.
func publicBinary(t testing.TB, name string) string {
	t.Helper()
	program, err := os.ReadFile(binaryPath(t, name))
	must(t, err)
	dir, err := os.MkdirTemp(buildDir, "public-")
	must(t, err)
	closeAtEnd(t, func() error { return os.RemoveAll(dir) })
	path := filepath.Join(dir, name)
	syscall.ForkLock.RLock() // a child that inherited the open file would make it busy
	err = os.WriteFile(path, program, 0o700)
	syscall.ForkLock.RUnlock()
	must(t, errors.Join(err, os.Chmod(dir, 0o755), os.Chmod(path, 0o755)))
	return path
}

func defaultDataplane() string { return cmp.Or(os.Getenv("ACNS_TEST_DATAPLANE"), "nfqueue") }

// eachDataplane runs a parallel subtest for each dataplane.
func eachDataplane(t *testing.T, test func(t *testing.T, dataplane string)) {
	t.Helper()
	for _, dataplane := range []string{"nfqueue", "ebpf"} {
		t.Run(dataplane, func(t *testing.T) {
			t.Parallel()
			test(t, dataplane)
		})
	}
}

// closeAtEnd closes something when the test ends, and fails the test if that does.
func closeAtEnd(t testing.TB, closeIt func() error) {
	t.Helper()
	t.Cleanup(func() {
		if err := closeIt(); err != nil {
			t.Error(err)
		}
	})
}

// newNamespace returns an empty namespace that lasts as long as the test.
func newNamespace(t testing.TB, name string) *network.Namespace {
	t.Helper()
	requireRoot(t)
	ns, err := network.NewNamespace(name)
	must(t, err)
	closeAtEnd(t, ns.Close)
	return ns
}

// newPath returns a network that lasts as long as the test.
func newPath(t testing.TB, cfg network.PathConfig) *network.Path {
	t.Helper()
	requireRoot(t)
	p, err := network.NewPath(cfg)
	must(t, err)
	closeAtEnd(t, p.Close)
	return p
}

// newDaemon prepares a daemon without starting it. When the test ends, the
// daemon must stop cleanly unless the test has stopped or killed it.
func newDaemon(t testing.TB, ns *network.Namespace, name, config string) *daemon.Daemon {
	t.Helper()
	d, err := daemon.New(ns, binaryPath(t, name), config)
	must(t, err)
	closeAtEnd(t, func() error {
		err := d.Stop()
		if t.Failed() {
			t.Logf("log of %s on %s:\n%s", name, ns.Name(), d.Log())
		}
		return errors.Join(err, d.Close())
	})
	return d
}

// runByShell runs a daemon's command line to its end by a shell command, in
// which "$@" is that line, and returns what it printed.
func runByShell(t testing.TB, d *daemon.Daemon, shell string, args ...string) (string, error) {
	line := append([]string{"20", "sh", "-c", shell, "sh", d.Binary, "--config", d.ConfigPath}, args...)
	return d.NS.Run(exec.CommandContext(t.Context(), "timeout", line...))
}

// withDescriptors returns a command for runByShell that limits the open files.
func withDescriptors(limit int) string { return fmt.Sprintf(`ulimit -n %d; exec "$@"`, limit) }

// shapeWAN returns the least router config: shape the WAN side to a rate.
func shapeWAN(rate string) string {
	return "bottlenecks:\n  - interface: wan\n    rate: " + rate + "\n"
}

// startRouter starts acnsd, on the default dataplane unless config names one.
func startRouter(t testing.TB, ns *network.Namespace, config string) *daemon.Daemon {
	t.Helper()
	if !regexp.MustCompile(`(?m)^dataplane:`).MatchString(config) {
		config += "\ndataplane: " + defaultDataplane()
	}
	d := newDaemon(t, ns, daemon.Router, config)
	startDaemon(t, d)
	return d
}

// startAgent starts acns-agent. An empty config gives the defaults.
func startAgent(t testing.TB, ns *network.Namespace, config string) *daemon.Daemon {
	t.Helper()
	d := newDaemon(t, ns, daemon.Agent, config)
	startDaemon(t, d)
	return d
}

// upload returns the ends of traffic from the path's first client to its server.
func upload(p *network.Path) traffic.Ends { return traffic.Ends{Client: p.Client, Server: p.Server} }

// startTCP starts a transfer. The test fails if it breaks or is corrupted.
func startTCP(t testing.TB, cfg traffic.TCP) *traffic.Transfer {
	t.Helper()
	// No transfer of a test lasts this long, so one that hangs ends with an error.
	ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
	t.Cleanup(cancel)
	tr, err := traffic.StartTCP(ctx, cfg)
	must(t, err)
	closeAtEnd(t, tr.Close)
	return tr
}

// transferAll runs a sized transfer to its end and returns how long it took.
func transferAll(t testing.TB, cfg traffic.TCP) time.Duration {
	t.Helper()
	elapsed, err := startTCP(t, cfg).Wait()
	must(t, err)
	return elapsed
}

// goodputOver watches a transfer for a while and returns its Mbit/s.
func goodputOver(tr *traffic.Transfer, d time.Duration) float64 {
	start, before := time.Now(), tr.Received()
	time.Sleep(d)
	return megabits(tr.Received()-before, time.Since(start))
}

// megabits returns the Mbit/s of so many bytes in a time.
func megabits(bytes int64, took time.Duration) float64 {
	return float64(bytes) * 8 / 1e6 / took.Seconds()
}

// startUDP starts a stream that lasts as long as the test.
func startUDP(t testing.TB, cfg traffic.UDP) *traffic.Stream {
	t.Helper()
	s, err := traffic.StartUDP(t.Context(), cfg)
	must(t, err)
	t.Cleanup(s.Close)
	return s
}

// medianRTTOver watches a transfer's sender for a while. Its RTT shows the bulk
// lane's queue, which a probe would pass.
func medianRTTOver(tr *traffic.Transfer, d time.Duration) time.Duration {
	rtts := make([]time.Duration, 21)
	for i := range rtts {
		time.Sleep(d / time.Duration(len(rtts)))
		rtts[i] = tr.Info().RTT
	}
	return median(rtts)
}

func median(times []time.Duration) time.Duration {
	return slices.Sorted(slices.Values(times))[len(times)/2]
}

// medianDelayOver watches a stream for a while and returns its median one-way
// delay, which includes half the path's RTT. Without arrivals it returns d.
func medianDelayOver(s *traffic.Stream, d time.Duration) time.Duration {
	start := time.Now()
	time.Sleep(d)
	arrivals := s.Arrivals(start)
	if len(arrivals) == 0 {
		return d
	}
	slices.SortFunc(arrivals, func(a, b traffic.Arrival) int { return cmp.Compare(a.Delay, b.Delay) })
	return arrivals[len(arrivals)/2].Delay
}

// startCapture records a port's packets until the returned function is called.
func startCapture(t testing.TB, port network.Port) (stop func() []capture.Packet) {
	t.Helper()
	c, err := capture.Start(port)
	must(t, err)
	t.Cleanup(func() { _, _ = c.Stop() })
	return func() []capture.Packet {
		t.Helper()
		packets, err := c.Stop()
		must(t, err)
		return packets
	}
}
