package config

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
)

// documented is a row of a table of keys in docs/configuration.md.
type documented struct{ key, fallback, values string }

func manual(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Clean(path))
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func documentedKeys(t *testing.T, file string) []documented {
	t.Helper()
	_, chapter, _ := strings.Cut(manual(t, "../docs/configuration.md"), "\n## "+file+"\n")
	chapter, _, _ = strings.Cut(chapter, "\n## ")
	var rows []documented
	for _, m := range regexp.MustCompile("(?m)^\\| `([a-z_.]+)` \\| (.+?) \\| (.+?) \\|").FindAllStringSubmatch(chapter, -1) {
		rows = append(rows, documented{m[1], m[2], m[3]})
	}
	return rows
}

// fileWith returns a valid file, but for the dotted key having the given text.
func fileWith(base map[string]string, key, text string) string {
	settings := map[string]string{key: text}
	for k, v := range base {
		if k != key {
			settings[k] = v
		}
	}
	var nest func(prefix string) string
	nest = func(prefix string) string {
		var parts []string
		for k, v := range settings {
			if rest, found := strings.CutPrefix(k, prefix); found {
				if name, _, deeper := strings.Cut(rest, "."); deeper {
					rest, v = name, nest(prefix+name+".")
				}
				parts = append(parts, rest+": "+v)
			}
		}
		slices.Sort(parts)
		return "{" + strings.Join(slices.Compact(parts), ", ") + "}"
	}
	return nest("")
}

// beyond returns a value just past a bound such as "16kbit".
func beyond(bound string, direction float64) string {
	digits := strings.TrimRight(bound, "abcdefghijklmnopqrstuvwxyzBGM")
	n, _ := strconv.ParseFloat(digits, 64)
	if n != math.Trunc(n) {
		direction /= 1000
	}
	return strconv.FormatFloat(n+direction, 'f', -1, 64) + bound[len(digits):]
}

// checkReference holds a chapter's keys, defaults, ranges and choices against
// the loader.
func checkReference[File, Config any](t *testing.T, file string, base map[string]string, parse func(string, []byte) (Config, error)) {
	t.Helper()
	load := func(key, text string) (Config, error) { return parse(file, []byte(fileWith(base, key, text))) }
	accepts := func(key, text string) bool {
		_, err := load(key, text)
		return err == nil || strings.Contains(err.Error(), ") is above ") // in range, though at odds with another default
	}
	defaults, err := load("version", "1")
	if err != nil {
		t.Fatal(err)
	}
	missing := slices.DeleteFunc(allKeys(reflect.TypeFor[File]()), func(key string) bool {
		return slices.Contains([]string{"trend", "cdg", "htcp", "dstar"}, key)
	})
	for _, row := range documentedKeys(t, file) {
		if !slices.Contains(missing, row.key) {
			t.Errorf("%s is documented twice, or is no key", row.key)
		}
		missing = slices.DeleteFunc(missing, func(key string) bool { return key == row.key })
		if text, literal := strings.CutPrefix(row.fallback, "`"); literal {
			if got, err := load(row.key, strings.TrimSuffix(text, "`")); err != nil || !reflect.DeepEqual(got, defaults) {
				t.Errorf("%s: %s is not the default (%v)", row.key, row.fallback, err)
			}
		}
		if !strings.HasPrefix(row.values, "`") {
			continue
		}
		low, high, isRange := strings.Cut(strings.ReplaceAll(row.values, "`", ""), " to ")
		want := map[string]bool{}
		for choice := range strings.SplitSeq(low, ", ") {
			want[choice] = true
		}
		if isRange {
			want[high], want[beyond(low, -1)], want[beyond(high, 1)] = true, false, false
		}
		for text, accepted := range want {
			if accepts(row.key, text) != accepted {
				t.Errorf("%s takes %s, so accepting %s should be %v", row.key, row.values, text, accepted)
			}
		}
	}
	if len(missing) > 0 {
		t.Errorf("not documented: %v", missing)
	}
}

func TestTheReferenceMatchesTheCode(t *testing.T) {
	base := map[string]string{"bottlenecks.interface": "wan", "bottlenecks.rate": "1mbit", "bottlenecks.download.rate": "2mbit"}
	checkReference[routerFile](t, "router.yaml", base, ParseRouter)
	checkReference[hostFile](t, "host.yaml", nil, ParseHost)
}

func TestTheManualsExamplesLoad(t *testing.T) {
	pages, _ := filepath.Glob("../docs/*.md")
	readme, _ := filepath.Glob("../*.md")
	examples := 0
	for _, page := range append(pages, readme...) {
		for i, m := range regexp.MustCompile("(?s)```yaml\n# (?:/etc/acns/)?(router|host)\\.yaml(.*?)```").FindAllStringSubmatch(manual(t, page), -1) {
			name, text := fmt.Sprintf("%s, example %d", page, i+1), []byte("#"+m[2])
			_, err := ParseHost(name, text)
			if m[1] == "router" {
				_, err = ParseRouter(name, text)
			}
			if examples++; err != nil {
				t.Error(err)
			}
		}
	}
	if examples == 0 {
		t.Error("no example was found")
	}
}
