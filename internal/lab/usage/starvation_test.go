package usage

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/procfs"
)

// fakeProcess has its times in ticks.
type fakeProcess struct{ parent, own, reaped, flags, started int }

// fakeProc returns a proc file system of a machine with two processors.
func fakeProc(t *testing.T, steal int, processes map[int]fakeProcess) string {
	t.Helper()
	root := t.TempDir()
	err := os.WriteFile(filepath.Join(root, "stat"), fmt.Appendf(nil, "cpu  0 0 0 0 0 0 0 %d 0 0\ncpu0 0 0 0 0\ncpu1 0 0 0 0\n", steal), 0o600)
	for pid, p := range processes {
		dir := filepath.Join(root, strconv.Itoa(pid))
		line := fmt.Appendf(nil, "%d (name) S %d 0 0 0 0 %d 0 0 0 0 %d 0 %d 0 20 0 1 0 %d%s\n", pid, p.parent, p.flags, p.own, p.reaped, p.started, strings.Repeat(" 0", 30))
		err = errors.Join(err, os.Mkdir(dir, 0o700), os.WriteFile(filepath.Join(dir, "stat"), line, 0o600))
	}
	if err != nil {
		t.Fatal(err)
	}
	return root
}

func TestOnlyStrangersAndTheHypervisorStarve(t *testing.T) {
	const first, kernel, shell, self, child, grandchild, builder, compiler, fresh = 1, 2, 10, 11, 12, 13, 20, 21, 30
	before := map[int]fakeProcess{
		first: {}, kernel: {flags: kernelThread}, shell: {parent: first}, self: {parent: shell}, child: {parent: self},
		grandchild: {parent: child, own: 500}, builder: {parent: shell, own: 700}, compiler: {parent: builder, own: 300},
	}
	type changes = map[int]fakeProcess
	for name, c := range map[string]struct {
		changed changes
		ended   int
		steal   int
		want    time.Duration
	}{
		"the suite works":          {changed: changes{self: {parent: shell, own: 90, reaped: 90}, grandchild: {parent: child, own: 900}, fresh: {parent: child, own: 90}}},
		"what started it works":    {changed: changes{shell: {parent: first, own: 90}}},
		"the kernel works for it":  {changed: changes{kernel: {flags: kernelThread, own: 90}}},
		"it leaves an orphan":      {changed: changes{grandchild: {parent: first, own: 600}}, ended: child},
		"an ancestor reaps":        {changed: changes{shell: {parent: first, reaped: 300}}, ended: compiler},
		"the hypervisor steals":    {steal: 100, want: 500 * time.Millisecond},
		"a stranger takes a core":  {changed: changes{compiler: {parent: builder, own: 400}}, want: 500 * time.Millisecond},
		"a stranger starts":        {changed: changes{fresh: {parent: first, own: 20}}, want: 100 * time.Millisecond},
		"a stranger ends":          {changed: changes{builder: {parent: shell, own: 700, reaped: 340}}, ended: compiler, want: 200 * time.Millisecond},
		"a stranger reuses our id": {changed: changes{grandchild: {parent: builder, own: 20, started: 1}}, want: 100 * time.Millisecond},
	} {
		after := maps.Clone(before)
		maps.Copy(after, c.changed)
		delete(after, c.ended)
		last, lastErr := takeCensus(fakeProc(t, 100, before), self, census{})
		now, err := takeCensus(fakeProc(t, 100+c.steal, after), self, last)
		if err = errors.Join(lastErr, err); err != nil {
			t.Fatal(err)
		}
		if got, atFirst := now.takenSince(last), last.takenSince(census{}); got != c.want || atFirst != 0 {
			t.Errorf("%s: got %v after %v at first, want %v", name, got, atFirst, c.want)
		}
	}
}

func TestACensusOfThisMachineFindsTheFamily(t *testing.T) {
	c, err := takeCensus(procfs.DefaultMountPoint, os.Getpid(), census{})
	family := map[int]bool{}
	for id := range c.family {
		family[id.pid] = true
	}
	if err != nil || c.processors == 0 || !family[os.Getpid()] || !family[os.Getppid()] {
		t.Errorf("got %+v, %v", c, err)
	}
}
