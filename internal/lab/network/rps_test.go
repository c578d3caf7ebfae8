package network

import (
	"testing"

	"golang.org/x/sys/unix"
)

func TestACPUMaskHasItsHighestWordFirst(t *testing.T) {
	for want, set := range map[string][]int{"3": {0, 1}, "80000000": {31}, "2,0,10": {4, 65}} {
		var cpus unix.CPUSet
		for _, cpu := range set {
			cpus.Set(cpu)
		}
		if got := cpuMask(&cpus); got != want {
			t.Errorf("%v: got %q, want %q", set, got, want)
		}
	}
}
