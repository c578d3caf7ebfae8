package wholefile

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"testing"
)

func TestWriteReplacesALinkAndLeavesItsTargetAlone(t *testing.T) {
	dir := t.TempDir()
	path, target := filepath.Join(dir, "file"), filepath.Join(dir, "target")
	if err := errors.Join(Write(target, []byte("kept")), os.Symlink(target, path), os.Symlink(target, path+".new"), Write(path, []byte("new"))); err != nil {
		t.Fatal(err)
	}
	for path, want := range map[string]string{path: "new", target: "kept"} {
		if data, err := Read(path); string(data) != want || err != nil {
			t.Errorf("%s has %q, %v; want %q", path, data, err, want)
		}
	}
	if info, err := os.Lstat(path); err != nil || info.Mode() != 0o600 {
		t.Errorf("it is %v, %v", info, err)
	}
}

func TestReadTakesOnlyAPlainFile(t *testing.T) {
	dir := t.TempDir()
	in := func(name string) string { return filepath.Join(dir, name) }
	if err := errors.Join(
		Write(in("plain"), nil), os.Symlink(in("plain"), in("link")), syscall.Mkfifo(in("pipe"), 0o600), os.Mkdir(in("directory"), 0o700),
		Write(in("huge"), nil), os.Truncate(in("huge"), maxSize+1),
	); err != nil {
		t.Fatal(err)
	}
	for _, name := range []string{"link", "pipe", "directory", "huge"} {
		if _, err := Read(in(name)); err == nil || errors.Is(err, fs.ErrNotExist) {
			t.Errorf("%s gives %v", name, err)
		}
	}
	if _, err := Read(in("absent")); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("an absent file gives %v", err)
	}
}
