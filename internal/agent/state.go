package agent

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"acns/config"
)

// ErrRunning means that the network namespace has an agent already.
var ErrRunning = errors.New("another acns-agent is already running in this network namespace")

// stateDirectory is where agents meet, whatever their configurations say. One
// that may not write there falls back to its control socket's directory.
func stateDirectory(cfg config.Host) string {
	runDirectory := cmp.Or(os.Getenv("ACNS_RUN_DIR"), "/run/acns")
	writable := func(dir string) error { return unix.Faccessat(unix.AT_FDCWD, dir, unix.W_OK, unix.AT_EACCESS) }
	err := writable(runDirectory)
	if errors.Is(err, unix.ENOENT) {
		err = writable(filepath.Dir(runDirectory))
	}
	if err != nil && cfg.Control != "" {
		return filepath.Dir(cfg.Control)
	}
	return runDirectory
}

const stateVersion = 1

// savedState holds the settings that a namespace had before its first agent.
type savedState struct {
	Version   int    `json:"version"`
	Boot      string `json:"boot_id"` // namespaces are numbered anew at each boot
	Algorithm string `json:"tcp_congestion_control"`
	ECN       string `json:"tcp_ecn"`
}

// stateFile outlives a killed agent, while the lock on it does not.
type stateFile struct{ file *os.File }

func statePath(directory string) (string, error) {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return "", fmt.Errorf("identify the network namespace: %w", err)
	}
	// Unlike the namespace's inode number, its cookie is never used again.
	cookie, err := unix.GetsockoptUint64(fd, unix.SOL_SOCKET, unix.SO_NETNS_COOKIE)
	if err = errors.Join(err, unix.Close(fd)); err != nil {
		return "", fmt.Errorf("identify the network namespace (needs Linux 6.6 or later): %w", err)
	}
	return filepath.Join(directory, fmt.Sprintf("agent-%d.json", cookie)), nil
}

func lockState(directory string) (*stateFile, error) {
	path, err := statePath(directory)
	if err != nil {
		return nil, err
	}
	if err := os.MkdirAll(directory, 0o755); err != nil {
		return nil, fmt.Errorf("make a directory for the agent's state (run as root): %w", err)
	}
	for {
		file, err := os.OpenFile(filepath.Clean(path), os.O_RDWR|os.O_CREATE|unix.O_NOFOLLOW, 0o600)
		if err != nil {
			return nil, fmt.Errorf("open the agent's state: %w", err)
		}
		if err := unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB); errors.Is(err, unix.EWOULDBLOCK) {
			return nil, errors.Join(ErrRunning, file.Close())
		} else if err != nil {
			return nil, errors.Join(fmt.Errorf("lock %s: %w", path, err), file.Close())
		}
		// An agent that was just stopping may have removed the file we opened.
		var stat unix.Stat_t
		if err := unix.Fstat(int(file.Fd()), &stat); err != nil {
			return nil, errors.Join(fmt.Errorf("examine %s: %w", path, err), file.Close())
		} else if stat.Nlink > 0 {
			return &stateFile{file}, nil
		}
		if err := file.Close(); err != nil {
			return nil, err
		}
	}
}

func bootID() string {
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id") // Without it, /run is still cleared at boot.
	return string(id)
}

// load returns what an earlier agent saved, if there is any that can be used.
func (f *stateFile) load() (savedState, bool) {
	const limit = 4096
	var s savedState
	err := json.NewDecoder(io.NewSectionReader(f.file, 0, limit)).Decode(&s)
	return s, err == nil && s.Version == stateVersion && s.Boot == bootID()
}

// save overwrites in place, since the lock is on this file. One small write is
// all or nothing to a process that is killed, and load ignores what follows it.
func (f *stateFile) save(s savedState) error {
	s.Version, s.Boot = stateVersion, bootID()
	b, err := json.Marshal(s)
	if err != nil {
		return err
	}
	if _, err := f.file.WriteAt(b, 0); err != nil {
		return fmt.Errorf("record the original settings: %w", err)
	}
	return f.file.Truncate(int64(len(b)))
}

func (f *stateFile) remove() error {
	if err := os.Remove(f.file.Name()); !errors.Is(err, os.ErrNotExist) {
		return err
	}
	return nil
}

func (f *stateFile) unlock() error { return f.file.Close() }
