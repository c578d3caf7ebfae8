package conditioner

import (
	"fmt"
	"slices"

	"golang.org/x/sys/unix"
)

// splitsJoinedLists reports whether a kernel release is known to survive what
// bpf/fraglist.h does. One without the fix follows a null pointer, so it cannot be tried.
//
// The fix for TCP and UDP came in October 2024, with Linux 6.12. Of the older series only
// 6.6 is maintained, and OpenWrt's has had the fix since before its first release, on 6.6.73.
func splitsJoinedLists(release string) bool {
	var major, minor, patch int
	if n, _ := fmt.Sscanf(release, "%d.%d.%d", &major, &minor, &patch); n < 2 {
		return false
	}
	return slices.Compare([]int{major, minor}, []int{6, 12}) >= 0 || major == 6 && minor == 6 && patch >= 73
}

func kernelRelease() string {
	var name unix.Utsname
	_ = unix.Uname(&name) // fails only on a bad pointer
	return unix.ByteSliceToString(name.Release[:])
}
