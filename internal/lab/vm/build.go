package vm

import (
	"context"
	"crypto/sha256"
	_ "embed"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
)

// Debian has no kernel for 32-bit big-endian MIPS, but has the source and a compiler.
const (
	sourcePackage = "linux-source-6.12"
	crossPrefix   = "mips-linux-gnu-"
)

//go:embed mips.config
var mipsConfig string

// Malta's kernel finds its timer's rate by polling the real-time clock for up to two
// seconds, which are two billion instructions for QEMU. The build has it time a loop
// instead: five million turns of two instructions take a hundredth of a second.
const (
	timerSource = "arch/mips/mti-malta/malta-time.c"
	slowTiming  = "\testimate_frequencies();\n"
	quickTiming = "\tfreq = read_c0_count();\n\t__delay(5000000);\n\tmips_hpt_frequency = (read_c0_count() - freq) * 100;\n"
)

// mipsFolder changes with the configuration, so that a new one is built.
func mipsFolder() string {
	return fmt.Sprintf("kernel-mips-%.4x", sha256.Sum256([]byte(mipsConfig+quickTiming)))
}

// buildMIPS compiles a kernel in work, and lays it out under root as a package would.
func buildMIPS(ctx context.Context, work, root string, progress io.Writer) error {
	for _, tool := range []string{crossPrefix + "gcc", "gcc", "make", "flex", "bison", "bc", "xz"} {
		if _, err := exec.LookPath(tool); err != nil {
			return fmt.Errorf("building the kernel for MIPS needs %s: `scripts/install-deps routers` provides it", tool)
		}
	}
	a := apt{dir: work}
	if err := a.unpack(ctx, []string{sourcePackage}, work, progress); err != nil {
		return err
	}
	fmt.Fprintln(progress, "Building the kernel for MIPS, which takes some minutes")
	if _, err := output(ctx, work, "tar", "-xf", "usr/src/"+sourcePackage+".tar.xz"); err != nil {
		return err
	}
	source := filepath.Join(work, sourcePackage)
	run := func(args ...string) (string, error) {
		return output(ctx, source, append([]string{"nice", "make", "-s", "-j2", "ARCH=mips", "CROSS_COMPILE=" + crossPrefix}, args...)...)
	}
	if err := os.WriteFile(filepath.Join(source, "all.config"), []byte(mipsConfig), 0o600); err != nil {
		return err
	}
	if _, err := run("KCONFIG_ALLCONFIG=all.config", "allnoconfig"); err != nil {
		return err
	}
	config, err := os.ReadFile(filepath.Join(source, ".config"))
	if err != nil {
		return err
	}
	if lost := lostOptions(mipsConfig, string(config)); len(lost) > 0 {
		return fmt.Errorf("%s does not take %s", sourcePackage, strings.Join(lost, ", "))
	}
	if err := quickenBoot(filepath.Join(source, timerSource)); err != nil {
		return err
	}
	if _, err := run("vmlinux"); err != nil {
		return err
	}
	release, err := run("kernelrelease")
	if err != nil {
		return err
	}
	dir := filepath.Join(root, "usr/lib/modules", strings.TrimSpace(release))
	return errors.Join(
		os.MkdirAll(dir, 0o750),
		os.Rename(filepath.Join(source, "vmlinux"), filepath.Join(dir, "vmlinuz")),
		os.Rename(filepath.Join(source, "modules.builtin"), filepath.Join(dir, "modules.builtin")))
}

func quickenBoot(file string) error {
	text, err := os.ReadFile(file)
	if err != nil {
		return err
	}
	before, after, ok := strings.Cut(string(text), slowTiming)
	if !ok {
		return fmt.Errorf("%s of %s does not call %s", timerSource, sourcePackage, strings.TrimSpace(slowTiming))
	}
	return os.WriteFile(file, []byte("#include <linux/delay.h>\n"+before+quickTiming+after), 0o600)
}

// lostOptions returns the wanted options that a configuration lacks. Kconfig
// drops without a word those that it does not know, or whose needs are not met.
func lostOptions(wanted, config string) (lost []string) {
	have := strings.Split(config, "\n")
	for line := range strings.SplitSeq(wanted, "\n") {
		if strings.HasPrefix(line, "CONFIG_") && !slices.Contains(have, line) {
			lost = append(lost, line)
		}
	}
	return lost
}
