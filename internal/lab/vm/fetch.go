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
	"slices"
	"strings"
)

// Debian's kernels, as [Find] names them.
const (
	stable = "stable"
	newest = "newest"
)

// metaPackages name a current kernel: the first in Debian 12, whose default
// kernel is too old for the agent, the second in later releases and backports.
var metaPackages = []string{"linux-image-6.12-amd64", "linux-image-amd64"}

// Find returns Debian's "stable" kernel, which is also the default, the "newest"
// of its backports, or the kernel whose image is at the path given. Debian's are
// unpacked into the user's cache on first use, which installs nothing and needs
// no root.
func Find(ctx context.Context, name string, progress io.Writer) (Kernel, error) {
	var folder string
	switch name {
	case "", stable:
		folder = "kernel"
	case newest:
		folder = "kernel-newest"
	default:
		if _, err := os.Stat(name); err != nil {
			return Kernel{}, fmt.Errorf("kernel %q is not %s, %s or an image: %w", name, stable, newest, err)
		}
		return OpenKernel(name)
	}
	cache, err := os.UserCacheDir()
	if err != nil {
		return Kernel{}, fmt.Errorf("find a place for the virtual machine's kernel: %w", err)
	}
	root := filepath.Join(cache, "acns", folder)
	if imageIn(root) == "" {
		if err := fetch(ctx, root, name == newest, progress); err != nil {
			return Kernel{}, err
		}
	}
	return OpenKernel(imageIn(root))
}

// imageIn returns the kernel image under root, or "" if there is none.
func imageIn(root string) string {
	for _, pattern := range []string{"boot/" + imagePrefix + "*", "usr/lib/modules/*/vmlinuz"} {
		if found, _ := filepath.Glob(filepath.Join(root, pattern)); len(found) > 0 {
			return found[0]
		}
	}
	return ""
}

// fetch unpacks a kernel's packages into root, which appears whole or not at all.
func fetch(ctx context.Context, root string, backports bool, progress io.Writer) error {
	if err := os.MkdirAll(filepath.Dir(root), 0o750); err != nil {
		return err
	}
	work, err := os.MkdirTemp(filepath.Dir(root), "fetch-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(work)

	a := apt{dir: work}
	if backports {
		if err := a.useBackports(ctx); err != nil {
			return err
		}
	}
	names, err := a.kernelPackages(ctx)
	if err != nil {
		return err
	}
	fmt.Fprintf(progress, "Downloading %s\n", strings.Join(names, ", "))
	if _, err := a.run(ctx, "apt-get", append([]string{"download"}, names...)...); err != nil {
		return fmt.Errorf("%w\nif the package is gone from the mirror, run `apt-get update`", err)
	}
	packages, err := filepath.Glob(filepath.Join(work, "*.deb"))
	if err != nil {
		return err
	}
	unpacked := filepath.Join(work, "root")
	for _, file := range packages {
		if _, err := output(ctx, work, "dpkg-deb", "--extract", file, unpacked); err != nil {
			return err
		}
	}
	if imageIn(unpacked) == "" {
		return fmt.Errorf("there is no kernel image in %s", strings.Join(names, " or "))
	}
	return errors.Join(os.RemoveAll(root), os.Rename(unpacked, root))
}

// apt runs apt's programs in a scratch directory.
type apt struct {
	dir     string
	options []string
}

func (a *apt) run(ctx context.Context, program string, args ...string) (string, error) {
	return output(ctx, a.dir, slices.Concat([]string{program}, a.options, args)...)
}

// useBackports gives apt lists of its own, with only the backports to Debian's
// stable release, from the mirror that the machine uses.
func (a *apt) useBackports(ctx context.Context) error {
	mirrors, err := a.run(ctx, "apt-get", "indextargets", "--format", "$(REPO_URI)", "Label: Debian")
	if err != nil {
		return err
	}
	mirror, _, _ := strings.Cut(mirrors, "\n")
	if mirror == "" {
		return errors.New("apt knows no mirror of Debian: on Debian run `apt-get update`; elsewhere name an image with --kernel")
	}
	source := "deb [arch=amd64 signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] " + mirror + " stable-backports main\n"
	settings := fmt.Sprintf(`#clear APT::Update::Post-Invoke;
#clear APT::Update::Post-Invoke-Success;
Dir::Etc::SourceList "%[1]s/sources.list";
Dir::Etc::SourceParts "-";
Dir::State::Lists "%[1]s/lists";
Dir::State::Status "/dev/null";
Dir::Cache "%[1]s";
`, a.dir)
	if err := errors.Join(
		os.MkdirAll(filepath.Join(a.dir, "lists/partial"), 0o750),
		os.WriteFile(filepath.Join(a.dir, "sources.list"), []byte(source), 0o600),
		os.WriteFile(filepath.Join(a.dir, "apt.conf"), []byte(settings), 0o600),
	); err != nil {
		return err
	}
	a.options = []string{"-c", filepath.Join(a.dir, "apt.conf")}
	_, err = a.run(ctx, "apt-get", "update", "--error-on=any")
	return err
}

var (
	imageDependency = regexp.MustCompile(`Depends: (linux-image-\S+)`)
	partDependency  = regexp.MustCompile(`Depends: (linux-(?:base|binary|modules)-\S+)`)
)

// kernelPackages names the packages that hold the image and the modules.
func (a *apt) kernelPackages(ctx context.Context) ([]string, error) {
	for _, meta := range metaPackages {
		text, _ := a.run(ctx, "apt-cache", "depends", meta) // fails where the package is unknown
		image := imageDependency.FindStringSubmatch(text)
		if image == nil {
			continue
		}
		text, err := a.run(ctx, "apt-cache", "depends", image[1])
		if err != nil {
			return nil, err
		}
		// Newer kernels are split into parts, and their image package is empty.
		var parts []string
		for _, m := range partDependency.FindAllStringSubmatch(text, -1) {
			parts = append(parts, m[1])
		}
		if parts == nil {
			return image[1:], nil
		}
		return parts, nil
	}
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	return nil, fmt.Errorf("apt knows neither %s: on Debian run `apt-get update`; elsewhere name an image with --kernel",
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
