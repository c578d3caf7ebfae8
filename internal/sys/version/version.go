// Package version names the build.
package version

import "runtime/debug"

// stamp is set by the linker: -X acns/internal/sys/version.stamp=1.2.3.
var stamp string

// String returns the release number, or failing that what the Go tool
// recorded of the source's revision.
func String() string {
	if stamp != "" {
		return stamp
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "devel"
}
