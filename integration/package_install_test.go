//go:build packaging

package integration

import (
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
)

// These tests need the packages in dist/, and they compile, so they run by
// themselves: make test-package.

// installedDemo runs the demo by its name on PATH, away from the checkout.
const installedDemo = "cd / && acnslab demo --duration 5s"

func wantDemoOutput(t *testing.T, out string) {
	t.Helper()
	if !regexp.MustCompile(`(?im)^\s*goodput.*\s[1-9][\d.]*\s.*\s[1-9][\d.]*`).MatchString(out) {
		t.Errorf("the demo printed no goodput for both runs:\n%s", out)
	}
}

// inPrivateMounts runs a shell script in dir, in a mount namespace of its own.
func inPrivateMounts(t *testing.T, dir, script string, env ...string) string {
	t.Helper()
	requireRoot(t)
	checkout, err := filepath.Abs("..")
	must(t, err)
	cmd := exec.CommandContext(t.Context(), "sh", "-eux", "-c", script)
	cmd.Dir = dir
	cmd.Env = append(append(os.Environ(), "ACNS_BIN_DIR=", "CHECKOUT="+checkout, "SCRATCH="+dir), env...)
	// Go makes the new namespace's mounts private, so none reaches the machine.
	cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	return string(out)
}

func TestInstalledPackagesRunTheDemo(t *testing.T) {
	// Overlays take what dpkg writes, and an empty /run hides systemd from the
	// packages' scripts.
	out := inPrivateMounts(t, t.TempDir(), `
		debs=$(ls "$CHECKOUT"/dist/*_"$(dpkg --print-architecture)".deb)
		mount -t tmpfs tmpfs "$SCRATCH"
		echo "$debs" | xargs -d '\n' cp -t "$SCRATCH"
		for dir in /etc /usr /var/lib/dpkg /var/cache /var/log; do
			mkdir -p "$SCRATCH/upper$dir" "$SCRATCH/work$dir"
			mount -t overlay -o "lowerdir=$dir,upperdir=$SCRATCH/upper$dir,workdir=$SCRATCH/work$dir" overlay $dir
		done
		mount -t tmpfs tmpfs /run
		mount -t tmpfs tmpfs "$CHECKOUT"

		dpkg --no-triggers --path-include '/usr/share/*' --install "$SCRATCH"/*.deb
		getent passwd acns
		test -d /etc/acns
		test -z "$(find /etc/systemd -name 'acns*')"
		for program in acnsd acns-agent acnslab; do
			$program --version | grep -F "$(dpkg-query --show --showformat '${Version}' $program)"
			zcat /usr/share/man/man8/$program.8.gz | grep -q '^.TH'
			grep -q "^==== golang.org/x/sys" /usr/share/doc/$program/copyright
			bash -n /usr/share/bash-completion/completions/$program
		done
		for program in acnsd acns-agent; do
			grep "^ExecStart=$(command -v $program) " /usr/lib/systemd/system/$program.service
		done
		test -s /usr/share/acns/wireshark/acns.lua
		`+installedDemo+`

		dpkg --no-triggers --purge acnslab acnsd acns-agent
		test -z "$(find "$SCRATCH/upper/usr" "$SCRATCH/upper/etc" ! -type c -name '*acns*')"
	`, "PATH=/usr/sbin:/usr/bin:/sbin:/bin")
	wantDemoOutput(t, out)
}

// The clone holds what is committed, which is what a user would get.
func TestInstalledCloneRunsTheDemo(t *testing.T) {
	dir := t.TempDir()
	out := inPrivateMounts(t, dir, `
		git clone --quiet "file://$CHECKOUT" clone
		make -C clone install PREFIX="$SCRATCH/prefix"
		grep "^ExecStart=$SCRATCH/prefix/sbin/acnsd " prefix/lib/systemd/system/acnsd.service
		make -C clone install PREFIX=/opt/acns DESTDIR="$SCRATCH/staged"
		grep '^ExecStart=/opt/acns/sbin/acnsd ' staged/opt/acns/lib/systemd/system/acnsd.service
		make -C clone uninstall PREFIX=/opt/acns DESTDIR="$SCRATCH/staged"
		test -z "$(git -C clone status --porcelain)"
		make -C clone clean

		(PATH=$SCRATCH/prefix/bin; `+installedDemo+`)
		make -C clone uninstall PREFIX="$SCRATCH/prefix"
		rm -r clone
	`)
	wantDemoOutput(t, out)
	must(t, filepath.WalkDir(dir, func(path string, d fs.DirEntry, err error) error {
		if err == nil && (!d.IsDir() || strings.HasPrefix(d.Name(), "acns") && !strings.HasSuffix(path, "/opt/acns")) {
			t.Errorf("make uninstall left %s", path)
		}
		return err
	}))
}
