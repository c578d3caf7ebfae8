package vm

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
	"golang.org/x/term"
)

const (
	// guestVariable is set on the kernel's command line, which passes it on to
	// the first process. Being first is not proof enough: containers have a
	// first process too.
	guestVariable = "ACNS_VM"
	// portVariable comes the same way, and names the serial port to the host.
	portVariable = "ACNS_VM_PORT"
	ordersPath   = "/orders.json"
	// outputGrace is how long the program's orphans may keep its outputs open.
	outputGrace = time.Second
)

// orders tell the guest's first process what to do.
type orders struct {
	Args, Env []string
	Dir       string
	Modules   []string // paths, in the order of loading
}

// Init returns at once unless this process is the first of a guest that [Run]
// started. There it runs the job and never returns.
func Init() {
	if os.Getpid() != 1 || os.Getenv(guestVariable) == "" {
		return
	}
	if err := serve(); err != nil {
		// The console is quoted by the host once the kernel has noticed that
		// its first process is gone.
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	// The host ends the guest when it has read the last frame.
	for {
		time.Sleep(time.Second)
	}
}

// Inside reports whether this process runs in a guest that [Run] started, where
// it may change what no namespace confines.
func Inside() bool {
	options, _ := os.ReadFile("/proc/cmdline") // unreadable means no
	return slices.Contains(strings.Fields(string(options)), guestVariable+"=1")
}

func serve() error {
	if err := mountAll(); err != nil {
		return err
	}
	portPath := os.Getenv(portVariable)
	port, err := os.OpenFile(portPath, os.O_WRONLY|unix.O_NOCTTY, 0)
	if err != nil {
		return err
	}
	if _, err := term.MakeRaw(int(port.Fd())); err != nil {
		return fmt.Errorf("make %s raw: %w", portPath, err)
	}
	out := &framer{port: port}
	status, err := obey(stream{out, frameStdout}, stream{out, frameStderr})
	if err != nil {
		err = out.send(frameFailure, []byte(err.Error()))
	} else {
		err = out.send(frameExit, []byte{status})
	}
	return errors.Join(err, port.Close())
}

func mountAll() error {
	for _, m := range []struct{ kind, dir string }{
		{"proc", "/proc"}, {"sysfs", "/sys"}, {"devtmpfs", "/dev"}, {"devpts", "/dev/pts"},
		{"tmpfs", "/run"}, {"tmpfs", "/dev/shm"}, {"bpf", "/sys/fs/bpf"}, {"cgroup2", "/sys/fs/cgroup"},
	} {
		if err := os.MkdirAll(m.dir, 0o750); err != nil {
			return err
		}
		if err := unix.Mount(m.kind, m.dir, m.kind, 0, ""); err != nil {
			return fmt.Errorf("mount %s: %w", m.dir, err)
		}
	}
	return errors.Join(os.Symlink("/proc/self/fd", "/dev/fd"), os.Symlink("usr/bin", "/bin"),
		os.Chmod("/tmp", 0o777|os.ModeSticky))
}

func obey(stdout, stderr io.Writer) (status byte, err error) {
	text, err := os.ReadFile(ordersPath)
	if err != nil {
		return 0, err
	}
	var o orders
	if err := json.Unmarshal(text, &o); err != nil {
		return 0, fmt.Errorf("%s: %w", ordersPath, err)
	}
	for _, path := range o.Modules {
		if err := loadModule(path); err != nil {
			return 0, fmt.Errorf("load %s: %w", path, err)
		}
	}
	if err := netlink.LinkSetUp(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: "lo"}}); err != nil {
		return 0, fmt.Errorf("bring loopback up: %w", err)
	}

	if err := os.Setenv("PATH", BinDir); err != nil {
		return 0, err
	}
	cmd := exec.CommandContext(context.Background(), o.Args[0], o.Args[1:]...)
	cmd.Env = append([]string{"PATH=" + BinDir, "HOME=/tmp"}, o.Env...)
	cmd.Dir, cmd.Stdout, cmd.Stderr, cmd.WaitDelay = o.Dir, stdout, stderr, outputGrace
	if err := cmd.Run(); cmd.ProcessState == nil {
		return 0, err
	}
	if s, ok := cmd.ProcessState.Sys().(syscall.WaitStatus); ok && s.Signaled() {
		return 128 + byte(s.Signal()), nil // as a shell reports it
	}
	return byte(cmd.ProcessState.ExitCode()), nil
}

func loadModule(path string) error {
	image, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	return errors.Join(unix.InitModule(image, ""), os.Remove(path)) // files take the guest's memory
}
