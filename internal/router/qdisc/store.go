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
	id, err := NamespaceID()
	return store{dir: dir, prefix: fmt.Sprintf("qdisc-%d-", id)}, err
}

// NamespaceID returns the inode number of the thread's network namespace, or zero on a
// kernel that is built without such namespaces. A Shaper cannot work if it fails.
//
// A number is reused once its namespace is gone. That is harmless: saved qdiscs
// count only while their interface carries acnsd's shaper.
func NamespaceID() (uint64, error) {
	const kinds = "/proc/thread-self/ns" // every kernel has it, for the namespaces of mounts
	var st unix.Stat_t
	err := unix.Stat(kinds+"/net", &st)
	if errors.Is(err, fs.ErrNotExist) && unix.Stat(kinds, &st) == nil {
		return 0, nil
	} else if err != nil {
		return 0, fmt.Errorf("identify the network namespace (is /proc mounted?): %w", err)
	}
	return st.Ino, nil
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
