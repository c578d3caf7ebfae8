package vm

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cavaliergopher/cpio"
	"github.com/ulikunitz/xz"
	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got error %v, want one with %q", err, text)
	}
}

func put(t *testing.T, name string, data []byte) {
	t.Helper()
	must(t, os.MkdirAll(filepath.Dir(name), 0o750))
	must(t, os.WriteFile(name, data, 0o700))
}

// fakeKernel lays out a kernel whose modules have the given .modinfo.
func fakeKernel(t *testing.T, modinfo map[string]string) Kernel {
	t.Helper()
	root := t.TempDir()
	image := filepath.Join(root, "boot/vmlinuz-1.2")
	put(t, image, nil)
	put(t, filepath.Join(root, "lib/modules/1.2/modules.builtin"), []byte("kernel/net/built-in.ko\n"))
	for name, info := range modinfo {
		var packed bytes.Buffer
		w, err := xz.NewWriter(&packed)
		must(t, err)
		_, err = w.Write(objectWithModinfo(t, info))
		must(t, errors.Join(err, w.Close()))
		put(t, filepath.Join(root, "lib/modules/1.2/kernel", name+".ko.xz"), packed.Bytes())
	}
	k, err := OpenKernel(image)
	must(t, err)
	return k
}

// fakePrograms puts scripts first on PATH, and gives the test an empty cache.
func fakePrograms(t *testing.T, scripts map[string]string) {
	t.Helper()
	bin := t.TempDir()
	t.Setenv("XDG_CACHE_HOME", t.TempDir())
	t.Setenv("PATH", bin+":"+os.Getenv("PATH"))
	for name, script := range scripts {
		put(t, filepath.Join(bin, name), []byte("#!/bin/sh\n"+script))
	}
}

func TestFramesCarryOutputAndStatus(t *testing.T) {
	var port, stdout, stderr bytes.Buffer
	f := &framer{port: &port}
	long := bytes.Repeat([]byte{0, 1, '\n', 0xff}, 50_000)
	must(t, errors.Join(f.send(frameStdout, long), f.send(frameStderr, []byte("oh")), f.send(frameExit, []byte{3})))
	whole := port.Bytes()

	status, err := relay(bytes.NewReader(whole), &stdout, &stderr)
	must(t, err)
	if status != 3 || !bytes.Equal(stdout.Bytes(), long) || stderr.String() != "oh" {
		t.Errorf("got status %d, %d bytes of output and %q", status, stdout.Len(), stderr.String())
	}
	for _, cut := range []int{0, 2, 1000, len(whole) - 1} {
		if _, err := relay(bytes.NewReader(whole[:cut]), io.Discard, io.Discard); !errors.Is(err, errNoStatus) {
			t.Errorf("cut at %d: got %v", cut, err)
		}
	}
	_, err = relay(strings.NewReader("\x04\x00\x02no"), io.Discard, io.Discard)
	wantError(t, err, "in the virtual machine: no")
	_, err = relay(strings.NewReader("\x03\x00\x00"), io.Discard, io.Discard)
	wantError(t, err, "bad frame")
}

func TestModulesFollowTheirNeeds(t *testing.T) {
	k := fakeKernel(t, map[string]string{
		"top":         "license=GPL\x00depends=mid-dle,base,built_in\x00",
		"mid-dle":     "depends=base\x00softdep=pre: sum post: unwanted\x00",
		"base":        "depends=\x00",
		"sum_generic": "depends=\x00",
		"unwanted":    "depends=absent\x00",
	})
	modules, err := resolveModules(k.Modules, []string{"top", "base"})
	must(t, err)
	var names []string
	for _, m := range modules {
		names = append(names, m.name)
	}
	if want := []string{"base", "sum_generic", "mid_dle", "top"}; !slices.Equal(names, want) {
		t.Errorf("got %v, want %v", names, want)
	}
	_, err = resolveModules(k.Modules, []string{"unwanted"})
	wantError(t, err, "no module absent")
}

func TestInitramfsHasParentsFirstAndLibraries(t *testing.T) {
	shell, err := exec.LookPath("sh")
	must(t, err)
	data := t.TempDir()
	put(t, filepath.Join(data, "deep/file"), []byte("text"))
	var image bytes.Buffer
	must(t, writeInitramfs(t.Context(), &image, fakeKernel(t, map[string]string{"base": "depends=\x00"}), Job{
		Args: []string{"/usr/bin/sh"}, Programs: []string{shell}, Modules: []string{"base"},
		Files: map[string]string{"/src/data": data},
	}))

	seen := map[string]bool{".": true}
	for r := cpio.NewReader(&image); ; {
		h, err := r.Next()
		if errors.Is(err, io.EOF) {
			break
		}
		must(t, err)
		if seen[h.Name] || !seen[path.Dir(h.Name)] {
			t.Errorf("%s comes twice, or before its directory", h.Name)
		}
		seen[h.Name], seen["libc"] = true, seen["libc"] || strings.Contains(h.Name, "libc.")
	}
	for _, name := range []string{"init", "usr/bin/sh", "libc", "src/data/deep/file", "modules/base.ko", "orders.json"} {
		if !seen[name] {
			t.Errorf("%s is missing", name)
		}
	}
}

func TestOpenKernelSaysWhatIsMissing(t *testing.T) {
	root := t.TempDir()
	put(t, filepath.Join(root, "boot/bzImage"), nil)
	put(t, filepath.Join(root, "boot/vmlinuz-9"), nil)
	for image, want := range map[string]string{
		root + "/absent":         "no such file",
		root + "/boot/bzImage":   "vmlinuz-RELEASE",
		root + "/boot/vmlinuz-9": "lib/modules/9",
	} {
		_, err := OpenKernel(image)
		wantError(t, err, want)
	}
}

// TestRunReportsHowTheGuestEnded puts a script in QEMU's place.
func TestRunReportsHowTheGuestEnded(t *testing.T) {
	k, bin := fakeKernel(t, nil), t.TempDir()
	job := Job{Args: []string{Self}, Timeout: time.Minute}
	search := os.Getenv("PATH")
	t.Setenv("PATH", bin)
	wantError(t, Run(t.Context(), k, job), "qemu-system-x86")

	t.Setenv("PATH", bin+":"+search)
	run := func(script string) error {
		put(t, filepath.Join(bin, boards[AMD64].qemu), []byte("#!/bin/sh\n"+script))
		return Run(t.Context(), k, job)
	}
	must(t, run(`printf '\003\000\001\000'; exec sleep 60`))
	if exit, ok := errors.AsType[*ExitError](run(`printf '\003\000\001\007'`)); !ok || exit.Status != 7 {
		t.Errorf("got %v, want status 7", exit)
	}
	wantError(t, run(`echo Kernel panic >/dev/fd/4`), "Kernel panic")
	job.Timeout = time.Second
	wantError(t, run(`exec sleep 60`), "did not finish within 1s")
}

// TestFindFetchesTheNewestKernelOnce puts scripts in the place of apt and dpkg.
func TestFindFetchesTheNewestKernelOnce(t *testing.T) {
	fakePrograms(t, map[string]string{
		"apt-get": `case "$*" in
			indextargets*) echo http://mirror.example/debian/ ;;
			-c*update*) grep -q 'http://mirror.example/debian/ stable-backports' sources.list ;;
			-c*download\ linux-binary-9\ linux-modules-9) : >kernel.deb ;;
			*) exit 1 ;; esac`,
		"apt-cache": `case $4 in
			linux-image-amd64) echo 'Depends: linux-image-9' ;;
			linux-image-9) printf 'Depends: %s\n' kmod linux-binary-9 linux-modules-9 ;;
			*) exit 100 ;; esac`,
		"dpkg-deb": `mkdir -p "$3/usr/lib/modules/9" && : >"$3/usr/lib/modules/9/vmlinuz"`,
	})
	var progress strings.Builder
	for range 2 {
		k, err := Find(t.Context(), "newest", &progress)
		must(t, err)
		if k.Release != "9" || k.Modules != filepath.Dir(k.Image) {
			t.Errorf("got %+v", k)
		}
	}
	if n := strings.Count(progress.String(), "Downloading"); n != 1 {
		t.Errorf("downloaded %d times", n)
	}
	_, err := Find(t.Context(), "latest", io.Discard)
	wantError(t, err, `"latest" is not stable, newest or an image`)
}

// TestFindFetchesARMsKernelFromTheMachinesSuites puts scripts in the place of apt and dpkg.
func TestFindFetchesARMsKernelFromTheMachinesSuites(t *testing.T) {
	fakePrograms(t, map[string]string{
		"apt-get": `case "$*" in
			indextargets*) printf 'http://mirror.example/ %s\n' old old-security old ;;
			-c*update*) [ "$(grep -c 'arch=armhf.* http://mirror.example/ old' sources.list)" = 2 ] && grep -q 'Architecture "armhf"' apt.conf ;;
			-c*download\ linux-image-9-armmp) : >kernel.deb ;;
			*) exit 1 ;; esac`,
		"apt-cache": `[ "$4" != linux-image-6.12-armmp ] || echo 'Depends: linux-image-9-armmp'`,
		"dpkg-deb":  `mkdir -p "$3/boot" "$3/lib/modules/9" && : >"$3/boot/vmlinuz-9"`,
	})
	k, err := Find(t.Context(), "arm", io.Discard)
	must(t, err)
	if k.Release != "9" || k.Arch != ARM {
		t.Errorf("got %+v", k)
	}
}

// TestFindBuildsMIPSKernelOnlyAsConfigured puts scripts in the place of the build's tools.
func TestFindBuildsMIPSKernelOnlyAsConfigured(t *testing.T) {
	fakePrograms(t, map[string]string{
		"apt-get": "", crossPrefix + "gcc": "", "gcc": "", "flex": "", "bison": "", "bc": "", "xz": "",
		"tar": fmt.Sprintf("printf '%s' | install -D /dev/stdin %s/%s", slowTiming, sourcePackage, timerSource),
		"make": `case "$*" in
			*allnoconfig) grep -v "^$DROPPED=" all.config >.config ;;
			*vmlinux) grep -q __delay arch/mips/*/*.c && touch vmlinux modules.builtin ;;
			*kernelrelease) echo 9 ;; esac`,
	})
	t.Setenv("DROPPED", "CONFIG_BPF_JIT")
	_, err := Find(t.Context(), "mips", io.Discard)
	wantError(t, err, "does not take CONFIG_BPF_JIT=y")

	t.Setenv("DROPPED", "nothing")
	k, err := Find(t.Context(), "mips", io.Discard)
	must(t, err)
	if k.Release != "9" || k.Arch != MIPS {
		t.Errorf("got %+v", k)
	}
}

func TestRunRefusesWhatARouterCannotRun(t *testing.T) {
	fakePrograms(t, map[string]string{boards[MIPS].qemu: ""})
	k, job := fakeKernel(t, nil), Job{Args: []string{Self}, Timeout: time.Minute}
	k.Arch = MIPS
	wantError(t, Run(t.Context(), k, job), "not built for the guest's processor, mips")
	job.MemoryMB = 512
	wantError(t, Run(t.Context(), k, job), "can use 256 MiB of memory, not 512")
}
