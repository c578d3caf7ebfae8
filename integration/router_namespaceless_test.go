package integration

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"unicode"

	"golang.org/x/sys/unix"

	"acns/internal/lab/daemon"
	"acns/internal/lab/network"
	"acns/internal/status/control"
)

// routerWithProc prepares an acnsd whose /proc holds only what fill puts there. The
// whole one is in another directory.
func routerWithProc(t *testing.T, ns *network.Namespace, config string, fill func(proc, whole string)) *daemon.Daemon {
	t.Helper()
	d := newDaemon(t, ns, daemon.Router, config)
	proc, whole, script := t.TempDir(), t.TempDir(), filepath.Join(t.TempDir(), daemon.Router)
	fill(proc, whole)
	shell, err := exec.LookPath("sh")
	must(t, err)
	text := fmt.Sprintf(`exec unshare --mount sh -ec 'mount --rbind /proc "$0"; mount --bind "$1" /proc; shift; exec "$@"' %q %q %q "$@"`, whole, proc, d.Binary)
	syscall.ForkLock.RLock() // a child that inherited the open file would make it busy
	err = os.WriteFile(script, []byte("#!"+shell+"\n"+text+"\n"), 0o700)
	syscall.ForkLock.RUnlock()
	must(t, err)
	d.Binary = script
	return d
}

// withoutNamespaces fills a /proc as a kernel does whose only namespaces are those of mounts.
func withoutNamespaces(t *testing.T) func(proc, whole string) {
	return func(proc, whole string) {
		link := func(dir string, but ...string) {
			entries, err := os.ReadDir(filepath.Join("/proc", dir))
			must(t, errors.Join(err, os.MkdirAll(filepath.Join(proc, dir), 0o755)))
			for _, e := range entries {
				if name := e.Name(); !slices.Contains(but, name) && !unicode.IsDigit(rune(name[0])) {
					must(t, os.Symlink(filepath.Join(whole, dir, name), filepath.Join(proc, dir, name)))
				}
			}
		}
		link(".", "self", "thread-self")
		for _, process := range []string{"self", "thread-self"} {
			link(process, "ns", "task", "uid_map", "gid_map")
			link(process+"/ns", "net", "user", "pid", "pid_for_children", "ipc", "uts", "cgroup", "time", "time_for_children")
		}
	}
}

func TestRouterNeedsNoNetworkNamespaces(t *testing.T) {
	t.Parallel()
	eachDataplane(t, func(t *testing.T, dataplane string) {
		ns, _, _ := loneWAN(t)
		feedTool(t, ns, "tc -batch -", rigUserTBF)
		before := describeQdiscs(t, ns)
		d := routerWithProc(t, ns, rigBothWays+"dataplane: "+dataplane, withoutNamespaces(t))
		if out, err := runByShell(t, d, `exec "$@"`, "check"); err != nil {
			t.Errorf("check gives %v:\n%s", err, out)
		}
		startDaemon(t, d)
		s, err := control.Client{Path: d.Control}.Router(t.Context())
		must(t, err)
		for _, b := range s.Bottlenecks {
			if b.Problem+b.NoSteering+b.NoExpress != "" {
				t.Errorf("the status is %+v", b)
			}
		}
		d.Kill()
		startDaemon(t, d)
		must(t, d.Stop())
		if after := describeQdiscs(t, ns); after != before {
			t.Errorf("before acnsd:\n%s\nafter a crash and another run:\n%s", before, after)
		}
	})
}

func TestCheckAndStartBothMissProc(t *testing.T) {
	t.Parallel()
	ns, _, _ := loneWAN(t)
	d := routerWithProc(t, ns, rigShaped, func(string, string) {})
	for _, command := range [][]string{{"check"}, nil} {
		if out, err := runByShell(t, d, `exec "$@"`, command...); err == nil || !strings.Contains(out, "is /proc mounted?") {
			t.Errorf("acnsd %v gives %v:\n%s", command, err, out)
		}
	}
}

// The file's name and its content are those of release 02b1c8c.
func TestRouterRestoresWhatAReleaseSaved(t *testing.T) {
	t.Parallel()
	ns, _, link := loneWAN(t)
	var inode unix.Stat_t
	must(t, unix.Fstat(ns.FD(), &inode))
	d := newDaemon(t, ns, daemon.Router, rigShaped)
	file := filepath.Join(filepath.Dir(d.Control), fmt.Sprintf("qdisc-%d-%d.json", inode.Ino, link.Index))
	must(t, os.WriteFile(file, []byte(`{"version":1,"nodes":[{"kind":"pfifo","handle":458752,"parent":4294967295}]}`), 0o600))
	feedTool(t, ns, "tc qdisc add dev wan root handle ac5d: tbf rate 10mbit burst 4000 limit 125000")
	startDaemon(t, d)
	must(t, d.Stop())
	if after := describeQdiscs(t, ns); !strings.Contains(after, "qdisc pfifo 7:") {
		t.Errorf("the interface has:\n%s", after)
	}
}
