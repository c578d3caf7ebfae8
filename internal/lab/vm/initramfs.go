package vm

import (
	"bufio"
	"context"
	"debug/elf"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"

	"github.com/cavaliergopher/cpio"
)

// accounts let programs that drop their privileges find a user to become.
var accounts = map[string]string{
	"/etc/passwd": "root:x:0:0::/tmp:/bin/sh\nnobody:x:65534:65534::/:/bin/false\ntcpdump:x:100:65534::/:/bin/false\n",
	"/etc/group":  "root:x:0:\nnogroup:x:65534:\n",
	"/etc/hosts":  "127.0.0.1 localhost\n::1 localhost\n",
}

// archive is the guest's root file system as it is being written.
type archive struct {
	w       *cpio.Writer
	written map[string]bool
	arch    Arch
}

func writeInitramfs(ctx context.Context, w io.Writer, k Kernel, job Job) error {
	buffered := bufio.NewWriter(w)
	a := archive{w: cpio.NewWriter(buffered), written: map[string]bool{"/": true}, arch: k.Arch}
	if err := a.addPrograms(ctx, job.Self, job.Programs); err != nil {
		return err
	}
	for _, to := range slices.Sorted(maps.Keys(job.Files)) {
		if err := a.addTree(to, job.Files[to]); err != nil {
			return err
		}
	}
	for name, text := range accounts {
		if err := a.addFile(name, []byte(text)); err != nil {
			return err
		}
	}
	modules, err := resolveModules(k.Modules, job.Modules)
	if err != nil {
		return err
	}
	o := orders{Args: job.Args, Env: job.Env, Dir: job.Dir}
	for _, m := range modules {
		name := "/modules/" + m.name + ".ko"
		o.Modules = append(o.Modules, name)
		if err := a.addFile(name, m.image); err != nil {
			return err
		}
	}
	text, err := json.Marshal(o)
	if err != nil {
		return err
	}
	return errors.Join(a.addFile(ordersPath, text), a.addDir("/tmp"), a.addDir(path.Join("/", job.Dir)),
		a.w.Close(), buffered.Flush())
}

// addPrograms adds self, or else this program, and the given ones, with their libraries.
func (a archive) addPrograms(ctx context.Context, self string, programs []string) (err error) {
	if self == "" {
		if self, err = os.Executable(); err != nil {
			return err
		}
	}
	if err := a.addProgram(ctx, Self, self); err != nil {
		return err
	}
	for _, from := range programs {
		to := path.Join(BinDir, filepath.Base(from))
		if from == self {
			err = a.add(to, cpio.TypeSymlink, []byte(Self))
		} else {
			err = a.addProgram(ctx, to, from)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

var libraryPath = regexp.MustCompile(`(/\S+) \(0x`)

func (a archive) addProgram(ctx context.Context, to, from string) error {
	f, err := elf.Open(from)
	if err != nil {
		return fmt.Errorf("program %s: %w", from, err)
	}
	defer f.Close()
	if f.Machine != boards[a.arch].machine {
		return fmt.Errorf("program %s is not built for the guest's processor, %s", from, a.arch)
	}
	if slices.ContainsFunc(f.Progs, func(p *elf.Prog) bool { return p.Type == elf.PT_INTERP }) {
		text, err := output(ctx, "", "ldd", from)
		if err != nil {
			return err
		}
		for _, m := range libraryPath.FindAllStringSubmatch(text, -1) {
			if err := a.copyFile(m[1], m[1]); err != nil {
				return err
			}
		}
	}
	return a.copyFile(to, from)
}

// addTree adds a file, or the regular files under a directory.
func (a archive) addTree(to, from string) error {
	from, err := filepath.EvalSymlinks(from)
	if err != nil {
		return err
	}
	return filepath.WalkDir(from, func(name string, d fs.DirEntry, err error) error {
		if err != nil || !d.Type().IsRegular() {
			return err
		}
		below, err := filepath.Rel(from, name)
		if err != nil {
			return err
		}
		return a.copyFile(path.Join("/", to, below), name)
	})
}

func (a archive) copyFile(to, from string) error {
	if a.written[to] {
		return nil
	}
	data, err := os.ReadFile(from)
	if err != nil {
		return err
	}
	return a.addFile(to, data)
}

func (a archive) addFile(name string, data []byte) error { return a.add(name, cpio.TypeReg, data) }

func (a archive) addDir(name string) error { return a.add(name, cpio.TypeDir, nil) }

// add writes an entry after its parents, as the kernel needs. Of two entries
// with one name the first stands.
func (a archive) add(name string, kind cpio.FileMode, data []byte) error {
	if a.written[name] {
		return nil
	}
	a.written[name] = true
	if err := a.addDir(path.Dir(name)); err != nil {
		return err
	}
	if err := a.w.WriteHeader(&cpio.Header{Name: name[1:], Mode: kind | 0o755, Size: int64(len(data))}); err != nil {
		return err
	}
	_, err := a.w.Write(data)
	return err
}
