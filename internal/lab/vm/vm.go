// Package vm runs a program under a stock kernel in QEMU, on a machine with no
// network card and no disk.
//
// The guest's clock counts instructions: it stands still while the host is
// busy and skips ahead while the guest is idle. Delays measured there are free
// of the host's noise, and are those of one processor that runs an instruction
// a nanosecond.
//
// The calling program is copied into the guest and becomes its first process,
// so its main must call [Init] before anything else. A guest with another
// processor needs a build for it, in [Job.Self].
package vm

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"time"
)

const (
	// Self is the calling program's path in the guest.
	Self = "/init"
	// BinDir holds a Job's Programs in the guest, and is its PATH.
	BinDir = "/usr/bin"

	defaultMemoryMB = 2048
	consoleLines    = 25 // of the kernel's console, quoted when the guest dies
)

// Job is one program to run in a guest of its own.
type Job struct {
	Args []string // Args[0] is a path in the guest, or a name in BinDir
	Env  []string
	Dir  string // working directory; empty is the root
	// Self, if not empty, is the host's file that stands in for the calling program.
	Self string
	// Programs are the host's executables to copy into BinDir, with the shared
	// libraries that they need.
	Programs []string
	// Files maps paths in the guest to the host's files or directories.
	Files   map[string]string
	Modules []string // kernel modules to load, by name
	// MemoryMB is the guest's memory. Zero gives what [Arch.MemoryMB] says.
	MemoryMB int
	// Timeout bounds the run in the host's time. It must be positive.
	Timeout        time.Duration
	Stdout, Stderr io.Writer // nil discards
}

// ExitError reports that a Job's program ended with a status other than zero.
type ExitError struct{ Status int }

func (e *ExitError) Error() string {
	return fmt.Sprintf("the program in the virtual machine ended with status %d", e.Status)
}

// Check reports why this machine cannot run a guest like itself, if it cannot.
func Check() error { return AMD64.Check() }

// Run boots k, runs the job and returns once the guest is gone. Cancelling ctx
// ends the guest at once.
func Run(ctx context.Context, k Kernel, job Job) error {
	if err := k.Arch.Check(); err != nil {
		return err
	}
	if most := boards[k.Arch].mostMemoryMB; most != 0 && job.MemoryMB > most {
		return fmt.Errorf("a guest for %s can use %d MiB of memory, not %d", k.Arch, most, job.MemoryMB)
	}
	if len(job.Args) == 0 || job.Timeout <= 0 {
		return errors.New("a job for the virtual machine needs a program and a positive timeout")
	}
	ctx, cancel := context.WithTimeoutCause(ctx, job.Timeout,
		fmt.Errorf("the virtual machine did not finish within %s", job.Timeout))
	defer cancel()

	initramfs, err := unnamedFile()
	if err != nil {
		return err
	}
	defer initramfs.Close()
	if err := writeInitramfs(ctx, initramfs, k, job); err != nil {
		return fmt.Errorf("build the guest's file system: %w", err)
	}
	return boot(ctx, k, job, initramfs)
}

// unnamedFile returns a file that vanishes however this process ends.
func unnamedFile() (*os.File, error) {
	f, err := os.CreateTemp("", "acns-vm-")
	if err != nil {
		return nil, err
	}
	if err := os.Remove(f.Name()); err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return f, nil
}

func boot(ctx context.Context, k Kernel, job Job, initramfs *os.File) error {
	console, err := unnamedFile()
	if err != nil {
		return err
	}
	defer console.Close()

	var complaints bytes.Buffer
	cmd := exec.CommandContext(ctx, boards[k.Arch].qemu, qemuArgs(k, job)...)
	cmd.ExtraFiles = []*os.File{initramfs, console}
	cmd.Stderr = &complaints
	// In a group of its own QEMU does not see Ctrl-C, which reaches it through
	// ctx. The death signal follows the thread that started it.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()

	port, err := cmd.StdoutPipe()
	if err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return fmt.Errorf("start %s: %w", cmd.Path, err)
	}
	status, relayErr := relay(port, orDiscard(job.Stdout), orDiscard(job.Stderr))
	// The guest has nothing to save, and may have ended already.
	_ = cmd.Process.Kill()
	_ = cmd.Wait()

	switch {
	case relayErr == nil && status == 0:
		return nil
	case relayErr == nil:
		return &ExitError{Status: status}
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case errors.Is(relayErr, errNoStatus):
		said, _ := io.ReadAll(console) // only for the message
		return fmt.Errorf("%w:\n%s", relayErr, lastLines(string(said)+complaints.String(), consoleLines))
	default:
		return relayErr
	}
}

// kernelOptions spare the guest all work that only hardens it or probes for
// hardware: every instruction costs the host about ten of its own.
var kernelOptions = []string{
	"quiet", "panic=-1", "oops=panic",
	"mitigations=off", "nokaslr", "init_on_alloc=0", "randomize_kstack_offset=off", "hardened_usercopy=off",
	"audit=0", "lsm=capability", "cryptomgr.notests", "cgroup_disable=memory", "psi=0", "nowatchdog",
	"nohz=off", "cpuidle.off=1", "preempt=none",
}

func qemuArgs(k Kernel, job Job) []string {
	b := boards[k.Arch]
	options := slices.Concat([]string{"console=" + b.console, guestVariable + "=1", portVariable + "=/dev/" + b.port}, kernelOptions, b.options)
	return append([]string{
		"-nodefaults", "-no-user-config", "-no-reboot", "-display", "none", "-nic", "none",
		"-accel", "tcg", "-icount", "shift=0,sleep=off", "-rtc", "clock=vm",
		"-m", fmt.Sprint(cmp.Or(job.MemoryMB, k.Arch.MemoryMB())),
		"-kernel", k.Image, "-initrd", "/dev/fd/3", "-append", strings.Join(options, " "),
		"-serial", "file:/dev/fd/4", "-chardev", "file,id=port,path=/dev/stdout",
	}, b.qemuArgs...)
}

func orDiscard(w io.Writer) io.Writer {
	if w == nil {
		return io.Discard
	}
	return w
}

func lastLines(text string, n int) string {
	lines := strings.Split(strings.TrimSpace(strings.ReplaceAll(text, "\r", "")), "\n")
	return strings.Join(lines[max(0, len(lines)-n):], "\n")
}
