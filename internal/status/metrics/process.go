package metrics

import (
	"runtime"
	"runtime/debug"
	rtmetrics "runtime/metrics"
	"strconv"
	"time"

	"github.com/prometheus/procfs"
)

// goRuntime adds the metrics that dashboards expect of any Go program.
func goRuntime(e emitter) {
	e.prefix = "go_"
	threads, _ := runtime.ThreadCreateProfile(nil)
	settings := []rtmetrics.Sample{{Name: "/gc/gogc:percent"}, {Name: "/gc/gomemlimit:bytes"}}
	rtmetrics.Read(settings)
	e.with("version", runtime.Version()).gauge("info", "Always 1; the label names the version of Go.", 1)
	e.gauge("goroutines", "Goroutines that exist.", float64(runtime.NumGoroutine()))
	e.gauge("threads", "Threads that were created.", float64(threads))
	e.gauge("sched_gomaxprocs_threads", "Threads that may run Go code at once.", float64(runtime.GOMAXPROCS(0)))
	e.gauge("gc_gogc_percent", "Growth of the heap that starts a collection.", float64(settings[0].Value.Uint64()))
	e.gauge("gc_gomemlimit_bytes", "The runtime's memory limit.", float64(settings[1].Value.Uint64()))

	const pauses, pausesHelp = "gc_duration_seconds", "Pauses for garbage collection."
	gc := debug.GCStats{PauseQuantiles: make([]time.Duration, 5)}
	debug.ReadGCStats(&gc)
	for i, pause := range gc.PauseQuantiles {
		e.with("quantile", strconv.FormatFloat(float64(i)/4, 'g', -1, 64)).send("summary", pauses, "", pausesHelp, pause.Seconds())
	}
	e.send("summary", pauses, "_sum", pausesHelp, gc.PauseTotal.Seconds())
	e.send("summary", pauses, "_count", pausesHelp, float64(gc.NumGC))

	e.prefix = "go_memstats_"
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	e.counter("alloc_bytes", "Bytes allocated on the heap.", m.TotalAlloc)
	e.counter("mallocs", "Objects allocated on the heap.", m.Mallocs)
	e.counter("frees", "Objects freed.", m.Frees)
	e.gauge("last_gc_time_seconds", "When the latest collection ended.", float64(m.LastGC)/1e9)
	for name, value := range map[string]uint64{
		"alloc_bytes": m.Alloc, "sys_bytes": m.Sys, "next_gc_bytes": m.NextGC,
		"heap_alloc_bytes": m.HeapAlloc, "heap_sys_bytes": m.HeapSys, "heap_idle_bytes": m.HeapIdle,
		"heap_inuse_bytes": m.HeapInuse, "heap_released_bytes": m.HeapReleased, "heap_objects": m.HeapObjects,
		"stack_inuse_bytes": m.StackInuse, "stack_sys_bytes": m.StackSys,
		"mspan_inuse_bytes": m.MSpanInuse, "mspan_sys_bytes": m.MSpanSys,
		"mcache_inuse_bytes": m.MCacheInuse, "mcache_sys_bytes": m.MCacheSys,
		"buck_hash_sys_bytes": m.BuckHashSys, "gc_sys_bytes": m.GCSys, "other_sys_bytes": m.OtherSys,
	} {
		e.gauge(name, "The field of this name in Go's runtime.MemStats.", float64(value))
	}
}

// process adds the metrics that dashboards expect of any process, as far as
// /proc tells them.
func process(e emitter) {
	e.prefix = "process_"
	self, err := procfs.Self()
	if err != nil {
		return
	}
	if stat, err := self.Stat(); err == nil {
		e.send("counter", "cpu_seconds_total", "", "Processor time used.", stat.CPUTime())
		e.gauge("resident_memory_bytes", "Memory in use.", float64(stat.ResidentMemory()))
		e.gauge("virtual_memory_bytes", "Address space in use.", float64(stat.VirtualMemory()))
		if started, err := stat.StartTime(); err == nil {
			e.gauge("start_time_seconds", "When the process started.", started)
		}
	}
	if open, err := self.FileDescriptorsLen(); err == nil {
		e.gauge("open_fds", "Open file descriptors.", float64(open))
	}
	if limits, err := self.Limits(); err == nil {
		e.gauge("max_fds", "The limit of open file descriptors.", float64(limits.OpenFiles))
		e.gauge("virtual_memory_max_bytes", "The limit of the address space.", float64(limits.AddressSpace))
	}
	if net, err := self.Netstat(); err == nil && net.InOctets != nil && net.OutOctets != nil {
		e.counter("network_receive_bytes", "Bytes that the network namespace received.", uint64(*net.InOctets))
		e.counter("network_transmit_bytes", "Bytes that the network namespace sent.", uint64(*net.OutOctets))
	}
}
