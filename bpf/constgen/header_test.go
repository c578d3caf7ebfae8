package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

const sample = `package sample

import "time"

type Mode uint8

const (
	Plain Mode = iota
	NotECT
)

const (
	minRTTWindow        = 2 * time.Second
	one          uint32 = 1 << 16
	below               = -1
	word                = "text"
)

var notYetGenerated bpfObjects
`

func TestHeader(t *testing.T) {
	dir := t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, "sample.go"), []byte(sample), 0o600); err != nil {
		t.Fatal(err)
	}
	pkg, err := load(dir)
	if err != nil {
		t.Fatal(err)
	}
	const want = `enum mode {
	MODE_PLAIN = 0,
	MODE_NOT_ECT = 1,
};
#define UNIT 65536U
#define MIN_RTT_WINDOW 2000000000LL
#define BELOW (-1)
`
	if got, err := header(pkg, []string{"Mode=MODE_", "one=UNIT"}, true); err != nil || !strings.HasSuffix(got, "\n\n"+want) {
		t.Errorf("got %v:\n%s", err, got)
	}
	for _, item := range []string{"word", "missing"} {
		if _, err := header(pkg, []string{item}, false); err == nil || !strings.Contains(err.Error(), item) {
			t.Errorf("%s gives %v", item, err)
		}
	}
}
