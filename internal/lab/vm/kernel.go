package vm

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

const imagePrefix = "vmlinuz-"

// Kernel is a kernel to boot.
type Kernel struct {
	Release string // as uname prints it
	Image   string
	Modules string // the directory of its modules
	Arch    Arch
}

// OpenKernel returns the kernel whose image is at path. The image must lie as a
// package unpacks it: ROOT/boot/vmlinuz-RELEASE, with its modules in
// ROOT/lib/modules/RELEASE or ROOT/usr/lib/modules/RELEASE, or as vmlinuz in the
// modules' directory.
func OpenKernel(path string) (Kernel, error) {
	image, err := filepath.Abs(path)
	if err != nil {
		return Kernel{}, err
	}
	if _, err := os.Stat(image); err != nil {
		return Kernel{}, fmt.Errorf("kernel image: %w", err)
	}
	if dir := filepath.Dir(image); filepath.Base(image) == "vmlinuz" {
		return Kernel{Release: filepath.Base(dir), Image: image, Modules: dir}, nil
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
