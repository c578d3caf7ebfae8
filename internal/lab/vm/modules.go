package vm

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"debug/elf"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/klauspost/compress/zstd"
	"github.com/ulikunitz/xz"
)

// module is a kernel module, ready to load.
type module struct {
	name  string
	image []byte
}

// moduleName gives the name that the kernel uses for a module's file.
func moduleName(path string) string {
	name, _, _ := strings.Cut(filepath.Base(path), ".ko")
	return strings.ReplaceAll(name, "-", "_")
}

// resolveModules returns the named modules of the directory and those that they
// need, each after its needs, less what is built into the kernel. A package
// that was never installed has no modules.dep, so the modules themselves are
// asked.
func resolveModules(dir string, names []string) ([]module, error) {
	files := map[string]string{}
	err := filepath.WalkDir(dir+"/", func(path string, d fs.DirEntry, err error) error {
		if err == nil && !d.IsDir() && strings.Contains(d.Name(), ".ko") {
			files[moduleName(path)] = path
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	builtin, err := os.ReadFile(filepath.Join(dir, "modules.builtin"))
	if err != nil {
		return nil, err
	}
	seen := map[string]bool{}
	for path := range strings.FieldsSeq(string(builtin)) {
		seen[moduleName(path)] = true
	}

	var ordered []module
	var add func(names []string) error
	add = func(names []string) error {
		for _, name := range names {
			if name = moduleName(name); seen[name] {
				continue
			}
			seen[name] = true
			path, ok := files[name]
			if !ok && (seen[name+"_generic"] || files[name+"_generic"] != "") {
				// A checksum or cipher, of which the portable one will do.
				if err := add([]string{name + "_generic"}); err != nil {
					return err
				}
				continue
			}
			if !ok && name == "ghash" {
				continue // part of gcm itself in newer kernels
			}
			if !ok {
				return fmt.Errorf("the kernel has no module %s in %s", name, dir)
			}
			image, needs, err := readModule(path)
			if err != nil {
				return fmt.Errorf("%s: %w", path, err)
			}
			if err := add(needs); err != nil {
				return err
			}
			ordered = append(ordered, module{name, image})
		}
		return nil
	}
	if err := add(names); err != nil {
		return nil, err
	}
	return ordered, nil
}

func readModule(path string) (image []byte, needs []string, err error) {
	if image, err = decompress(path); err != nil {
		return nil, nil, err
	}
	f, err := elf.NewFile(bytes.NewReader(image))
	if err != nil {
		return nil, nil, err
	}
	section := f.Section(".modinfo")
	if section == nil {
		return nil, nil, errors.New("not a kernel module: it has no .modinfo section")
	}
	info, err := section.Data()
	if err != nil {
		return nil, nil, err
	}
	for entry := range strings.SplitSeq(string(info), "\x00") {
		if list, ok := strings.CutPrefix(entry, "depends="); ok && list != "" {
			needs = append(needs, strings.Split(list, ",")...)
		}
		if list, ok := strings.CutPrefix(entry, "softdep=pre:"); ok {
			before, _, _ := strings.Cut(list, "post:")
			needs = append(needs, strings.Fields(before)...)
		}
	}
	return image, needs, nil
}

// decompress reads a module on the host, where that is far cheaper than in the
// guest.
func decompress(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	var r io.Reader = bufio.NewReader(f)
	switch filepath.Ext(path) {
	case ".xz":
		r, err = xz.NewReader(r)
	case ".gz":
		r, err = gzip.NewReader(r)
	case ".zst":
		var z *zstd.Decoder
		if z, err = zstd.NewReader(r); err == nil {
			defer z.Close()
		}
		r = z
	}
	if err != nil {
		return nil, err
	}
	return io.ReadAll(r)
}
