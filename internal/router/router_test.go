package router

import (
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"acns/config"
	"acns/internal/router/qdisc"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestImaginaryQueueFillsAndDrains(t *testing.T) {
	var q imaginaryQueue
	const start = time.Hour
	for _, step := range []struct {
		at      time.Duration
		arrived uint64
		want    uint32
	}{
		{0, 70_000, 0}, // traffic from before the first sample does not count
		{time.Second, 71_500, 500},
		{2 * time.Second, 80_000, 2000}, // the limit
		{3 * time.Second, 80_000, 1000},
		{9 * time.Second, 80_000, 0},
	} {
		if got := q.sample(start+step.at, step.arrived, qdisc.Shape{Rate: 1000}, 2000).Backlog; got != step.want {
			t.Errorf("at %v the backlog is %d, want %d", step.at, got, step.want)
		}
	}
}

func TestLightTrafficIsNotBusy(t *testing.T) {
	last := &observation{at: time.Hour}
	for stats, want := range map[qdisc.Stats]bool{{}: false, {Sent: 100}: false, {Sent: 500}: true, {Backlog: 1}: true} {
		o := observation{Sample: qdisc.Sample{Stats: stats, Rate: 1000}, at: last.at + time.Second}
		if o.busySince(last) != want {
			t.Errorf("%+v: busy is %v", stats, !want)
		}
	}
}

func TestReloadNamesWhatNeedsARestart(t *testing.T) {
	for key, change := range map[string]func(*config.Router){
		"dataplane":  func(c *config.Router) { c.Dataplane = config.EBPF },
		"mark_mask":  func(c *config.Router) { c.MarkMask = 7 },
		"queue_base": func(c *config.Router) { c.QueueBase++ },
		"queues":     func(c *config.Router) { c.Queues++ },
	} {
		cfg := config.DefaultRouter()
		change(&cfg)
		if err := needsRestart(config.DefaultRouter(), cfg); err == nil || !strings.HasPrefix(err.Error(), key+" ") {
			t.Errorf("changing %s gives %v", key, err)
		}
	}
}

// A test must not step the machine's clock, and a namespace has no wall clock
// of its own. But Go compares and subtracts times by their monotonic readings,
// so a jump can matter only to code that asks for the wall clock or strips
// that reading. This test finds such code. The one file that must read the
// kernel's stamps is tested with jumps in its own package.
func TestOnlyMonotonicTimeIsUsed(t *testing.T) {
	wallClock := []string{
		"Unix", "UnixMilli", "UnixMicro", "UnixNano", "Date", "AddDate", "Clock", "UTC", "Local", "In", "Round", "Truncate",
		"ModTime", "Gettimeofday", "CLOCK_REALTIME", "CLOCK_REALTIME_COARSE", "CLOCK_TAI",
	}
	for _, dir := range []string{".", "conditioner", "loop", "share", "capacity", "probe", "../sys/wake", "../sys/nlsock", "qdisc", "ruleset", "dataplane/writer", "dataplane/nfqueue/nft", "dataplane/nfqueue", "dataplane/engine", "dataplane/ebpf", "../../flowtable", "../../marker"} {
		for _, path := range sources(t, dir+"/*.go") {
			if path == "probe/wallclock.go" {
				continue
			}
			fset := token.NewFileSet()
			file, err := parser.ParseFile(fset, path, nil, parser.SkipObjectResolution)
			if err != nil {
				t.Fatal(err)
			}
			for n := range ast.Preorder(file) {
				if sel, ok := n.(*ast.SelectorExpr); ok && slices.Contains(wallClock, sel.Sel.Name) && types.ExprString(sel.X) != "math" {
					t.Errorf("%s: %s may depend on the wall clock", fset.Position(sel.Pos()), sel.Sel.Name)
				}
			}
		}
	}
	for _, path := range slices.Concat(sources(t, "conditioner/bpf/*.[ch]"), sources(t, "dataplane/*/bpf/*.[ch]"), sources(t, "../../marker/bpf/*.h")) {
		text, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		if use := regexp.MustCompile(`ktime_get_(tai|real)|->tstamp`).Find(text); use != nil {
			t.Errorf("%s: %s depends on the wall clock", path, use)
		}
	}
}

func sources(t *testing.T, pattern string) []string {
	t.Helper()
	paths, err := filepath.Glob(pattern)
	if err != nil || len(paths) == 0 {
		t.Fatalf("nothing matches %s: %v", pattern, err)
	}
	return slices.DeleteFunc(paths, func(path string) bool { return strings.HasSuffix(path, "_test.go") })
}
