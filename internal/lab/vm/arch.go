package vm

import (
	"cmp"
	"context"
	"debug/elf"
	"fmt"
	"os/exec"
	"runtime"
	"slices"
	"strings"
)

// Arch is a guest's processor. The zero Arch is the host's.
type Arch int

// The processors: the host's, and the 32-bit ones of cheap routers.
const (
	AMD64 Arch = iota
	ARM
	MIPS // big-endian, without an FPU
)

// board is how a guest with one kind of processor is built and booted.
type board struct {
	name         string // as GOARCH
	machine      elf.Machine
	goEnv        []string // as scripts/build has it
	qemu, debian string   // the emulator, and its package
	// qemuArgs choose the hardware, and join its second serial port to the
	// character device "port".
	qemuArgs      []string
	console, port string // the serial ports, as the kernel names them
	options       []string
	mostMemoryMB  int // that the kernel can use without high memory; zero is no limit
}

var boards = [...]board{
	AMD64: {
		name: "amd64", machine: elf.EM_X86_64, qemu: "qemu-system-x86_64", debian: "qemu-system-x86",
		qemuArgs: []string{"-cpu", "qemu64,+rdrand", "-serial", "chardev:port"},
		console:  "ttyS0", port: "ttyS1",
		options: []string{"tsc=reliable", "tsc_early_khz=1000000", "no_timer_check", "i8042.noaux", "i8042.nokbd"},
	},
	ARM: {
		name: "arm", machine: elf.EM_ARM, goEnv: []string{"GOARM=6"}, qemu: "qemu-system-arm", debian: "qemu-system-arm",
		// The board has one serial port, so the second is a card. Without highmem=off
		// its bus would lie beyond the 4 GiB that this kernel can address.
		qemuArgs: []string{"-M", "virt,highmem=off", "-cpu", "cortex-a7", "-device", "pci-serial,chardev=port"},
		console:  "ttyAMA0", port: "ttyS0",
		options:      []string{"cma=0"}, // no device needs contiguous memory
		mostMemoryMB: 768,
	},
	MIPS: {
		name: "mips", machine: elf.EM_MIPS, goEnv: []string{"GOMIPS=softfloat"}, qemu: "qemu-system-mips", debian: "qemu-system-mips",
		qemuArgs: []string{
			"-M", "malta", "-cpu", "24Kc", "-serial", "chardev:port",
			// QEMU 7.2 rearms the processor's timer before it raises the interrupt. If no
			// other timer is due sooner, an idle guest's clock then skips ahead for good.
			// A filter on a hub that leads nowhere has a timer, due every second.
			"-netdev", "hubport,id=hub,hubid=0", "-object", "filter-buffer,id=timer,netdev=hub,interval=1000000",
		},
		console: "ttyS0", port: "ttyS1",
		mostMemoryMB: 256,
	},
}

// String returns Go's name for the processor.
func (a Arch) String() string { return boards[a].name }

// MemoryMB returns the memory of a guest whose job asks for no particular amount.
func (a Arch) MemoryMB() int {
	return cmp.Or(boards[a].mostMemoryMB, defaultMemoryMB)
}

// Check reports why this machine cannot run a guest with this processor, if it cannot.
func (a Arch) Check() error {
	if a == AMD64 && runtime.GOARCH != a.String() {
		return fmt.Errorf("the virtual machine runs this very program, so it needs an amd64 build, not %s", runtime.GOARCH)
	}
	if _, err := exec.LookPath(boards[a].qemu); err != nil {
		return fmt.Errorf("%s is not installed: install the package %s", boards[a].qemu, boards[a].debian)
	}
	return nil
}

// Compile runs `go build` or `go test` in dir, for static binaries without
// debugging data that a guest with this processor can run.
func (a Arch) Compile(ctx context.Context, dir, verb string, args ...string) error {
	if a == MIPS {
		root, err := checkout(ctx)
		if err != nil {
			return err
		}
		overlay, err := output(ctx, root, "scripts/mips-overlay", a.String())
		if err != nil {
			return err
		}
		args = append([]string{"-overlay", strings.TrimSpace(overlay)}, args...)
	}
	_, err := output(ctx, dir, slices.Concat(
		[]string{"env", "CGO_ENABLED=0", "GOARCH=" + a.String()}, boards[a].goEnv, []string{"go", verb, "-ldflags=-s -w"}, args)...)
	return err
}
