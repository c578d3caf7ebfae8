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
	"acns/internal/lab/result"
	"acns/internal/lab/result/comparison"
	"acns/internal/lab/scenario"
	"acns/internal/lab/soak"
	"acns/internal/status"
	"acns/internal/status/metrics"
)

// release holds what a release printed, read and wrote. Users have scripts and
// files like these, so the records are never edited to make a test pass.
const release = "testdata/c43a5c7"

func releaseFile(t *testing.T, name string) []byte {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(release, name))
	must(t, err)
	return data
}

// eachReleaseFile runs a subtest for each record that matches pattern.
func eachReleaseFile(t *testing.T, pattern string, test func(t *testing.T, name string)) {
	t.Helper()
	paths, err := filepath.Glob(filepath.Join(release, pattern))
	if err != nil || len(paths) == 0 {
		t.Fatalf("no record matches %s: %v", pattern, err)
	}
	for _, path := range paths {
		t.Run(filepath.Base(path), func(t *testing.T) { test(t, strings.TrimPrefix(path, release+"/")) })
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
func reopen[T any](t *testing.T, name string) (value T) {
	t.Helper()
	old := releaseFile(t, name)
	must(t, json.Unmarshal(old, &value))
	wantWhole(t, old, value)
	return value
}

func reopener[T any](t *testing.T, name string) { reopen[T](t, name) }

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
		eachReleaseFile(t, "reports/"+pattern+"*.json", test)
	}
	run, err := result.Read(filepath.Join(release, "reports/run.json"))
	must(t, err)
	wantWhole(t, releaseFile(t, "reports/run.json"), run)
}

// Beside each config lie the settings that the release read from it.
func TestReleaseConfigsMeanTheSame(t *testing.T) {
	settings := func(t *testing.T, name string) []byte {
		return releaseFile(t, strings.TrimSuffix(name, ".yaml")+".json")
	}
	eachReleaseFile(t, "configs/router-*.yaml", func(t *testing.T, name string) {
		cfg, err := config.LoadRouter(filepath.Join(release, name))
		must(t, err)
		wantWhole(t, settings(t, name), cfg)
	})
	eachReleaseFile(t, "configs/host-*.yaml", func(t *testing.T, name string) {
		cfg, err := config.LoadHost(filepath.Join(release, name))
		must(t, err)
		wantWhole(t, settings(t, name), cfg)
	})
}

// An unknown key is an error, so a scenario that loads has had all its keys read.
func TestReleaseScenariosOpenWhole(t *testing.T) {
	eachReleaseFile(t, "scenarios/*.yaml", func(t *testing.T, name string) {
		var written struct{ Cases, Targets []yaml.Node }
		must(t, yaml.Unmarshal(releaseFile(t, name), &written))
		s, err := scenario.Load(filepath.Join(release, name))
		must(t, err)
		if len(s.Cases) != max(len(written.Cases), 1) || len(s.Targets) < len(written.Targets) {
			t.Errorf("got %d cases and %d targets, of %d and %d", len(s.Cases), len(s.Targets), len(written.Cases), len(written.Targets))
		}
		if builtin := strings.TrimSuffix(filepath.Base(name), ".yaml"); !slices.Contains(scenario.Names(), builtin) {
			t.Errorf("%s is not built in", builtin)
		}
	})
}

// flagLine matches a flag in a command's help: its short and long names, and
// whether it takes a value.
var flagLine = regexp.MustCompile(`(?m)^ +((?:-\w, )?--[\w-]+)( \S)?`)

func TestReleaseFlagsRemain(t *testing.T) {
	for line := range strings.Lines(string(releaseFile(t, "flags.txt"))) {
		command, flags, _ := strings.Cut(strings.TrimSpace(line), ": ")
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
		for flag := range strings.FieldsSeq(flags) {
			if !slices.Contains(have, flag) {
				t.Errorf("%s has lost %s", command, flag)
			}
		}
	}
}

var (
	metricType = regexp.MustCompile(`(?m)^# TYPE .*`)
	// metricSeries matches a name with its labels.
	metricSeries = regexp.MustCompile(`(?m)^acns_\w+(\{.*\})? `)
)

func TestReleaseMetricsRemain(t *testing.T) {
	router, host := reopen[status.Router](t, "reports/router-status.json"), reopen[status.Host](t, "reports/host-status.json")
	for name, handler := range map[string]http.Handler{
		"reports/router.metrics": metrics.Router(func() status.Router { return router }),
		"reports/host.metrics":   metrics.Host(func() status.Host { return host }),
	} {
		scrape := httptest.NewRecorder()
		handler.ServeHTTP(scrape, httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/metrics", http.NoBody))
		old := string(releaseFile(t, name))
		for _, want := range slices.Concat(metricType.FindAllString(old, -1), metricSeries.FindAllString(old, -1)) {
			if !strings.Contains(scrape.Body.String(), "\n"+want) {
				t.Errorf("%s has %q, which is gone", name, want)
			}
		}
	}
}
