package cli

import (
	"os"
	"runtime"
	"runtime/debug"
)

// garbageAllowance is how many bytes of garbage may gather between collections.
const garbageAllowance = 1 << 20

// boundGarbage keeps a daemon's memory near what it really uses. Go lets garbage
// grow as large as the heap, and counts a flow table as full from the start,
// though its pages are touched only as flows arrive. The tables hold no pointers,
// so frequent collections are cheap. It is called whenever their sizes may have
// changed, and yields to GOGC.
func boundGarbage() {
	if os.Getenv("GOGC") != "" {
		return
	}
	debug.FreeOSMemory()
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	debug.SetGCPercent(int(min(max(100*garbageAllowance/m.HeapAlloc, 1), 100)))
}
