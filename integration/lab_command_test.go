package integration

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"acns/internal/lab/result"
	"acns/internal/lab/timed"
)

// acnslabCommand returns a run of acnslab, and the directory that it gets for
// its temporary files.
func acnslabCommand(t *testing.T, args ...string) (*exec.Cmd, string) {
	t.Helper()
	binaryPath(t, "acnsd")
	binaryPath(t, "acns-agent")
	tmp, err := os.MkdirTemp("", "lab") // t.TempDir is too long for a socket's path
	must(t, err)
	closeAtEnd(t, func() error { return os.RemoveAll(tmp) })
	cmd := exec.CommandContext(t.Context(), binaryPath(t, "acnslab"), args...)
	cmd.Env = append(os.Environ(), "TMPDIR="+tmp)
	return cmd, tmp
}

// processState returns a process's state letter and parent, or "" if it is gone.
func processState(pid int) (state string, parent int) {
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	if err != nil {
		return "", 0
	}
	fields := strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:]))
	parent, _ = strconv.Atoi(fields[1])
	return fields[0], parent
}

func childrenOf(t *testing.T, pid int) []int {
	t.Helper()
	entries, err := os.ReadDir("/proc")
	must(t, err)
	var children []int
	for _, e := range entries {
		if id, err := strconv.Atoi(e.Name()); err == nil {
			if _, parent := processState(id); parent == pid {
				children = append(children, id)
			}
		}
	}
	return children
}

func TestDemoShowsItsRunsSideBySide(t *testing.T) {
	t.Parallel()
	timed.Mark(t)
	requireRoot(t)
	cmd, _ := acnslabCommand(t, "demo", "--duration", "4s", "--dataplane", defaultDataplane())
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	for _, want := range []string{"without ACNS", "router alone", "with agents", "call", "goodput", "p99", "drops", "share of DSCP 46", "2/4 s"} {
		if !bytes.Contains(out, []byte(want)) {
			t.Errorf("no %q in:\n%s", want, out)
		}
	}
	var without, alone, with float64
	medians := regexp.MustCompile(`median +(\S+ ms +\S+ ms +\S+)`).FindSubmatch(out)
	if medians == nil {
		t.Fatalf("no median delays in:\n%s", out)
	}
	if _, err := fmt.Sscanf(string(medians[1]), "%f ms %f ms %f", &without, &alone, &with); err != nil || max(alone, with) > without/2 {
		t.Errorf("ACNS should at least halve the delay (%v):\n%s", err, out)
	}
}

// The lab's daemons do not take turns to start, so this test runs alone.
func TestLabLeavesNothingBehind(t *testing.T) {
	for name, signal := range map[string]syscall.Signal{"ctrl-c": syscall.SIGINT, "kill": syscall.SIGKILL} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			requireRoot(t)
			cmd, tmp := acnslabCommand(t, "demo", "--duration", "3s")
			stderr, err := cmd.StderrPipe()
			must(t, err)
			must(t, cmd.Start())
			lines := bufio.NewScanner(stderr)
			for lines.Scan() {
				if strings.Contains(lines.Text(), "demo/with ") {
					break
				}
			}
			children := childrenOf(t, cmd.Process.Pid)
			must(t, cmd.Process.Signal(signal))
			rest, err := io.ReadAll(stderr)
			must(t, err)
			if cmd.Wait() == nil {
				t.Error("a run that was cut short exited with status 0")
			}
			if len(children) < 3 {
				t.Fatalf("found the children %v, want acnsd and two agents at least\n%s%s", children, lines.Text(), rest)
			}
			// The namespaces have no names, so they end with these processes.
			for _, pid := range children {
				eventually(t, 5*time.Second, fmt.Sprintf("child %d ends", pid), func() bool {
					state, _ := processState(pid)
					return state == "" || state == "Z"
				})
			}
			if signal == syscall.SIGINT {
				left, err := os.ReadDir(tmp)
				if err != nil || len(left) > 0 || !bytes.Contains(rest, []byte("interrupted")) {
					t.Errorf("left the files %v (%v), and said: %s", left, err, rest)
				}
			}
		})
	}
}

func TestLabWithoutRootSaysSo(t *testing.T) {
	t.Parallel()
	requireRoot(t)
	const nobody = 65534
	cmd, tmp := acnslabCommand(t, "demo")
	cmd.Path, cmd.Dir = publicBinary(t, "acnslab"), tmp
	must(t, os.Chmod(tmp, 0o755))
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
	out, err := cmd.CombinedOutput()
	if err == nil || !bytes.Contains(out, []byte("needs root")) || !bytes.Contains(out, []byte("sudo")) {
		t.Errorf("got %v and %q, want a failure that names root and sudo", err, out)
	}
}

func TestRunWritesResultsAndJudgesTargets(t *testing.T) {
	t.Parallel()
	timed.Mark(t)
	requireRoot(t)
	dir := t.TempDir()
	file := filepath.Join(dir, "mine.yaml")
	must(t, os.WriteFile(file, []byte(`version: 1
duration: 3s
warmup: 1s
queue: fifo
link: {rate: 4mbit, rtt: 10ms, buffer: 20kB, changes: {at: 2s, rate: 2mbit}}
flows:
  - {name: bulk, variant: reno}
  - {name: short, variant: reno, size: 10kB, count: 2, every: 200ms}
  - {name: long, variant: reno, size: 1GB}
targets:
  - {metric: utilization, min: 0.5}
  - {metric: goodput, min: 100}
`), 0o600))
	cmd, _ := acnslabCommand(t, "run", file, "--out", dir, "--pcap", "--strict")
	out, err := cmd.CombinedOutput()
	if err == nil || !bytes.Contains(out, []byte("1 of 2 targets met")) {
		t.Fatalf("--strict must fail on the one missed target, got %v:\n%s", err, out)
	}
	r, err := result.Read(filepath.Join(dir, "mine.json"))
	must(t, err)
	c := r.Case("fifo")
	if rates := c.Series.RateMbps; rates[0] != 4 || rates[len(rates)-1] != 2 || c.Summary.GoodputMbps > 3.6 {
		t.Errorf("the rate did not change: goodput %g, rates %v", c.Summary.GoodputMbps, rates)
	}
	if short, long := c.Flows[1], c.Flows[3]; short.Bytes != 10_000 || short.CompletionMS < 20 || short.Unfinished || !long.Unfinished {
		t.Errorf("wrong account of the transfers:\n%+v\n%+v", short, long)
	}
	for _, name := range []string{"mine.html", "mine.fifo.pcap"} {
		if info, err := os.Stat(filepath.Join(dir, name)); err != nil || info.Size() < 5000 {
			t.Errorf("%s is missing or nearly empty (%v)", name, err)
		}
	}
}
