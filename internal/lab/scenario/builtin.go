package scenario

import (
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"strings"

	"acns/internal/sys/yamlfile"
)

//go:embed builtin/*.yaml
var builtin embed.FS

// Names returns the names of the built-in scenarios, sorted.
func Names() []string {
	entries, _ := builtin.ReadDir("builtin") // the directory is compiled in
	names := make([]string, len(entries))
	for i, e := range entries {
		names[i] = strings.TrimSuffix(e.Name(), ".yaml")
	}
	return names
}

// Source returns the YAML of a built-in scenario.
func Source(name string) ([]byte, error) {
	data, err := builtin.ReadFile("builtin/" + name + ".yaml")
	if err != nil {
		return nil, fmt.Errorf("there is no built-in scenario %q; %s", name, suggest(name, Names()))
	}
	return data, nil
}

// Load returns the built-in scenario of that name, or else the one in that file.
func Load(name string) (*Scenario, error) {
	data, notBuiltin := Source(name)
	if notBuiltin == nil {
		return Parse(name, data)
	}
	data, err := yamlfile.Read(name)
	if errors.Is(err, fs.ErrNotExist) && !strings.ContainsAny(name, "./") {
		return nil, notBuiltin
	}
	if err != nil {
		return nil, err
	}
	return Parse(name, data)
}
