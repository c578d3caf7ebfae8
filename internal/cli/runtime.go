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

// leastThreads covers the packet workers of a small router, and its loops.
const leastThreads = 6

// shareCores lets more goroutines run at once than a small machine has cores, so
// that the kernel chooses among them. Go would keep a packet's worker waiting up to
// 10 ms behind a report or a repair. It yields to GOMAXPROCS.
func shareCores() {
	if os.Getenv("GOMAXPROCS") == "" && runtime.GOMAXPROCS(0) < leastThreads {
		runtime.GOMAXPROCS(leastThreads)
	}
}
