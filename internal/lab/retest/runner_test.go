package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestEachRunKeepsItsOwnEvents(t *testing.T) {
	events := filepath.Join(t.TempDir(), "events.json")
	command := []string{"sh", "-c", `echo "{\"Test\": \"$0\"}" >>"$GOTESTSUM_JSONFILE"`}
	for _, runs := range [][]string{{"old", "older", "oldest"}, {"first", "repeat"}} {
		r := runner{events: events, command: command}
		for _, name := range runs {
			if _, err := r.run(name); err != nil {
				t.Fatal(err)
			}
		}
	}
	for suffix, want := range map[string]string{"": `{"Test": "first"}`, ".1": `{"Test": "repeat"}`, ".2": ""} {
		if got, _ := os.ReadFile(events + suffix); strings.TrimSpace(string(got)) != want {
			t.Errorf("events.json%s holds %q, want %q", suffix, got, want)
		}
	}
}
