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

// record is the file that holds what one interface must get back.
type record struct {
	Version int    `json:"version"`
	Nodes   []node `json:"nodes"`             // the displaced qdiscs
	Offload bool   `json:"offload,omitempty"` // hw-tc-offload was on
	Name    string `json:"name,omitempty"`    // of the interface that had it
	// Switching says that the qdiscs may have gone while the offload is still on.
	Switching bool `json:"switching,omitempty"`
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
// A number is reused once its namespace is gone. That is harmless: a record counts
// only while its interface carries acnsd's shaper, or lacks the offload that it had.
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

// amend changes an interface's record.
func (s store) amend(index int, change func(*record)) error {
	r, _ := s.load(index) // one that is unreadable is begun anew
	r.Version = recordVersion
	change(&r)
	data, err := json.Marshal(r)
	if err != nil {
		return err
	}
	if err := os.MkdirAll(s.dir, 0o750); err != nil {
		return err
	}
	return wholefile.Write(s.path(index), data)
}

// load returns an interface's record, which is zero if it has none.
func (s store) load(index int) (record, error) {
	data, err := wholefile.Read(s.path(index))
	if errors.Is(err, fs.ErrNotExist) {
		return record{}, nil
	} else if err != nil {
		return record{}, err
	}
	var r record
	if err := json.Unmarshal(data, &r); err != nil {
		return record{}, fmt.Errorf("%s: %w", s.path(index), err)
	}
	if r.Version != recordVersion {
		return record{}, fmt.Errorf("%s: unknown version %d", s.path(index), r.Version)
	}
	return r, nil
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
