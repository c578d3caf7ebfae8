package integration

import (
	"embed"
	"io/fs"
	"path"
	"strings"
	"testing"

	"acns/internal/lab"
	"acns/internal/lab/console"
	"acns/internal/lab/result"
	"acns/internal/lab/scenario"
	"acns/internal/lab/timed"
)

// These are short forms of the built-in scenarios. Their targets tell working
// from broken on a busy machine; acnslab holds the real ones.
//
//go:embed testdata/scenarios/*.yaml
var shortScenarios embed.FS

// The lab's daemons do not take turns to start, so this test runs alone.
func TestScenarios(t *testing.T) {
	timed.Mark(t)
	files, err := fs.Glob(shortScenarios, "testdata/scenarios/*.yaml")
	must(t, err)
	for _, file := range files {
		t.Run(strings.TrimSuffix(path.Base(file), ".yaml"), func(t *testing.T) {
			t.Parallel()
			data, err := shortScenarios.ReadFile(file)
			must(t, err)
			s, err := scenario.Parse(file, data)
			must(t, err)
			if s.Cases[0].Queue != scenario.ACNS {
				meetTargets(t, s)
				return
			}
			eachDataplane(t, func(t *testing.T, dataplane string) {
				s, err := scenario.Parse(file, data)
				must(t, err)
				must(t, s.Adjust(scenario.Adjustments{Set: []string{"dataplane=" + dataplane}}))
				meetTargets(t, s)
			})
		})
	}
}

func meetTargets(t *testing.T, s *scenario.Scenario) {
	t.Helper()
	r := runInLab(t, s, 1)
	if len(r.Targets) == 0 {
		t.Fatal("the scenario has no targets")
	}
	for _, target := range r.Targets {
		if !target.Met {
			t.Errorf("%s is %g %s, want %s", target.Name, target.Measured, target.Problem, target.Goal)
		}
	}
	var table strings.Builder
	console.Result(&table, r)
	t.Log(table.String())
}

// runInLab runs a scenario with the daemons under test, so many cases at once.
func runInLab(t *testing.T, s *scenario.Scenario, parallel int) *result.Result {
	t.Helper()
	requireRoot(t)
	binaries := map[string]string{"acnsd": binaryPath(t, "acnsd"), "acns-agent": binaryPath(t, "acns-agent")}
	r, err := lab.Run(t.Context(), s, lab.Options{Parallel: parallel, FindBinary: func(name string) (string, error) { return binaries[name], nil }})
	must(t, err)
	return r
}
