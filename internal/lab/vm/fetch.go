package vm

import (
	"cmp"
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

// The kernels that [Find] knows by name, besides those named after an [Arch].
const (
	stable = "stable"
	newest = "newest"
)

// origin is where one of the named kernels comes from.
type origin struct {
	arch   Arch
	folder string // in the cache
	// provide lays the kernel out under root. It may use the directory work.
	provide func(ctx context.Context, work, root string, progress io.Writer) error
}

var origins = map[string]origin{
	stable:        {AMD64, "kernel", debianKernel{flavour: "amd64"}.fetch},
	newest:        {AMD64, "kernel-newest", debianKernel{flavour: "amd64", arch: "amd64", backports: true}.fetch},
	ARM.String():  {ARM, "kernel-arm", debianKernel{flavour: "armmp", arch: "armhf"}.fetch},
	MIPS.String(): {MIPS, mipsFolder(), buildMIPS},
}

// ArchOf returns the processor of the kernel that [Find] returns for name.
func ArchOf(name string) Arch { return origins[name].arch }

// Find returns Debian's "stable" kernel, which is also the default, the "newest"
// of its backports, its kernel for 32-bit "arm", one for "mips" that is built from
// its source, or the kernel whose image is at the path given. The named ones are
// put into the user's cache on first use, which installs nothing and needs no root.
func Find(ctx context.Context, name string, progress io.Writer) (Kernel, error) {
	o, ok := origins[cmp.Or(name, stable)]
	if !ok {
		if _, err := os.Stat(name); err != nil {
			return Kernel{}, fmt.Errorf("kernel %q is not %s, %s or an image, nor %s or %s: %w", name, stable, newest, ARM, MIPS, err)
		}
		return OpenKernel(name)
	}
	cache, err := os.UserCacheDir()
	if err != nil {
		return Kernel{}, fmt.Errorf("find a place for the virtual machine's kernel: %w", err)
	}
	root := filepath.Join(cache, "acns", o.folder)
	if imageIn(root) == "" {
		if err := o.fill(ctx, root, progress); err != nil {
			return Kernel{}, err
		}
	}
	k, err := OpenKernel(imageIn(root))
	k.Arch = o.arch
	return k, err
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

// fill puts the kernel into root, which appears whole or not at all.
func (o origin) fill(ctx context.Context, root string, progress io.Writer) error {
	if err := os.MkdirAll(filepath.Dir(root), 0o750); err != nil {
		return err
	}
	work, err := os.MkdirTemp(filepath.Dir(root), "fetch-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(work)
	staged := filepath.Join(work, "root")
	if err := o.provide(ctx, work, staged, progress); err != nil {
		return err
	}
	return errors.Join(os.RemoveAll(root), os.Rename(staged, root))
}

// debianKernel is one of the kernels that Debian has built.
type debianKernel struct {
	flavour   string // the end of its packages' names
	arch      string // as Debian names it; empty uses the machine's own lists of packages
	backports bool
}

func (d debianKernel) fetch(ctx context.Context, work, root string, progress io.Writer) error {
	a := apt{dir: work}
	if d.arch != "" {
		if err := a.useOwnLists(ctx, d.arch, d.backports); err != nil {
			return err
		}
	}
	names, err := a.kernelPackages(ctx, d.flavour)
	if err != nil {
		return err
	}
	if err := a.unpack(ctx, names, root, progress); err != nil {
		return err
	}
	if imageIn(root) == "" {
		return fmt.Errorf("there is no kernel image in %s", strings.Join(names, " or "))
	}
	return nil
}

// apt runs apt's programs in a scratch directory.
type apt struct {
	dir     string
	options []string
}

func (a *apt) run(ctx context.Context, program string, args ...string) (string, error) {
	return output(ctx, a.dir, slices.Concat([]string{program}, a.options, args)...)
}

// unpack downloads packages, and extracts their files under root.
func (a *apt) unpack(ctx context.Context, names []string, root string, progress io.Writer) error {
	fmt.Fprintf(progress, "Downloading %s\n", strings.Join(names, ", "))
	if _, err := a.run(ctx, "apt-get", append([]string{"download"}, names...)...); err != nil {
		return fmt.Errorf("%w\nif the package is gone from the mirror, run `apt-get update`", err)
	}
	packages, err := filepath.Glob(filepath.Join(a.dir, "*.deb"))
	if err != nil {
		return err
	}
	for _, file := range packages {
		if _, err := output(ctx, a.dir, "dpkg-deb", "--extract", file, root); err != nil {
			return err
		}
	}
	return nil
}

// suites returns, each as a mirror and a name, the parts of Debian that the machine
// uses, or only the backports to the stable release on its mirror.
func (a *apt) suites(ctx context.Context, backports bool) ([]string, error) {
	format, filter := "$(REPO_URI) $(RELEASE)", "Origin: Debian"
	if backports {
		format, filter = "$(REPO_URI)", "Label: Debian"
	}
	text, err := a.run(ctx, "apt-get", "indextargets", "--format", format, filter)
	if err != nil {
		return nil, err
	}
	lines := strings.Split(strings.TrimSpace(text), "\n")
	switch {
	case lines[0] == "":
		return nil, errors.New("apt knows no mirror of Debian: on Debian run `apt-get update`; elsewhere name an image with --kernel")
	case backports:
		return []string{lines[0] + " stable-backports"}, nil
	}
	slices.Sort(lines)
	return slices.Compact(lines), nil
}

// useOwnLists gives apt lists of its own, of one architecture's packages.
func (a *apt) useOwnLists(ctx context.Context, arch string, backports bool) error {
	suites, err := a.suites(ctx, backports)
	if err != nil {
		return err
	}
	var sources []byte
	for _, suite := range suites {
		sources = fmt.Appendf(sources, "deb [arch=%s signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] %s main\n", arch, suite)
	}
	settings := fmt.Sprintf(`#clear APT::Update::Post-Invoke;
#clear APT::Update::Post-Invoke-Success;
Dir::Etc::SourceList "%[1]s/sources.list";
Dir::Etc::SourceParts "-";
Dir::State::Lists "%[1]s/lists";
Dir::State::Status "/dev/null";
Dir::Cache "%[1]s";
APT::Architecture "%[2]s";
`, a.dir, arch)
	if err := errors.Join(
		os.MkdirAll(filepath.Join(a.dir, "lists/partial"), 0o750),
		os.WriteFile(filepath.Join(a.dir, "sources.list"), sources, 0o600),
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
func (a *apt) kernelPackages(ctx context.Context, flavour string) ([]string, error) {
	// These name a current kernel: the first in Debian 12, whose default kernel is
	// too old for the agent, the second in later releases and backports.
	metaPackages := []string{"linux-image-6.12-" + flavour, "linux-image-" + flavour}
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
