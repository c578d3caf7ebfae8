package router

import (
	"bytes"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"acns/marker"
)

func TestEstimatesAreSavedWhenTheyHaveMoved(t *testing.T) {
	path := filepath.Join(t.TempDir(), "estimates")
	e := estimates{path: path, log: slog.New(slog.DiscardHandler)}
	for _, step := range []struct{ found, want [2]marker.Rate }{
		{[2]marker.Rate{1000, 0}, [2]marker.Rate{1000, 0}},
		{[2]marker.Rate{1050, 0}, [2]marker.Rate{1000, 0}},
		{[2]marker.Rate{0, 5000}, [2]marker.Rate{1000, 5000}},
		{[2]marker.Rate{500, 5000}, [2]marker.Rate{500, 5000}},
	} {
		e.save(step.found)
		next := estimates{path: path, log: e.log}
		if next.load(); next.saved != step.want {
			t.Errorf("after %v the file has %v, want %v", step.found, next.saved, step.want)
		}
	}
}

func TestAnUnfitFileOfEstimatesIsPassedOverWithAWarning(t *testing.T) {
	for _, text := range []string{
		"", "acnsd estimates 1\n1000", "acnsd estimates 1\n1000 50", "acnsd estimates 1\n-1 5\n", "acnsd estimates 2\n1000 5000\n",
		"acnsd estimates 1\n1000 5000\nmore", "acnsd estimates 1\n1000 18446744073709551615\n",
	} {
		var log bytes.Buffer
		e := estimates{path: filepath.Join(t.TempDir(), "estimates"), log: slog.New(slog.NewTextHandler(&log, nil))}
		if err := os.WriteFile(e.path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		if e.load(); e.saved != [2]marker.Rate{} || !strings.Contains(log.String(), e.path) {
			t.Errorf("%q gives %v, and the log %q", text, e.saved, log.String())
		}
	}
}
