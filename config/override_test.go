package config

import (
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
)

// overridden loads text, if there is any, under flags such as "rate=1mbit".
func overridden(t *testing.T, text, flags string) (Router, error) {
	t.Helper()
	var path string
	if text != "" {
		path = filepath.Join(t.TempDir(), "r.yaml")
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	var overrides []Override
	for flag := range strings.FieldsSeq(flags) {
		key, value, _ := strings.Cut(flag, "=")
		overrides = append(overrides, Override{Key: key, Text: value, Source: "--" + key})
	}
	return LoadRouterWith(path, overrides...)
}

func TestOverridesActAsTheFileWould(t *testing.T) {
	const one, two = "bottlenecks: [{interface: a, rate: 1mbit, overhead: 4}]", "bottlenecks: [{interface: a}, {interface: b}]"
	for _, c := range []struct{ file, flags, same string }{
		{"", "interface=wan", "bottlenecks: [{interface: wan, rate: auto, download: auto, probe: auto}]"},
		{"", "interface=wan rate=5mbit download=9mbit", "bottlenecks: [{interface: wan, rate: 5mbit, download: 9mbit}]"},
		{"# nothing", "interface=wan rate=5mbit", "bottlenecks: [{interface: wan, rate: 5mbit, download: auto, probe: auto}]"},
		{"", "interface=wan rate=off download=OFF law=paper", "{bottlenecks: [{interface: wan}], law: paper}"},
		{one, "interface=c", "bottlenecks: [{interface: c, rate: 1mbit, overhead: 4}]"},
		{one, "rate=2mbit download=3mbit", "bottlenecks: [{interface: a, rate: 2mbit, overhead: 4, download: 3mbit}]"},
		{one + "\nmax_flows: 99\nweb: :80", "max_flows=50 web=off control=/s", one + "\nmax_flows: 50\ncontrol: /s"},
		{two, "interface=b rate=2mbit", "bottlenecks: [{interface: a}, {interface: b, rate: 2mbit}]"},
		{two, "interface=c download=off", "bottlenecks: [{interface: a}, {interface: b}, {interface: c, rate: auto, probe: auto}]"},
	} {
		want, err := overridden(t, c.same, "")
		if err != nil {
			t.Fatal(err)
		}
		if got, err := overridden(t, c.file, c.flags); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q over %q gave %+v, %v", c.flags, c.file, got, err)
		}
	}
}

func TestOverridesGetTheFilesErrors(t *testing.T) {
	_, inFile := overridden(t, "bottlenecks: [{interface: a, rate: 10}]", "")
	_, advice, _ := strings.Cut(inFile.Error(), ".rate: ")
	for _, c := range []struct{ file, flags, want string }{
		{"", "interface=a rate=10", "--rate: " + advice},
		{"", "interface=a download=10", "--download: " + advice},
		{"", "interface=a/b", "--interface: "},
		{"", "interface=", "--interface: it has no value"},
		{"", "rate=1mbit", "--rate: it is not clear which link"},
		{"", "rules=x", `--rules: "rules" cannot be overridden`},
		{"bottlenecks: [{interface: a}, {interface: b}]", "download=1mbit", "--download: it is not clear which link"},
		{"bottlenecks: [{interface: a, class: 1:1}]", "rate=1mbit", "--rate: rate installs a shaper"},
	} {
		if _, err := overridden(t, c.file, c.flags); err == nil || !strings.HasPrefix(err.Error(), c.want) {
			t.Errorf("%q over %q gave %v, want %q", c.flags, c.file, err, c.want)
		}
	}
}
