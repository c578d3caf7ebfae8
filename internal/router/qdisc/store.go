package qdisc

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"acns/internal/sys/wholefile"
)

const recordVersion = 1

// record is the file that holds one interface's displaced qdiscs.
type record struct {
	Version int    `json:"version"`
	Nodes   []node `json:"nodes"`
}

// store keeps displaced qdiscs across crashes, a file for each interface.
// Daemons in several network namespaces may share its directory.
type store struct {
	dir    string
	prefix string // of this namespace's files
}

func newStore(dir string) (store, error) {
	// A namespace's inode number is reused once it is gone. That is harmless:
	// a record counts only while its interface carries acnsd's shaper.
	var st unix.Stat_t
	if err := unix.Stat("/proc/thread-self/ns/net", &st); err != nil {
		return store{}, fmt.Errorf("identify the network namespace (is /proc mounted?): %w", err)
	}
	return store{dir: dir, prefix: fmt.Sprintf("qdisc-%d-", st.Ino)}, nil
}

func (s store) path(index int) string {
	return filepath.Join(s.dir, fmt.Sprintf("%s%d.json", s.prefix, index))
}

func (s store) save(index int, tree []node) error {
	data, err := json.Marshal(record{Version: recordVersion, Nodes: tree})
	if err != nil {
		return err
	}
	if err := os.MkdirAll(s.dir, 0o750); err != nil {
		return err
	}
	return wholefile.Write(s.path(index), data)
}

// load returns an interface's displaced qdiscs, or nil if it had none.
func (s store) load(index int) ([]node, error) {
	data, err := wholefile.Read(s.path(index))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	var r record
	if err := json.Unmarshal(data, &r); err != nil {
		return nil, fmt.Errorf("%s: %w", s.path(index), err)
	}
	if r.Version != recordVersion {
		return nil, fmt.Errorf("%s: unknown version %d", s.path(index), r.Version)
	}
	return r.Nodes, nil
}

// keep deletes this namespace's files, except those of the given interfaces.
func (s store) keep(indexes []int) error {
	entries, err := os.ReadDir(s.dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	for _, e := range entries {
		path := filepath.Join(s.dir, e.Name())
		if strings.HasPrefix(e.Name(), s.prefix) && !slices.ContainsFunc(indexes, func(i int) bool { return s.path(i) == path }) {
			err = errors.Join(err, os.Remove(path))
		}
	}
	return err
}
