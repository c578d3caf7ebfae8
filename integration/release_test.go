package integration

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"acns/config"
	"acns/internal/lab/bench"
	"acns/internal/lab/compare"
	"acns/internal/lab/daemon"
	"acns/internal/lab/result"
	"acns/internal/lab/result/comparison"
	"acns/internal/lab/scenario"
	"acns/internal/lab/soak"
	"acns/internal/status"
	"acns/internal/status/metrics"
)

// releases names the directories of testdata, oldest first, that hold what a
// release printed, read and wrote. Users have scripts and files like these, so
// the records are never edited to make a test pass.
var releases = []string{"c43a5c7", "02b1c8c"}

func readRecord(t *testing.T, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	must(t, err)
	return data
}

// eachRecord runs a subtest for each file of each release that matches pattern.
// Only the releases before the first that has such a file may lack one.
func eachRecord(t *testing.T, pattern string, test func(t *testing.T, path string)) {
	t.Helper()
	required := false
	for i, release := range releases {
		paths, err := filepath.Glob(filepath.Join("testdata", release, pattern))
		must(t, err)
		required = required || len(paths) > 0 || i == len(releases)-1
		if required && len(paths) == 0 {
			t.Errorf("no record of %s matches %s", release, pattern)
		}
		for _, path := range paths {
			t.Run(release+"/"+filepath.Base(path), func(t *testing.T) { test(t, path) })
		}
	}
}

// sibling returns the path of the record whose name has ending in place of path's extension.
func sibling(path, ending string) string {
	return strings.TrimSuffix(path, filepath.Ext(path)) + ending
}

// scripts/check-api finds the releases by their api directories.
func TestReleaseRecordsAreAllListed(t *testing.T) {
	found, err := filepath.Glob("testdata/*/api")
	must(t, err)
	for i, path := range found {
		found[i] = filepath.Base(filepath.Dir(path))
	}
	if !slices.Equal(found, slices.Sorted(slices.Values(releases))) {
		t.Errorf("testdata has the API of %v, and the tests read %v", found, releases)
	}
}

// wantWhole fails unless now, as JSON, has every value of old in its place.
func wantWhole[T any](t *testing.T, old []byte, now T) {
	t.Helper()
	text, err := json.Marshal(now)
	must(t, err)
	before, after := jsonLeaves(t, old), jsonLeaves(t, text)
	if len(before) == 0 {
		t.Error("the record is empty")
	}
	for path, want := range before {
		if got, kept := after[path]; !kept || got != want {
			t.Errorf("%s was %s, and is now %q", path, want, got)
		}
	}
}

// jsonLeaves maps the path of each scalar in a document to its value.
func jsonLeaves(t *testing.T, text []byte) map[string]string {
	t.Helper()
	leaves := map[string]string{}
	var walk func(path string, node any)
	walk = func(path string, node any) {
		switch node := node.(type) {
		case nil:
		case map[string]any:
			for key, child := range node {
				walk(path+"."+key, child)
			}
		case []any:
			for i, child := range node {
				walk(fmt.Sprintf("%s[%d]", path, i), child)
			}
		default:
			leaves[path] = fmt.Sprintf("%#v", node)
		}
	}
	var root any
	must(t, json.Unmarshal(text, &root))
	walk("", root)
	return leaves
}

// reopen reads a JSON record into today's type, and fails if anything is lost.
func reopen[T any](t *testing.T, path string) (value T) {
	t.Helper()
	old := readRecord(t, path)
	must(t, json.Unmarshal(old, &value))
	wantWhole(t, old, value)
	return value
}

func reopener[T any](t *testing.T, path string) { reopen[T](t, path) }

// A record named *.full.json is the release's type with every field filled in,
// which covers the fields that a real run leaves out.
func TestReleaseJSONOpensWhole(t *testing.T) {
	for pattern, test := range map[string]func(*testing.T, string){
		"check":         reopener[[]status.Finding],
		"router-status": reopener[status.Router],
		"router-flows":  reopener[[]status.Flow],
		"host-status":   reopener[status.Host],
		"host-flows":    reopener[[]status.Connection],
		"run":           reopener[result.Result],
		"compare":       reopener[comparison.Comparison],
		"sweep":         reopener[compare.Sweep],
		"bench":         reopener[bench.Result],
		"soak":          reopener[soak.Result],
	} {
		eachRecord(t, "reports/"+pattern+".json", test)
		eachRecord(t, "reports/"+pattern+".full.json", test)
	}
}

func TestReleaseResultsCanBeRead(t *testing.T) {
	eachRecord(t, "reports/run.json", func(t *testing.T, path string) {
		run, err := result.Read(path)
		must(t, err)
		wantWhole(t, readRecord(t, path), run)
	})
}

// Beside each config lie the settings that the release read from it.
func TestReleaseConfigsMeanTheSame(t *testing.T) {
	eachRecord(t, "configs/router-*.yaml", func(t *testing.T, path string) {
		cfg, err := config.LoadRouter(path)
		must(t, err)
		wantWhole(t, readRecord(t, sibling(path, ".json")), cfg)
	})
	eachRecord(t, "configs/host-*.yaml", func(t *testing.T, path string) {
		cfg, err := config.LoadHost(path)
		must(t, err)
		wantWhole(t, readRecord(t, sibling(path, ".json")), cfg)
	})
	eachRecord(t, "configs/*.env", func(t *testing.T, path string) {
		var overrides []config.Override
		for line := range strings.Lines(string(readRecord(t, path))) {
			name, value, _ := strings.Cut(line, "=")
			overrides = append(overrides, config.Override{Key: strings.ToLower(strings.TrimPrefix(name, "ACNS_")), Text: value, Source: name})
		}
		cfg, err := config.LoadRouterWith("", overrides...)
		must(t, err)
		wantWhole(t, readRecord(t, sibling(path, ".json")), cfg)
	})
}

// An unknown key is an error, so a scenario that loads has had all its keys read.
func TestReleaseScenariosOpenWhole(t *testing.T) {
	opensWhole := func(t *testing.T, path string) {
		var written struct{ Cases, Targets []yaml.Node }
		must(t, yaml.Unmarshal(readRecord(t, path), &written))
		s, err := scenario.Load(path)
		must(t, err)
		if len(s.Cases) != max(len(written.Cases), 1) || len(s.Targets) < len(written.Targets) {
			t.Errorf("got %d cases and %d targets, of %d and %d", len(s.Cases), len(s.Targets), len(written.Cases), len(written.Targets))
		}
	}
	eachRecord(t, "own/*.yaml", opensWhole)
	eachRecord(t, "scenarios/*.yaml", func(t *testing.T, path string) {
		opensWhole(t, path)
		if builtin := strings.TrimSuffix(filepath.Base(path), ".yaml"); !slices.Contains(scenario.Names(), builtin) {
			t.Errorf("%s is not built in", builtin)
		}
	})
}

// eachCommand runs a subtest for each line "COMMAND: WORD..." of the records with a name.
func eachCommand(t *testing.T, name string, test func(t *testing.T, command string, words []string)) {
	t.Helper()
	eachRecord(t, name, func(t *testing.T, path string) {
		for line := range strings.Lines(string(readRecord(t, path))) {
			command, words, _ := strings.Cut(line, ": ")
			t.Run(command, func(t *testing.T) { test(t, command, strings.Fields(words)) })
		}
	})
}

// flagLine matches a flag in a command's help: its short and long names, and
// whether it takes a value.
var flagLine = regexp.MustCompile(`(?m)^ +((?:-\w, )?--[\w-]+)( \S)?`)

func TestReleaseFlagsRemain(t *testing.T) {
	eachCommand(t, "flags.txt", func(t *testing.T, command string, flags []string) {
		words := strings.Fields(command)
		help, err := exec.CommandContext(t.Context(), binaryPath(t, words[0]), append(words[1:], "--help")...).Output()
		must(t, err)
		if !strings.Contains(string(help), "Usage:\n  "+command+" ") {
			t.Errorf("%s is gone", command)
		}
		var have []string
		for _, m := range flagLine.FindAllStringSubmatch(string(help), -1) {
			name := strings.ReplaceAll(m[1], ", ", "/")
			if m[2] != "" {
				name += "="
			}
			_, long, _ := strings.Cut(name, "/")
			have = append(have, name, long)
		}
		for _, flag := range flags {
			if !slices.Contains(have, flag) {
				t.Errorf("%s has lost %s", command, flag)
			}
		}
	})
}

func TestReleaseVariablesAreRead(t *testing.T) {
	reads := map[string]func(t *testing.T, variable string) bool{
		daemon.Router: routerRefusesNonsenseIn, daemon.Agent: agentKeepsItsStateIn, "acnslab": labLooksForDaemonsIn,
	}
	eachCommand(t, "variables.txt", func(t *testing.T, program string, variables []string) {
		for _, variable := range variables {
			if !reads[program](t, variable) {
				t.Errorf("%s does not read %s", program, variable)
			}
		}
	})
}

func routerRefusesNonsenseIn(t *testing.T, variable string) bool {
	file := filepath.Join(t.TempDir(), "router.yaml")
	must(t, os.WriteFile(file, []byte(shapeWAN("1mbit")), 0o600))
	check := exec.CommandContext(t.Context(), binaryPath(t, daemon.Router), "check", "--file-only", "--config", file)
	check.Env = []string{variable + "=" + strings.Repeat("?", 200)} // too long even for a socket's path
	out, err := check.Output()
	return err != nil && strings.Contains(string(out), variable+": ")
}

func agentKeepsItsStateIn(t *testing.T, variable string) bool {
	dir := t.TempDir()
	t.Setenv(variable, dir)
	startAgent(t, newNamespace(t, "host"), "")
	kept, err := os.ReadDir(dir)
	must(t, err)
	return len(kept) > 0
}

func labLooksForDaemonsIn(t *testing.T, variable string) bool {
	want := filepath.Join(t.TempDir(), daemon.Router)
	must(t, os.WriteFile(want, nil, 0o700))
	t.Setenv(variable, filepath.Dir(want))
	found, err := daemon.Find(daemon.Router)
	return err == nil && found == want
}

var (
	metricType = regexp.MustCompile(`(?m)^# TYPE .*`)
	// metricSeries matches a name with its labels.
	metricSeries = regexp.MustCompile(`(?m)^acns_\w+(\{.*\})? `)
)

// Beside each scrape lies the status of the same daemon.
func TestReleaseMetricsRemain(t *testing.T) {
	eachRecord(t, "reports/router.metrics", func(t *testing.T, path string) {
		state := reopen[status.Router](t, sibling(path, "-status.json"))
		wantSeries(t, readRecord(t, path), metrics.Router(func() status.Router { return state }))
	})
	eachRecord(t, "reports/host.metrics", func(t *testing.T, path string) {
		state := reopen[status.Host](t, sibling(path, "-status.json"))
		wantSeries(t, readRecord(t, path), metrics.Host(func() status.Host { return state }))
	})
}

// wantSeries fails unless now serves every type and series of an old scrape.
func wantSeries(t *testing.T, old []byte, now http.Handler) {
	t.Helper()
	scrape := httptest.NewRecorder()
	now.ServeHTTP(scrape, httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/metrics", http.NoBody))
	series := metricSeries.FindAllString(string(old), -1)
	if len(series) == 0 {
		t.Error("the record is empty")
	}
	for _, want := range slices.Concat(metricType.FindAllString(string(old), -1), series) {
		if !strings.Contains(scrape.Body.String(), "\n"+want) {
			t.Errorf("%q is gone", want)
		}
	}
}
