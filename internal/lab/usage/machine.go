package usage

import (
	"fmt"
	"os"
	"runtime"
	"strings"

	"golang.org/x/sys/unix"
)

// Machine describes the kernel and the processors, for a report.
func Machine() string {
	var name unix.Utsname
	_ = unix.Uname(&name) // fails only on a bad pointer
	model := runtime.GOARCH
	info, _ := os.ReadFile("/proc/cpuinfo") // not every architecture names its model
	for line := range strings.Lines(string(info)) {
		if key, value, ok := strings.Cut(line, ":"); ok && strings.TrimSpace(key) == "model name" {
			model = strings.TrimSpace(value)
			break
		}
	}
	return fmt.Sprintf("Linux %s on %d × %s", unix.ByteSliceToString(name.Release[:]), runtime.NumCPU(), model)
}
