package usage

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"
)

func TestWatchStalls(t *testing.T) {
	for name, c := range map[string]struct {
		stolen [][2]int // ticks of two processors, in each period
		want   time.Duration
	}{
		"none":                        {[][2]int{{0, 0}, {0, 0}}, 0},
		"one processor":               {[][2]int{{0, 0}, {0, 10}, {0, 0}}, 100 * time.Millisecond},
		"both at once":                {[][2]int{{7, 5}, {0, 0}}, 70 * time.Millisecond},
		"small bites":                 {[][2]int{{1, 1}, {1, 1}, {1, 1}, {1, 1}}, 10 * time.Millisecond},
		"just before the watch's end": {[][2]int{{0, 0}, {4, 0}}, 40 * time.Millisecond},
	} {
		synctest.Test(t, func(t *testing.T) {
			root, total := t.TempDir(), [2]int{500, 900}
			write := func() {
				stat := fmt.Appendf(nil, "cpu0 0 0 0 0 0 0 0 %d 0 0\ncpu1 0 0 0 0 0 0 0 %d 0 0\n", total[0], total[1])
				if err := os.WriteFile(filepath.Join(root, "stat"), stat, 0o600); err != nil {
					t.Fatal(err)
				}
			}
			write()
			longest := watchStalls(root)
			time.Sleep(stallPeriod / 2)
			for i, stolen := range c.stolen {
				if i > 0 {
					time.Sleep(stallPeriod)
				}
				total[0], total[1] = total[0]+stolen[0], total[1]+stolen[1]
				write()
			}
			if got := longest(); got != c.want {
				t.Errorf("%s: got %v, want %v", name, got, c.want)
			}
		})
	}
}

func TestAMachineWithoutProcHasNoStalls(t *testing.T) {
	if got := watchStalls(filepath.Join(t.TempDir(), "missing"))(); got != 0 {
		t.Errorf("got %v", got)
	}
}
