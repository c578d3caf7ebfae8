package vm

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
)

const imagePrefix = "vmlinuz-"

// metaPackages name a current kernel: the first in Debian 12, whose default
// kernel is too old for the agent, the second in later releases.
var metaPackages = []string{"linux-image-6.12-amd64", "linux-image-amd64"}

// Kernel is a kernel to boot.
type Kernel struct {
	Release string // as uname prints it
	Image   string
	Modules string // the directory of its modules
}

// OpenKernel returns the kernel whose image is at path, or the one that
// [Fetch] stored if path is empty. The image must lie as a package unpacks it:
// ROOT/boot/vmlinuz-RELEASE, with its modules in ROOT/lib/modules/RELEASE or
// ROOT/usr/lib/modules/RELEASE.
func OpenKernel(path string) (Kernel, error) {
	if path == "" {
		dir, err := cacheDir()
		if err != nil {
			return Kernel{}, err
		}
		if path = imageIn(dir); path == "" {
			return Kernel{}, fmt.Errorf("no kernel for the virtual machine in %s: run `acnslab vm fetch`, or name one with --kernel", dir)
		}
	}
	image, err := filepath.Abs(path)
	if err != nil {
		return Kernel{}, err
	}
	if _, err := os.Stat(image); err != nil {
		return Kernel{}, fmt.Errorf("kernel image: %w", err)
	}
	release, ok := strings.CutPrefix(filepath.Base(image), imagePrefix)
	if !ok {
		return Kernel{}, fmt.Errorf("kernel image %s: its name must be %sRELEASE, which tells where its modules are", path, imagePrefix)
	}
	root := filepath.Dir(filepath.Dir(image))
	places := []string{filepath.Join(root, "lib/modules", release), filepath.Join(root, "usr/lib/modules", release)}
	for _, modules := range places {
		if _, err := os.Stat(modules); err == nil {
			return Kernel{Release: release, Image: image, Modules: modules}, nil
		}
	}
	return Kernel{}, fmt.Errorf("kernel image %s: its modules are in neither %s", path, strings.Join(places, " nor "))
}

func cacheDir() (string, error) {
	dir, err := os.UserCacheDir()
	if err != nil {
		return "", fmt.Errorf("find a place for the virtual machine's kernel: %w", err)
	}
	return filepath.Join(dir, "acns", "kernel"), nil
}

// imageIn returns the kernel image under root, or "" if there is none.
func imageIn(root string) string {
	entries, _ := os.ReadDir(filepath.Join(root, "boot")) // unreadable is as good as empty
	for _, e := range entries {
		if strings.HasPrefix(e.Name(), imagePrefix) {
			return filepath.Join(root, "boot", e.Name())
		}
	}
	return ""
}

// Fetch downloads Debian's kernel with apt and unpacks it into the user's
// cache, unless one is there. It installs nothing and needs no root.
func Fetch(ctx context.Context, progress io.Writer) (Kernel, error) {
	if k, err := OpenKernel(""); err == nil {
		return k, nil
	}
	dir, err := cacheDir()
	if err != nil {
		return Kernel{}, err
	}
	name, err := kernelPackage(ctx)
	if err != nil {
		return Kernel{}, err
	}
	if err := os.MkdirAll(filepath.Dir(dir), 0o750); err != nil {
		return Kernel{}, err
	}
	work, err := os.MkdirTemp(filepath.Dir(dir), "fetch-")
	if err != nil {
		return Kernel{}, err
	}
	defer os.RemoveAll(work)

	fmt.Fprintf(progress, "Downloading %s\n", name)
	if _, err := output(ctx, work, "apt-get", "download", name); err != nil {
		return Kernel{}, fmt.Errorf("%w\nif the package is gone from the mirror, run `apt-get update`", err)
	}
	files, err := os.ReadDir(work)
	if err != nil || len(files) != 1 {
		return Kernel{}, errors.Join(fmt.Errorf("apt-get left %d files for %s, not one", len(files), name), err)
	}
	if _, err := output(ctx, work, "dpkg-deb", "--extract", files[0].Name(), "root"); err != nil {
		return Kernel{}, err
	}
	// The cache appears whole or not at all.
	if err := errors.Join(os.RemoveAll(dir), os.Rename(filepath.Join(work, "root"), dir)); err != nil {
		return Kernel{}, err
	}
	return OpenKernel("")
}

var imageDependency = regexp.MustCompile(`Depends: (linux-image-\S+)`)

func kernelPackage(ctx context.Context) (string, error) {
	for _, meta := range metaPackages {
		text, _ := output(ctx, "", "apt-cache", "depends", meta) // fails where the package is unknown
		if m := imageDependency.FindStringSubmatch(text); m != nil {
			return m[1], nil
		}
	}
	if ctx.Err() != nil {
		return "", context.Cause(ctx)
	}
	return "", fmt.Errorf("apt knows neither %s: on Debian run `apt-get update`; elsewhere name a kernel with --kernel",
		strings.Join(metaPackages, " nor "))
}

// output runs one of the host's programs in dir.
func output(ctx context.Context, dir string, args ...string) (string, error) {
	cmd := exec.CommandContext(ctx, args[0], args[1:]...)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), "LC_ALL=C")
	var complaints strings.Builder
	cmd.Stderr = &complaints
	text, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s: %w: %s", strings.Join(args, " "), err, strings.TrimSpace(complaints.String()))
	}
	return string(text), nil
}
