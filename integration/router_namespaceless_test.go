package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"acns/internal/lab/daemon"
	"acns/internal/lab/network"
	"acns/internal/status/control"
)

// withoutProc is a script that hides /proc, and keeps the real one in $real.
const withoutProc = `
	real=$(dirname "$0")/proc
	mkdir -p "$real"
	mount -t proc proc "$real"
	mount -t tmpfs tmpfs /proc
`

// withoutNamespaces shows /proc as a kernel does whose only namespaces are those of mounts.
// A program can enter or name another only by these files, so none is left to find.
const withoutNamespaces = withoutProc + `
	for entry in "$real"/[a-z]*; do ln -s "$entry" /proc; done
	for process in self thread-self; do
		rm /proc/$process
		mkdir -p /proc/$process/ns
		ln -s "$real/$process/ns/mnt" /proc/$process/ns
		for entry in "$real/$process"/*; do
			case ${entry##*/} in ns | task | uid_map | gid_map) ;; *) ln -s "$entry" /proc/$process ;; esac
		done
	done
`

// routerBehind prepares an acnsd that runs after a script, with mounts of its own.
func routerBehind(t *testing.T, ns *network.Namespace, script, config string) *daemon.Daemon {
	t.Helper()
	d := newDaemon(t, ns, daemon.Router, config)
	file := filepath.Join(t.TempDir(), "script")
	syscall.ForkLock.RLock() // a child that inherited the open file would make it busy
	err := os.WriteFile(file, fmt.Appendf(nil, "#!/usr/bin/env -S unshare --mount sh -e\n%s\nexec '%s' \"$@\"\n", script, d.Binary), 0o700)
	syscall.ForkLock.RUnlock()
	must(t, err)
	d.Binary = file
	return d
}

func TestRouterNeedsNoNetworkNamespaces(t *testing.T) {
	t.Parallel()
	eachDataplane(t, func(t *testing.T, dataplane string) {
		ns, _, _ := loneWAN(t)
		feedTool(t, ns, "tc -batch -", rigUserTBF)
		before := describeQdiscs(t, ns)
		d := routerBehind(t, ns, withoutNamespaces, rigBothWays+"dataplane: "+dataplane)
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
	d := routerBehind(t, ns, withoutProc, rigShaped)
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
