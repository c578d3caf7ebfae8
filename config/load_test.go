package config_test

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"acns/config"
	"acns/marker"
)

func TestFilesAsEditorsSaveThem(t *testing.T) {
	const text = "# Büro\nbottlenecks:\n  - interface: eth0.2 # für alle\n    rate: 10 mbit\nlaw: paper\n"
	want := mustRouter(t, text)
	encodings := []encoding.Encoding{
		unicode.UTF8, unicode.UTF8BOM, charmap.Windows1252,
		unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
		unicode.UTF16(unicode.BigEndian, unicode.UseBOM), unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		utf32.UTF32(utf32.LittleEndian, utf32.UseBOM), utf32.UTF32(utf32.BigEndian, utf32.UseBOM),
	}
	spellings := []string{
		text,
		strings.ReplaceAll(text, "\n", "\r\n"),
		strings.ReplaceAll(text, "\n", "\r"),
		strings.ReplaceAll(text, "\n", " \t\n\t\n"),
		strings.ReplaceAll(strings.ToUpper(text), "ETH", "eth"),
		"---\n" + text + "---\n",
		`{"bottlenecks": [{"interface": "eth0.2", "rate": "10mbit"}], "law": "paper"}`,
	}
	for _, e := range encodings {
		for i, spelling := range spellings {
			t.Run(fmt.Sprint(e, "/", i), func(t *testing.T) {
				saved, err := e.NewEncoder().String(spelling)
				if err != nil {
					t.Fatal(err)
				}
				same(t, mustRouter(t, saved), want)
			})
		}
	}
	same(t, mustRouter(t, strings.ReplaceAll(text, " ", "\u00a0")), want)
}

func TestUnboundedFilesAreRefused(t *testing.T) {
	var bomb strings.Builder
	bomb.WriteString("a0: &a0 [x, x]\n")
	for i := 1; i < 15; i++ {
		fmt.Fprintf(&bomb, "a%d: &a%[1]d [%s]\n", i, strings.Repeat(fmt.Sprintf("*a%d,", i-1), 9))
	}
	for name, c := range map[string]struct{ text, advice string }{
		"exponential":   {bomb.String(), "aliases"},
		"cycle":         {"rules: &r [*r]", "aliases"},
		"merge cycle":   {"&m {<<: *m}", "aliases"},
		"long scalar":   {"a: &a " + strings.Repeat("1,", 1e5) + "1\nb: [" + strings.Repeat("*a,", 1e4) + "]", "aliases"},
		"joined ports":  {oneLink + "rules: [&r {priority: 1, port: '" + strings.Repeat("1,", 5e4) + "1'}" + strings.Repeat(",*r", 50) + "]", "aliases"},
		"deep":          {"a: " + strings.Repeat("[", 100) + strings.Repeat("]", 100), "deeply"},
		"large":         {oneLink + strings.Repeat("# padding\n", 100_000), "1 MB"},
		"many mistakes": {oneLink + "rules: [" + strings.Repeat("{port: x, priority: 1},", 30) + "]", "and 10 more"},
		"many rules":    {oneLink + "rules: [" + strings.Repeat("{port: 1, priority: 1},", 300) + "]", "300 rules"},
	} {
		if _, err := config.ParseRouter("f.yaml", []byte(c.text)); err == nil || !strings.Contains(err.Error(), c.advice) {
			t.Errorf("%s: got %.200v, want an error with %q", name, err, c.advice)
		}
	}
	if _, err := config.LoadHost("/dev/zero"); err == nil || !strings.Contains(err.Error(), "1 MB") {
		t.Errorf("an endless file gave %v", err)
	}
}

func TestLoadReadsTheFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "r.yaml")
	if _, err := config.LoadRouter(path); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a missing file gave %v", err)
	}
	if err := os.WriteFile(path, []byte(oneLink+"control: s"), 0o600); err != nil {
		t.Fatal(err)
	}
	cfg, err := config.LoadRouter(path)
	if err != nil {
		t.Fatal(err)
	}
	same(t, cfg.Control, filepath.Join(filepath.Dir(path), "s"))
}

// explained fails the test unless err is nil or places a mistake in the file.
func explained(t *testing.T, err error) bool {
	t.Helper()
	var mistake *config.Error
	if err != nil && (!errors.As(err, &mistake) || mistake.Message == "" || strings.Contains(err.Error(), "decoding failed")) {
		t.Fatalf("unexplained: %v", err)
	}
	return err != nil
}

func FuzzParseRouter(f *testing.F) {
	f.Add([]byte(everyRouterKey))
	for _, m := range routerMistakes {
		f.Add([]byte(m.text))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		cfg, err := config.ParseRouter("f.yaml", data)
		if explained(t, err) {
			return
		}
		if len(cfg.Bottlenecks) == 0 || cfg.Law.PriorityFactor+cfg.Law.AgeFactor != marker.One || cfg.Law.PriorityScale < 1 || cfg.MaxFlows < 1 {
			t.Fatalf("accepted %+v", cfg)
		}
		for _, b := range cfg.Bottlenecks {
			if b.Interface == "" || b.Ingress && b.Rate == 0 || b.Class != 0 && b.Rate != 0 {
				t.Fatalf("accepted %+v", b)
			}
		}
	})
}

func FuzzParseHost(f *testing.F) {
	f.Add([]byte(everyHostKey))
	for _, m := range hostMistakes {
		f.Add([]byte(m.text))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		cfg, err := config.ParseHost("f.yaml", data)
		if explained(t, err) {
			return
		}
		if cfg.Trend.History < 1 || cfg.Trend.History > 16 || !(cfg.CDG.Beta > 0 && cfg.CDG.Beta < 1) || cfg.HTCP.BetaMin > cfg.HTCP.BetaMax || cfg.Control == "" {
			t.Fatalf("accepted %+v", cfg)
		}
	})
}
