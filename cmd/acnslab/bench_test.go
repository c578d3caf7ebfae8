package main

import (
	"slices"
	"strings"
	"testing"

	"acns/internal/lab/bench"
	"acns/internal/lab/vm"
)

func TestBenchWithoutQEMUKeepsItsNativeCases(t *testing.T) {
	t.Setenv("PATH", t.TempDir())
	o := bench.DefaultOptions()
	native := len(o.Cases) - 1
	notes, err := findGuest(newBenchCommand(), &o, "")
	if err != nil || len(o.Cases) != native || slices.Contains(o.Cases, bench.Home) || len(notes) != 1 || !strings.Contains(notes[0], vm.Check().Error()) {
		t.Errorf("got the cases %v, the notes %q and error %v", o.Cases, notes, err)
	}
}

func TestBenchRefusesWhatItCannotDo(t *testing.T) {
	t.Setenv("PATH", t.TempDir())
	for flags, want := range map[string]string{
		"--case home":                    vm.Check().Error(),
		"--rates idle":                   vm.Check().Error(),
		"--case latency --kernel newest": "need the case home",
		"--rates 50":                     "has no unit",
		"--crowd-rate fast":              "--crowd-rate",
	} {
		cmd := newBenchCommand()
		cmd.SilenceErrors, cmd.SilenceUsage = true, true
		cmd.SetArgs(append(strings.Fields(flags), "--out", t.TempDir()))
		if err := cmd.ExecuteContext(t.Context()); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", flags, err, want)
		}
	}
}
